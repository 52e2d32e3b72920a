"""Simulate g-and-k groups and keep only their octiles.

The quantile function increases with z, so sorting the normal draws sorts the data, and only the
order statistics that an octile lies between need transforming.
"""

from functools import cache

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.node import Array
from abcg.models.arithmetic import exp, log
from abcg.models.draws import normals

CALLED = "cfef2fd2"  # see `abcg.models.arithmetic`
LANES = 256  # groups sorted side by side, so that each comparison is a vector instruction
DRAWS_AT_ONCE = 60_000


def simulate_octiles(
    rng: np.random.Generator, count: int, mu: Array, B: Array, g: Array, k: Array, c: float
) -> Array:
    """The nine octiles of ``count`` observations. Parameters have one entry for each group."""
    ranks, below, above, fraction = _order_statistics(count)
    octiles = np.empty((len(mu), 9))
    stride = max(LANES, DRAWS_AT_ONCE // count)
    for start in range(0, len(mu), stride):
        some = slice(start, start + stride)
        z = _sorted(normals(rng, len(mu[some]) * count), count, ranks)
        _transform(z, mu[some], B[some], g[some], k[some], c, below, above, fraction, octiles[some])
    return octiles


@cache
def _order_statistics(count: int) -> tuple[Array, Array, Array, Array]:
    position = np.arange(9) * (count - 1) / 8
    below, above = np.floor(position).astype(np.int64), np.ceil(position).astype(np.int64)
    ranks = np.union1d(below, above)
    return ranks, np.searchsorted(ranks, below), np.searchsorted(ranks, above), position - below


@njit(cache=True)
def _sorted(draws: Array, count: int, ranks: Array) -> Array:
    """(ranks, groups): order statistics of groups of ``count``, by Batcher's merge exchange."""
    groups = len(draws) // count
    result = np.empty((len(ranks), groups))
    top = 1
    while 2 * top < count:
        top *= 2
    for start in range(0, groups, LANES):
        lanes = min(LANES, groups - start)
        z = draws[start * count : (start + lanes) * count].reshape(count, lanes)
        p = top
        while p:
            q, side, gap = top, 0, p
            while gap:
                for i in range(count - gap):
                    if i & p == side:
                        low, high = z[i], z[i + gap]
                        for lane in range(lanes):
                            a, b = low[lane], high[lane]
                            low[lane], high[lane] = (a if a < b else b), (b if a < b else a)
                q, side, gap = q // 2, p, q - p
            p //= 2
        for i in range(len(ranks)):
            source, target = z[ranks[i]], result[i, start:]
            for lane in range(lanes):
                target[lane] = source[lane]
    return result


@njit(cache=True, error_model="numpy")
def _transform(
    z: Array,
    mu: Array,
    B: Array,
    g: Array,
    k: Array,
    c: float,
    below: Array,
    above: Array,
    fraction: Array,
    octiles: Array,
) -> None:
    for i in range(z.shape[0]):
        for j in range(z.shape[1]):
            x = z[i, j]
            skew = 1 + c - 2 * c / (1 + exp(g[j] * x))  # 1 + c tanh(gx / 2), even at overflow
            z[i, j] = mu[j] + B[j] * skew * exp(k[j] * log(1 + x * x)) * x
    for octile in range(9):
        low, high, weight = z[below[octile]], z[above[octile]], fraction[octile]
        for j in range(z.shape[1]):
            octiles[j, octile] = low[j] + weight * (high[j] - low[j])
