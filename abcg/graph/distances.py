"""The built-in distances, between (rows, groups, components) and a target of one row or as many.

They are compiled, because NumPy is slow along a short last axis, and every step needs one.
"""

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.values import Array


def l1(simulated: Array, target: Array) -> Array:
    """The sum of the absolute differences over the components: (rows, groups)."""
    return _norms(simulated, target, False)


def euclidean(simulated: Array, target: Array) -> Array:
    """The root of the sum of the squared differences over the components: (rows, groups)."""
    return _norms(simulated, target, True)


@njit(cache=True)
def _norms(simulated: Array, target: Array, square: bool) -> Array:
    rows, groups, count = simulated.shape
    if target.shape[1:] != (groups, count) or (len(target) != 1 and len(target) != rows):
        raise ValueError("a simulation's summary and its target differ in shape")
    norms = np.empty((rows, groups))
    for row in range(rows):
        target_row = min(row, len(target) - 1)
        for group in range(groups):
            even = 0.0  # there are two sums, so that neither addition waits for the other
            odd = 0.0
            for i in range(count // 2):
                a = simulated[row, group, 2 * i] - target[target_row, group, 2 * i]
                b = simulated[row, group, 2 * i + 1] - target[target_row, group, 2 * i + 1]
                even += a * a if square else abs(a)
                odd += b * b if square else abs(b)
            if count % 2:
                a = simulated[row, group, -1] - target[target_row, group, -1]
                even += a * a if square else abs(a)
            norms[row, group] = np.sqrt(even + odd) if square else even + odd
    return norms
