"""Let a chain resume: a checkpoint keeps what each step drew, in place of the step's table."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from abcg.blocks.block import Block, Cost
from abcg.graph.node import Values
from abcg.samplers.gibbs import Plan
from abcg.simulation import spending
from abcg.steps.step import Step, Update


def resumable(plan: Plan) -> Plan:
    if not spending.current().stores_pieces:
        return plan
    return [(block, _Stored(step) if step.needs.summaries else step) for block, step in plan]


@dataclass(frozen=True)
class _Stored(Step):
    step: Step

    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        def work() -> Any:
            update = self.step(rng, block, state)
            return update.values, update.stats, astuple(update.cost)

        given = {name: value for name, value in state.items() if name not in block.simulator.known}
        inputs = [block.name, str(self.step), given]
        values, stats, cost = spending.current().piece(rng, inputs, work)
        return Update(values, stats, Cost(*cost))
