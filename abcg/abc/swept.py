"""Many iterations in one call, for a built-in model that has its whole sweep compiled.

With the paper's step and small tables, the interpreter would take most of the time.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from abcg.abc.gibbs import Scan
from abcg.graph import failures
from abcg.graph.model import Sweep
from abcg.graph.node import Array, Values
from abcg.simulation.chain import Cost
from abcg.simulation.executor import executor_of

CELLS_AT_ONCE, MOST_AT_ONCE = 20_000_000, 2000  # some hundredths of a second, so Ctrl-C is heard


def can_sweep(scan: Scan) -> bool:
    return all(step.is_the_papers and block.compress is None for block, step in scan)


def stretches(
    rng: np.random.Generator, scan: Scan, sweep: Sweep, state: Values, iterations: int
) -> Iterator[tuple[Values, dict[str, Array], dict[str, Cost]]]:
    """The parameters and each block's distances, a row for each iteration, and each one's cost."""
    executor, known = executor_of(scan[0][0].simulator), scan[0][0].simulator.known
    tables = {block.name: t.table_size for block, step in scan if (t := step.with_table)}
    cells = sum(tables[block.name] * block.cells for block, _ in scan)
    longest = int(np.clip(CELLS_AT_ONCE // cells, 1, MOST_AT_ONCE))
    state = {name: value for name, value in state.items() if name not in known}
    for start in range(0, iterations, longest):
        count = min(longest, iterations - start)
        work = partial(_stretch, rng, scan, sweep, state, tables, count)
        values, distances, lost = (
            executor.step(rng, [tables, state, count], work) if executor.stores_steps else work()
        )
        costs = {b.name: b.cost(count * tables[b.name], lost[b.name]) for b, _ in scan}
        yield values, distances, costs
        state = {name: value[-1:] for name, value in values.items()}


def _stretch(
    rng: np.random.Generator,
    scan: Scan,
    sweep: Sweep,
    state: Values,
    tables: dict[str, int],
    count: int,
) -> Any:
    executor = executor_of(scan[0][0].simulator)
    executor.ledger.charge(count * sum(tables[b.name] * b.data_groups for b, _ in scan))
    values, distances, lost = sweep(rng, state, tables, count)
    for block, _ in scan:
        own = executor.record.of[f"'{block.matches[0].node.name}'"]
        own.tried += count * tables[block.name] * block.matches[0].groups
        own.counts += {failures.OVERFLOWED: lost[block.name]}
    return values, distances, lost
