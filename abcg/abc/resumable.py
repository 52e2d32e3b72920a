"""Let a sampler resume: a checkpoint keeps what each step drew, in place of the step's table."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from abcg.abc.blocks.block import Block, CandidateTable
from abcg.abc.gibbs import Scan
from abcg.abc.steps.step import Step, Update
from abcg.graph.node import Array, Values
from abcg.simulation.chain import Cost
from abcg.simulation.executor import executor_of


def resumable(scan: Scan) -> Scan:
    if not executor_of(scan[0][0].simulator).stores_steps:
        return scan
    return [(block, _Stored(step) if step.needs.summaries else step) for block, step in scan]


def measured(
    block: Block, rng: np.random.Generator, rows: int, candidates: Values
) -> CandidateTable:
    """For the block of all parameters. The table may come with its distances alone."""
    known, executor = block.simulator.known, executor_of(block.simulator)
    if not executor.stores_steps:
        return block.measure(rng, rows, candidates, known)

    def work() -> Any:
        table = block.measure(rng, rows, candidates, known)
        return table.distance, astuple(table.cost)

    distance, cost = executor.step(rng, [candidates, block.units], work)
    return CandidateTable(candidates, [], [], distance, Cost(*cost))


def measured_by_group(
    block: Block, rng: np.random.Generator, rows: int, candidates: Values
) -> tuple[list[Array], Cost]:
    """As ``measured``, but the distance of each summary in each group, and the cost."""
    executor = executor_of(block.simulator)

    def work() -> Any:
        table = block.measure(rng, rows, candidates, block.simulator.known)
        terms = np.hstack(block.distances_by_group(table.summaries, table.targets))
        # A simulator may swallow an infinite parameter, which rules out its whole row.
        swallowed = np.isinf(table.distance) & np.isfinite(terms).all(axis=1, keepdims=True)
        return np.where(np.isfinite(terms) & ~swallowed, terms, np.inf), astuple(table.cost)

    inputs = ["by group", candidates, block.units]
    terms, cost = executor.step(rng, inputs, work) if executor.stores_steps else work()
    ends = np.cumsum([match.groups for match, _ in block.parts])
    return np.split(terms, ends[:-1], axis=1), Cost(*cost)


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
