"""Let a sampler resume: a checkpoint keeps what each step drew, in place of the step's table."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from abcg.blocks.block import Block, Cost, Table
from abcg.graph.node import Values
from abcg.samplers.gibbs import Plan
from abcg.simulation.executor import executor_of
from abcg.steps.step import Step, Update


def resumable(plan: Plan) -> Plan:
    if not executor_of(plan[0][0].simulator).stores_steps:
        return plan
    return [(block, _Stored(step) if step.needs.summaries else step) for block, step in plan]


def measured(block: Block, rng: np.random.Generator, rows: int, candidates: Values) -> Table:
    """For the block of all parameters. The table may come with its distances alone."""
    known, executor = block.simulator.known, executor_of(block.simulator)
    if not executor.stores_steps:
        return block.measure(rng, rows, candidates, known)

    def work() -> Any:
        table = block.measure(rng, rows, candidates, known)
        return table.distance, astuple(table.cost)

    distance, cost = executor.step(rng, [candidates, block.units], work)
    return Table(candidates, [], [], distance, Cost(*cost))


@dataclass(frozen=True)
class _Stored(Step):
    step: Step

    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        def work() -> Any:
            update = self.step(rng, block, state)
            return update.values, update.stats, astuple(update.cost)

        given = {name: value for name, value in state.items() if name not in block.simulator.known}
        inputs = [block.name, str(self.step), given]
        values, stats, cost = executor_of(block.simulator).step(rng, inputs, work)
        return Update(values, stats, Cost(*cost))
