"""Simulate Normal groups and keep only their means."""

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.node import Array
from abcg.models.boxing import Box


@njit(cache=True)
def noise_means(box: Box, rows: int, groups: int, count: int) -> Array:
    """The mean of ``count`` standard normal draws, for each row and group."""
    rng, means = box[0], np.empty((rows, groups))
    for row in range(rows):
        for group in range(groups):
            total = 0.0
            for _ in range(count):
                total += rng.standard_normal()
            means[row, group] = total / count
    return means
