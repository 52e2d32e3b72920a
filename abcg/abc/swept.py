"""Run many iterations in one call, for a built-in model that has its whole sweep compiled.

With the paper's step and small tables, the interpreter would take most of the time.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from abcg.abc.gibbs import Scan
from abcg.abc.resumable import stored_step
from abcg.graph import failures
from abcg.graph.model import Sweep
from abcg.graph.values import Array, Values
from abcg.simulation.chain import Cost
from abcg.simulation.executor import executor_of

# Compiled code cannot be interrupted, so one call is kept to some hundredths of a second.
CELLS_AT_ONCE = 20_000_000  # simulated numbers
ITERATIONS_AT_ONCE = 2000


class Stretch(NamedTuple):
    """Consecutive iterations of a chain. Each array has a row for each of them."""

    iterations: int
    values: Values  # of the parameters
    distances: dict[str, Array]  # by block, those of the kept candidates
    costs: dict[str, Cost]  # by block


def can_sweep(scan: Scan) -> bool:
    """Whether every block takes the paper's step on its declared summaries, as a sweep does."""
    return all(step.is_the_papers and block.compress is None for block, step in scan)


def stretches(
    rng: np.random.Generator, scan: Scan, sweep: Sweep, state: Values, iterations: int
) -> Iterator[Stretch]:
    """Continue a chain from ``state`` by so many iterations, a stretch at a time."""
    simulator = scan[0][0].simulator
    sizes = {block.name: step.with_table.table_size for block, step in scan if step.with_table}
    cells = sum(sizes[block.name] * block.cells for block, _ in scan)
    longest = int(np.clip(CELLS_AT_ONCE // cells, 1, ITERATIONS_AT_ONCE))
    state = {name: value for name, value in state.items() if name not in simulator.known}
    for start in range(0, iterations, longest):
        count = min(longest, iterations - start)
        work = partial(_counted_sweep, rng, scan, sweep, state, sizes, count)
        values, distances, non_finite = stored_step(simulator, rng, [sizes, state, count], work)
        costs = {
            block.name: block.cost(count * sizes[block.name], non_finite[block.name])
            for block, _ in scan
        }
        yield Stretch(count, values, distances, costs)
        state = {name: value[-1:] for name, value in values.items()}


def _counted_sweep(
    rng: np.random.Generator,
    scan: Scan,
    sweep: Sweep,
    state: Values,
    sizes: dict[str, int],
    count: int,
) -> tuple[Values, dict[str, Array], dict[str, int]]:
    """Call the sweep, and tell the executor of the simulations, which do not pass through it."""
    executor = executor_of(scan[0][0].simulator)
    executor.ledger.charge(count * sum(sizes[block.name] * block.data_groups for block, _ in scan))
    values, distances, non_finite = sweep(rng, state, sizes, count)
    for block, _ in scan:
        match = block.matches[0]
        tally = executor.record.of[f"'{match.node.name}'"]
        tally.tried += count * sizes[block.name] * match.groups
        tally.counts += {failures.OVERFLOWED: non_finite[block.name]}
    return values, distances, non_finite
