"""Let a sampler resume from a checkpoint.

A table of simulations is far larger than what a sampler takes from it. So a checkpoint keeps only
that: the draw of a step, or the distances of some candidates. The inputs under which each is stored
are a part of the checkpoint's format.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from typing_extensions import override

from abcg.abc.blocks.block import Block, CandidateTable
from abcg.abc.gibbs import Scan
from abcg.abc.steps.step import Step, Update
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.simulation.chain import Cost
from abcg.simulation.executor import executor_of


def resumable(scan: Scan) -> Scan:
    """The scan with steps that go through the checkpoint, if there is one."""
    if not executor_of(scan[0][0].simulator).stores_steps:
        return scan
    return [(block, _StoredStep(step) if step.needs.summaries else step) for block, step in scan]


def stored_step(
    simulator: Simulator, rng: np.random.Generator, inputs: list[Any], work: Callable[[], Any]
) -> Any:
    """The result of ``work``, from the checkpoint if that holds it under these ``inputs``."""
    executor = executor_of(simulator)
    return executor.step(rng, inputs, work) if executor.stores_steps else work()


def measured(
    block: Block, rng: np.random.Generator, rows: int, candidates: Values
) -> CandidateTable:
    """Measure candidates for the block of all parameters. The table comes without summaries."""

    def work() -> tuple[Array, tuple[int, ...]]:
        table = block.measure(rng, rows, candidates, block.simulator.known)
        return table.distance, astuple(table.cost)

    distance, cost = stored_step(block.simulator, rng, [candidates, block.units], work)
    return CandidateTable(candidates, [], [], distance, Cost(*cost))


def measured_by_group(
    block: Block, rng: np.random.Generator, rows: int, candidates: Values
) -> tuple[list[Array], Cost]:
    """Measure such candidates, and keep apart the distance (rows, groups) of each summary."""

    def work() -> tuple[Array, tuple[int, ...]]:
        table = block.measure(rng, rows, candidates, block.simulator.known)
        terms = np.hstack(block.distances_by_group(table.summaries, table.targets))
        # A simulator may swallow an infinite parameter, which rules out its whole row.
        swallowed = np.isinf(table.distance) & np.isfinite(terms).all(axis=1, keepdims=True)
        return np.where(np.isfinite(terms) & ~swallowed, terms, np.inf), astuple(table.cost)

    terms, cost = stored_step(block.simulator, rng, ["by group", candidates, block.units], work)
    ends = np.cumsum([match.groups for match, _ in block.parts])
    return np.split(terms, ends[:-1], axis=1), Cost(*cost)


@dataclass(frozen=True)
class _StoredStep(Step):
    """Another step, whose updates the checkpoint keeps."""

    step: Step

    @override
    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        def work() -> tuple[Values, dict[str, Array], tuple[int, ...]]:
            update = self.step(rng, block, state)
            return update.values, update.stats, astuple(update.cost)

        known = block.simulator.known
        parameters = {name: value for name, value in state.items() if name not in known}
        inputs = [block.name, str(self.step), parameters]
        values, stats, cost = stored_step(block.simulator, rng, inputs, work)
        return Update(values, stats, Cost(*cost))
