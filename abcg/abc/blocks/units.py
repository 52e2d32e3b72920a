"""Put summaries on one scale, for the methods that add up all their distances.

A summary's unit is its noise near the data: how far two simulations at the same parameters differ.
Its spread under the prior would not do, since a vague prior would then silence it. That spread
only serves to find the candidates that are near the data.
"""

from dataclasses import dataclass

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.graph.values import Array
from abcg.simulation.chain import Cost


@dataclass(frozen=True)
class UnitSearch:
    """How many rows are simulated to find the units."""

    most_rows: int = 1000
    fewest_rows: int = 40  # with fewer to spend, the summaries keep their own units
    repeated_share: float = 0.1  # of the rows, spent on simulating the nearest candidates twice
    fewest_repeated: int = 10  # rows
    noiseless_unit: float = 0.1  # of a summary with no noise, as a share of its spread


UNIT_SEARCH = UnitSearch()


def rescale(rng: np.random.Generator, block: Block, rows: int) -> tuple[int, Cost]:
    """Set the block's units with at most so many rows. Returns the rows that it took, and the cost.

    Nothing is rescaled if there is only one number to match, or if the user named a distance.
    """
    known = block.simulator.known
    rows = min(rows, UNIT_SEARCH.most_rows)
    numbers = sum(target.size for match in block.matches for target in match.target(known))
    has_named_distance = any(summary._stated for _, summary in block.parts)
    if rows < UNIT_SEARCH.fewest_rows or numbers == 1 or has_named_distance:
        return 0, Cost()
    repeated = max(int(UNIT_SEARCH.repeated_share * rows), UNIT_SEARCH.fewest_repeated)

    table = block.table(rng, rows - repeated, known)
    spreads = [_median_size(part - np.roll(part, 1, axis=0), 1.0) for part in table.summaries]
    block.units = spreads
    nearest = np.argsort(block.distance(table.summaries, table.targets)[:, 0])[: repeated // 2]

    twice = {name: value[nearest.repeat(2)] for name, value in table.candidates.items()}
    pairs = block.measure(rng, 2 * len(nearest), twice, known)
    block.units = [
        _median_size(part[::2] - part[1::2], UNIT_SEARCH.noiseless_unit * spread)
        for part, spread in zip(pairs.summaries, spreads, strict=True)
    ]
    return rows - repeated + 2 * len(nearest), table.cost + pairs.cost


def _median_size(differences: Array, default: Array | float) -> Array:
    """The median over the rows of the sizes that are finite and not zero, if there are any."""
    usable = np.isfinite(differences) & (differences != 0)
    sizes = np.sort(np.where(usable, np.abs(differences), np.nan), axis=0)  # NaN comes last
    median = np.take_along_axis(sizes, usable.sum(axis=0, keepdims=True) // 2, axis=0)
    return np.where(np.isnan(median), default, median)
