"""Find the smallest table from which a block's step draws well enough.

A probe (``steps/probe.py``) gives the step's error at any size up to a few hundred. The sizes are
tried from the smallest, and beyond the largest the error is extrapolated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.steps import probe
from abcg.abc.steps.best import Best
from abcg.abc.steps.closeup import CloseUp
from abcg.abc.steps.probe import Probe
from abcg.abc.steps.step import TableStep
from abcg.graph.values import Values
from abcg.simulation.chain import Cost


@dataclass(frozen=True)
class Sizing:
    """The sizes that are tried, and the errors that pass, in sds of the block's conditional."""

    sizes: tuple[int, ...] = (20, 30, 50, 75, 100, 150, 250, 400)
    probe_rows: int = 1600  # four times the largest of those, so that resampled tables differ
    mean_error: float = 0.04  # for the average group
    worst_error: float = 0.12  # for the worst group, and for the worst chain
    most_summaries: int = 8  # the error is extrapolated as if there were no more
    rough_table: int = 30  # the paper's size: enough to find the posterior, if not to draw from it
    cheap_table: int = 100  # below this size there is little to save
    cells_of_a_call: int = 1000  # a vectorised call costs as much as simulating so many numbers


SIZING = Sizing()


class Sized(NamedTuple):
    """The step that a block should take, and what it simulated to find that out."""

    step: TableStep
    regression_dropped: bool  # since the plain step needs less than half its table
    cost: Cost


def smallest_table(block: Block) -> int:
    """The size below which a table saves no time."""
    if not all(match.node.vectorized for match in block.matches):
        return SIZING.sizes[0]
    rows_of_a_call = SIZING.cells_of_a_call // max(1, block.cells)
    return int(np.clip(rows_of_a_call, SIZING.sizes[0], SIZING.cheap_table))


def rough_table(block: Block) -> int:
    """The size of the tables with which the pilot looks for the posterior."""
    return max(SIZING.rough_table, smallest_table(block))


def size_table(
    rng: np.random.Generator,
    block: Block,
    step: TableStep,
    states: Sequence[Values],
    chains: int,
    largest: int,
) -> Sized:
    """Resize a step, up to ``largest``. The ``states`` come from so many ``chains`` in turn."""
    small = [block.table(rng, SIZING.sizes[0], state) for state in states]
    achieved = np.median([table.distance.min(axis=0) for table in small], axis=0)
    groups = probe.some_groups(rng, block.groups, achieved)
    tables = probe.tables_at(rng, block, states, groups, SIZING.probe_rows)
    cost = sum((table.cost for table in small), probe.cost_of(tables))
    block_probe = Probe(tables, step.scales)

    step = step.resized(_needed_size(rng, block, step, block_probe, chains, largest))
    regression_dropped = False
    if step.scales and step.table_size > SIZING.cheap_table:
        plain_size = _needed_size(rng, block, Best(step.table_size), block_probe, chains, largest)
        if plain_size < step.table_size / 2:
            step = Best(plain_size)
            regression_dropped = True
    step, close_up_cost = _allow_for_a_vague_prior(rng.spawn(1)[0], step, block_probe, largest)
    return Sized(step, regression_dropped, cost + close_up_cost)


def _needed_size(
    rng: np.random.Generator,
    block: Block,
    step: TableStep,
    block_probe: Probe,
    chains: int,
    largest: int,
) -> int:
    """The smallest size at which the step's errors pass."""
    least = max(smallest_table(block), step.needs.rows_per_summary * (block_probe.summaries + 1))
    for size in [size for size in SIZING.sizes if size >= least] or [least]:
        if size >= largest:
            return largest
        excess = _excess_error(rng, step.resized(size), block_probe, chains)
        if excess <= 1:
            return size
    # Too large to resample from the probe. In d summaries the error falls like N^(−2/d).
    power = min(block_probe.summaries, SIZING.most_summaries) / 2
    return int(min(largest, round(size * excess**power, -1)))


def _excess_error(
    rng: np.random.Generator, step: TableStep, block_probe: Probe, chains: int
) -> float:
    """The step's error as a multiple of what passes, by the strictest of three measures."""
    errors = block_probe.errors(rng, step)  # (2, states, groups, parameters)
    errors *= block_probe.covered()[:, None]
    by_chain = errors.reshape(2, -1, chains, *errors.shape[2:]).mean(axis=1)
    average = np.hypot(*errors.mean(axis=1)).mean()
    worst_group = np.hypot(*probe.without_selection_bias(errors)).max()
    worst_chain = np.hypot(*by_chain).mean(axis=(1, 2)).max()
    worst = max(worst_group, worst_chain)
    return float(max(average / SIZING.mean_error, worst / SIZING.worst_error))


def _allow_for_a_vague_prior(
    rng: np.random.Generator, step: TableStep, block_probe: Probe, largest: int
) -> tuple[TableStep, Cost]:
    """Enlarge the table if a close-up finds a fault that the probe could not see.

    Without this, a rate with a prior 1,000 times too wide gets an sd that is half as large again.
    """
    if step.table_size >= largest:
        return step, Cost()
    drawn = block_probe.draws(rng, step)
    close_up = CloseUp(rng, block_probe.tables, drawn)
    if not close_up.faults(drawn):
        return step, close_up.cost
    larger = step.resized(min(SIZING.sizes[-1], largest))
    is_much_larger = step.table_size < larger.table_size / 2
    if is_much_larger and not close_up.faults(block_probe.draws(rng, larger)):
        # Twice what passes, since so few draws show only a gross fault.
        return step.resized(min(2 * SIZING.sizes[-1], largest)), close_up.cost
    return step.resized(largest), close_up.cost
