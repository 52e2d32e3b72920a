"""Simulate Normal groups and keep only their means."""

import numpy as np

from abcg.graph.values import Array
from abcg.models.arithmetic import kernel
from abcg.models.boxing import Box


@kernel
def noise_means(box: Box, rows: int, groups: int, count: int) -> Array:
    """Return means of ``count`` standard normal draws each, (rows, groups)."""
    rng = box[0]
    means = np.empty((rows, groups))
    for row in range(rows):
        for group in range(groups):
            total = 0.0
            for _ in range(count):
                total += rng.standard_normal()
            means[row, group] = total / count
    return means
