"""Two tools for summaries and features: a quicker mean, and a bound on infinite covariates."""

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.values import Array


def mean(array: Array) -> Array:
    """The mean along the last axis. It is compiled, because NumPy is slow if that axis is short."""
    if array.dtype == float and array.flags.carray and array.size:
        return _means(array.reshape(-1, array.shape[-1])).reshape(array.shape[:-1])
    return np.asarray(np.mean(array, axis=-1))


@njit(cache=True)
def _means(rows: Array) -> Array:
    means = np.empty(len(rows))
    count = rows.shape[1]
    for row in range(len(rows)):
        even = 0.0  # there are two sums, so that neither addition waits for the other
        odd = 0.0
        for i in range(count // 2):
            even += rows[row, 2 * i]
            odd += rows[row, 2 * i + 1]
        means[row] = (even + odd + (rows[row, -1] if count % 2 else 0.0)) / count
    return means


def bounded(column: Array) -> Array:
    """Make a covariate finite, so that it can be a feature of a regression.

    An infinite value, such as the time of a steady state, is put at twice the largest finite one.
    """
    if column.dtype.kind != "f" or not np.isinf(column).any():
        return column
    beyond = 2 * np.abs(column[np.isfinite(column)]).max(initial=0.5)
    return column.clip(-beyond, beyond)
