"""Parts of summaries: a quicker mean, and a covariate that is finite."""

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.node import Array


def mean(array: Array) -> Array:
    """Along the last axis, where NumPy is slow if that is short."""
    if array.dtype == float and array.flags.carray and array.size:
        return _means(array.reshape(-1, array.shape[-1])).reshape(array.shape[:-1])
    return np.asarray(np.mean(array, axis=-1))


@njit(cache=True)
def _means(rows: Array) -> Array:
    means, count = np.empty(len(rows)), rows.shape[1]
    for row in range(len(rows)):
        even = odd = 0.0  # two sums, so that neither waits for the other
        for i in range(count // 2):
            even += rows[row, 2 * i]
            odd += rows[row, 2 * i + 1]
        means[row] = (even + odd + (rows[row, -1] if count % 2 else 0.0)) / count
    return means


def bounded(column: Array) -> Array:
    """A covariate as a feature. An infinite one, such as a steady state's time, is put far out."""
    if column.dtype.kind != "f" or not np.isinf(column).any():
        return column
    beyond = 2 * np.abs(column[np.isfinite(column)]).max(initial=0.5)
    return column.clip(-beyond, beyond)
