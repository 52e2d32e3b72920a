"""Put summaries on one scale, for the methods that add up all their distances.

A summary's unit is its noise near the data: how far two simulations at the same parameters differ.
Its spread under the prior would not do, since a vague prior would then silence it.
"""

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.graph.node import Array
from abcg.simulation.chain import Cost

MOST_ROWS, FEWEST_ROWS = 1000, 40
NEAREST = 0.1  # the share of the rows that is spent on simulating the nearest again


def rescale(rng: np.random.Generator, block: Block, rows: int) -> tuple[int, Cost]:
    """Set the block's units, with at most ``rows`` simulations. Returns the rows that it took."""
    known, rows = block.simulator.known, min(rows, MOST_ROWS)
    numbers = sum(target.size for match in block.matches for target in match.target(known))
    if rows < FEWEST_ROWS or numbers == 1 or any(summary._stated for _, summary in block.parts):
        return 0, Cost()
    again = max(int(NEAREST * rows), FEWEST_ROWS // 4)
    table = block.table(rng, rows - again, known)
    spreads = [_typical(s - np.roll(s, 1, axis=0), 1.0) for s in table.summaries]
    block.units = spreads
    nearest = np.argsort(block.distance(table.summaries, table.targets)[:, 0])[: again // 2]
    twice = {name: value[nearest.repeat(2)] for name, value in table.candidates.items()}
    pairs = block.measure(rng, 2 * len(nearest), twice, known)
    block.units = [
        _typical(s[::2] - s[1::2], NEAREST * spread)
        for s, spread in zip(pairs.summaries, spreads, strict=True)
    ]
    return rows - again + 2 * len(nearest), table.cost + pairs.cost


def _typical(gaps: Array, otherwise: Array | float) -> Array:
    """The median size over the rows, of those that are finite and not zero."""
    sizes = np.sort(np.where(np.isfinite(gaps) & (gaps != 0), np.abs(gaps), np.nan), axis=0)
    middle = np.take_along_axis(sizes, np.isfinite(sizes).sum(axis=0, keepdims=True) // 2, axis=0)
    return np.where(np.isnan(middle), otherwise, middle)
