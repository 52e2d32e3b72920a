"""Rejection ABC (Algorithm 1): simulate from the prior, and keep what lands near the data.

The reference table is made a chunk at a time and never held whole, so the memory needed depends
on the number of draws kept and not on the size of the table.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from abcg.abc.blocks.block import Block, CandidateTable
from abcg.abc.resumable import measured
from abcg.errors import AbcgError
from abcg.graph.node import Array, Values
from abcg.graph.simulator import chunks
from abcg.simulation.chain import Chain, Cost
from abcg.simulation.executor import executor_of
from abcg.simulation.ledger import BudgetSpent

Rows = tuple[Values, Array]  # parameters, and their distances
BUDGETED_ROWS = 256
FUSED = 8  # times as many rows at once, where only the summaries of a simulation are held


def best_of_table(
    rng: np.random.Generator,
    on_progress: Callable[[int], object],
    *,
    block: Block,
    draws: int,
    table_size: int,
) -> Chain:
    """The ``draws`` closest rows of a table, in the order in which they were simulated."""
    kept: list[Rows] = []
    count, cost, cutoff = 0, Cost(), np.inf
    for table in _tables(rng, block, table_size):
        kept.append(_where(table, table.distance[:, 0] < cutoff))
        count, cost = count + len(kept[-1][1]), cost + table.cost
        if count >= 2 * draws or len(kept) > 4096:
            kept = [_closest(kept, draws)]
            count = len(kept[0][1])
            cutoff = kept[0][1].max() if count == draws else np.inf
        block.simulator.executor.require_most_to_work()
        on_progress(len(table.distance))
    if count < draws:
        raise AbcgError(
            f"only {count:,} of {table_size:,} simulations were finite, and {draws:,} draws are "
            "wanted; check the simulator and the priors, or use a larger table"
        )
    values, distance = _closest(kept, draws)
    return Chain(values, {"distance": distance}, {block.name: cost})


def within_tolerance(
    rng: np.random.Generator,
    on_progress: Callable[[int], object],
    *,
    block: Block,
    draws: int,
    table_size: int,
    tolerance: float,
) -> Chain:
    """The first ``draws`` rows within ``tolerance``, out of at most ``table_size``."""
    kept: list[Rows] = []
    count, cost, nearest = 0, Cost(), np.inf
    for table in _tables(rng, block, table_size):
        hits = np.flatnonzero(table.distance[:, 0] <= tolerance)[: draws - count]
        if len(hits):
            kept.append(_where(table, hits))
        count, cost = count + len(hits), cost + table.cost
        nearest = min(nearest, table.distance.min())
        block.simulator.executor.require_most_to_work()
        on_progress(len(hits))
        if count == draws:
            values, distance = _closest(kept, draws)
            return Chain(values, {"distance": distance}, {block.name: cost})
    raise AbcgError(
        f"{count:,} of {table_size:,} simulations came within the tolerance {tolerance:g}, and "
        f"{draws:,} are wanted; the closest was at {nearest:.3g}. Raise the tolerance or the "
        "table size" + ", and the budget" * bool(executor_of(block.simulator).settings.budget)
    )


def _tables(rng: np.random.Generator, block: Block, total: int) -> Iterator[CandidateTable]:
    """The chunks of the table. Under a budget, a longer table begins with the same rows."""
    known, executor = block.simulator.known, executor_of(block.simulator)
    if executor.settings.budget is None:
        fused = all(match.fused for match in block.matches)
        for rows in chunks(block.cells // (FUSED if fused else 1), total):
            yield measured(block, rng, rows, block.propose(rng, rows, known))
        return
    full = next(chunks(block.cells, BUDGETED_ROWS))
    with suppress(BudgetSpent):  # calls that failed, and were made again, have used it up
        while rows := executor.ledger.affordable(min(full, total), block.data_groups):
            candidates = {name: v[:rows] for name, v in block.propose(rng, full, known).items()}
            yield measured(block, rng, rows, candidates)
            total -= rows


def _where(table: CandidateTable, rows: Array) -> Rows:
    return {name: value[rows] for name, value in table.candidates.items()}, table.distance[rows, 0]


def _closest(kept: list[Rows], draws: int) -> Rows:
    distance = np.concatenate([distance for _, distance in kept])
    best = np.sort(np.argsort(distance, kind="stable")[:draws])
    values = {name: np.concatenate([v[name] for v, _ in kept])[best] for name in kept[0][0]}
    return values, distance[best]
