"""Simulate g-and-k groups and keep only their octiles.

The quantile function increases with z, so sorting the normal draws sorts the data, and only the
order statistics that an octile lies between need transforming. The draws are sorted by a network
of comparisons that does not depend on their values, so many groups are sorted side by side.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.models.arithmetic import exp, kernel, log
from abcg.models.draws import normals

CALLED = "73a1b788"  # see `abcg.models.arithmetic`
OCTILES = 9  # with the least value and the greatest
LANES = 256  # groups sorted side by side, so that each comparison is a vector instruction
DRAWS_AT_ONCE = 60_000  # so few that they stay in the processor's cache


class _OrderStatistics(NamedTuple):
    """Where the octiles of a sample of some size lie, by NumPy's linear rule."""

    ranks: Array  # those of the sorted sample that any octile needs
    below: Array  # for each octile, the index into `ranks` of the value at or below it
    above: Array  # and of that at or above it
    fraction: Array  # how far it lies from the one to the other


def simulate_octiles(
    rng: np.random.Generator, count: int, mu: Array, B: Array, g: Array, k: Array, c: float
) -> Array:
    """Simulate groups of ``count`` observations, and return their octiles, (groups, 9).

    The parameters, but for ``c``, have one entry for each group.
    """
    ranks, below, above, fraction = _order_statistics(count)
    octiles = np.empty((len(mu), OCTILES))
    stride = max(LANES, DRAWS_AT_ONCE // count)
    for start in range(0, len(mu), stride):
        chunk = slice(start, start + stride)
        values = _sorted(normals(rng, len(mu[chunk]) * count), count, ranks)
        _transform(values, mu[chunk], B[chunk], g[chunk], k[chunk], c)
        _interpolate(values, below, above, fraction, octiles[chunk])
    return octiles


@cache
def _order_statistics(count: int) -> _OrderStatistics:
    position = np.arange(OCTILES) * (count - 1) / (OCTILES - 1)
    below = np.floor(position).astype(np.int64)
    above = np.ceil(position).astype(np.int64)
    ranks = np.union1d(below, above)
    return _OrderStatistics(
        ranks, np.searchsorted(ranks, below), np.searchsorted(ranks, above), position - below
    )


@kernel
def _sorted(draws: Array, count: int, ranks: Array) -> Array:
    """Take flat ``draws`` as groups of ``count``, and return order statistics, (ranks, groups).

    The sort is Batcher's merge exchange, in the letters of Knuth's Algorithm 5.2.2M.
    """
    groups = len(draws) // count
    result = np.empty((len(ranks), groups))
    top = 1  # the largest power of two below the count
    while 2 * top < count:
        top *= 2
    for start in range(0, groups, LANES):
        lanes = min(LANES, groups - start)
        z = draws[start * count : (start + lanes) * count].reshape(count, lanes)
        p = top
        while p:
            q = top
            r = 0
            d = p
            while d:
                for i in range(count - d):
                    if i & p == r:
                        _exchange(z[i], z[i + d])
                d = q - p
                q //= 2
                r = p
            p //= 2
        for i in range(len(ranks)):
            source = z[ranks[i]]
            target = result[i, start:]
            for lane in range(lanes):
                target[lane] = source[lane]
    return result


@kernel
def _exchange(low: Array, high: Array) -> None:
    """Put the lesser of each pair in ``low``, and the greater in ``high``."""
    for lane in range(len(low)):
        first = low[lane]
        second = high[lane]
        low[lane] = first if first < second else second
        high[lane] = first if first > second else second


@kernel
def _transform(z: Array, mu: Array, B: Array, g: Array, k: Array, c: float) -> None:
    """Replace standard normal values, (ranks, groups), by the g-and-k values at the same levels."""
    groups = z.shape[1]
    skew = np.empty(groups)
    log_tail = np.empty(groups)
    # In one loop, the long chain of each value would leave the processor waiting.
    for rank in range(len(z)):
        row = z[rank]
        for j in range(groups):
            skew[j] = 1 + c - 2 * c / (1 + exp(g[j] * row[j]))  # 1 + c tanh(gz / 2), at any size
        for j in range(groups):
            log_tail[j] = k[j] * log(1 + row[j] * row[j])
        for j in range(groups):
            row[j] = mu[j] + B[j] * skew[j] * exp(log_tail[j]) * row[j]


@kernel
def _interpolate(
    values: Array, below: Array, above: Array, fraction: Array, octiles: Array
) -> None:
    """Fill ``octiles``, (groups, 9), from the order statistics ``values``, (ranks, groups)."""
    for octile in range(OCTILES):
        low = values[below[octile]]
        high = values[above[octile]]
        weight = fraction[octile]
        for j in range(len(low)):
            octiles[j, octile] = low[j] + weight * (high[j] - low[j])
