"""Rejection ABC (Algorithm 1): simulate from the prior, and keep what lands near the data.

The reference table is made a chunk at a time and never held whole, so the memory needed depends
on the number of draws kept and not on the size of the table.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from abcg.abc.blocks.block import Block, CandidateTable
from abcg.abc.resumable import measured
from abcg.errors import AbcgError
from abcg.graph.simulator import chunks
from abcg.graph.values import Array, Values
from abcg.simulation.chain import Chain, Cost
from abcg.simulation.executor import executor_of
from abcg.simulation.ledger import BudgetSpent

BUDGETED_ROWS = 256  # the most in a chunk under a budget
FUSED_FACTOR = 8  # a chunk has so many times the rows if only their summaries are ever held
MOST_PIECES = 4096  # of kept rows, before they are merged


class _KeptRows(NamedTuple):
    """Some rows of the table."""

    values: Values
    distance: Array  # (rows,)


def best_of_table(
    rng: np.random.Generator,
    on_progress: Callable[[int], object],
    *,
    block: Block,
    draws: int,
    table_size: int,
) -> Chain:
    """Keep the ``draws`` closest rows of a table, in the order in which they were simulated."""
    pieces: list[_KeptRows] = []
    count = 0
    cost = Cost()
    cutoff = np.inf  # no row that is further can be among the closest
    for table in _chunks_of_the_table(rng, block, table_size):
        piece = _rows_of(table, table.distance[:, 0] < cutoff)
        pieces.append(piece)
        count += len(piece.distance)
        cost += table.cost
        if count >= 2 * draws or len(pieces) > MOST_PIECES:
            merged = _closest(pieces, draws)
            pieces = [merged]
            count = len(merged.distance)
            cutoff = merged.distance.max() if count == draws else np.inf
        block.simulator.executor.require_most_to_work()
        on_progress(len(table.distance))
    if count < draws:
        raise AbcgError(
            f"only {count:,} of {table_size:,} simulations were finite, and {draws:,} draws are "
            "wanted; check the simulator and the priors, or use a larger table"
        )
    kept = _closest(pieces, draws)
    return Chain(kept.values, {"distance": kept.distance}, {block.name: cost})


def within_tolerance(
    rng: np.random.Generator,
    on_progress: Callable[[int], object],
    *,
    block: Block,
    draws: int,
    table_size: int,
    tolerance: float,
) -> Chain:
    """Keep the first ``draws`` rows within ``tolerance`` (ε), out of at most ``table_size``."""
    pieces: list[_KeptRows] = []
    count = 0
    cost = Cost()
    nearest = np.inf
    for table in _chunks_of_the_table(rng, block, table_size):
        hits = np.flatnonzero(table.distance[:, 0] <= tolerance)[: draws - count]
        if len(hits):
            pieces.append(_rows_of(table, hits))
        count += len(hits)
        cost += table.cost
        nearest = min(nearest, table.distance.min())
        block.simulator.executor.require_most_to_work()
        on_progress(len(hits))
        if count == draws:
            kept = _closest(pieces, draws)
            return Chain(kept.values, {"distance": kept.distance}, {block.name: cost})
    remedy = "Raise the tolerance or the table size"
    if executor_of(block.simulator).settings.budget:
        remedy += ", and the budget"
    raise AbcgError(
        f"{count:,} of {table_size:,} simulations came within the tolerance {tolerance:g}, and "
        f"{draws:,} are wanted; the closest was at {nearest:.3g}. {remedy}"
    )


def _chunks_of_the_table(
    rng: np.random.Generator, block: Block, table_size: int
) -> Iterator[CandidateTable]:
    """Simulate the table a chunk at a time, as far as any budget allows."""
    known = block.simulator.known
    executor = executor_of(block.simulator)
    if executor.settings.budget is None:
        is_fused = all(match.fused for match in block.matches)
        cells_held = block.cells // FUSED_FACTOR if is_fused else block.cells
        for rows in chunks(cells_held, table_size):
            yield measured(block, rng, rows, block.propose(rng, rows, known))
        return
    # A full chunk is always proposed, so that a larger budget begins with the same rows.
    full = next(chunks(block.cells, BUDGETED_ROWS))
    rows_left = table_size
    with suppress(BudgetSpent):  # calls that failed, and were made again, have used it up
        while rows := executor.ledger.affordable(min(full, rows_left), block.data_groups):
            proposed = block.propose(rng, full, known)
            candidates = {name: value[:rows] for name, value in proposed.items()}
            yield measured(block, rng, rows, candidates)
            rows_left -= rows


def _rows_of(table: CandidateTable, rows: Array) -> _KeptRows:
    values = {name: value[rows] for name, value in table.candidates.items()}
    return _KeptRows(values, table.distance[rows, 0])


def _closest(pieces: list[_KeptRows], count: int) -> _KeptRows:
    """Merge the pieces into their ``count`` closest rows, which stay in order."""
    distance = np.concatenate([piece.distance for piece in pieces])
    best = np.sort(np.argsort(distance, kind="stable")[:count])
    values = {
        name: np.concatenate([piece.values[name] for piece in pieces])[best]
        for name in pieces[0].values
    }
    return _KeptRows(values, distance[best])
