"""The Wasserstein distance between two distributions of one number.

It is the mean gap between their quantile functions, so a shift of δ gives a distance of δ.
"""

import numpy as np

from abcg.studies.results import Array

LEVELS = (np.arange(2000) + 0.5) / 2000  # at which the quantiles are compared


def quantiles(draws: Array) -> Array:
    """Return the empirical quantile function along the first axis, as (levels, ...)."""
    return np.sort(draws, axis=0)[(LEVELS * len(draws)).astype(int)]


def wasserstein(draws: Array, target: Array) -> Array:
    """Return the Wasserstein distance of draws, along their first axis, from `target` quantiles."""
    return np.abs(quantiles(draws) - target).mean(axis=0)
