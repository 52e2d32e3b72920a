"""The likelihoods of many short series that differ only in their data, from one pool of paths.

If no parameter or column tells the series apart, a path that is simulated for one serves them all:

    p(a series) ≈ the mean over the paths of ∏ g(its row | the path's state there).

Nothing is resampled, so the variance grows quickly with the rows. But each density is worked out
once for all the series that have that value in that row, and counts repeat often. On 882 series of
four counts, this is ten times as precise for its cost as a filter for each.

Each series' estimate is unbiased. They share their paths, so their product is not quite.
"""

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.filtered.particles import Swarm


class DistinctSeries:
    """The data of some groups that are alike, with each value and each series held once.

    Attributes:
        values: at each position, the distinct rows (values, responses), with NaN in the gaps.
        rows: (series, positions): which of those each distinct series has.
        of_group: (groups,): the series of each group.
    """

    def __init__(self, data: Array) -> None:
        """Take the data (groups, positions, responses), with the rows in order of time."""
        self.values = []
        codes = []
        for column in np.moveaxis(np.where(np.isnan(data), np.inf, data), 1, 0):
            distinct, code = np.unique(column, axis=0, return_inverse=True)
            self.values.append(np.where(np.isinf(distinct), np.nan, distinct))
            codes.append(code.ravel())
        self.rows, of_group = np.unique(np.transpose(codes), axis=0, return_inverse=True)
        self.of_group = of_group.ravel()


def run_pool(rng: np.random.Generator, swarm: Swarm, series: DistinctSeries) -> Array:
    """Estimate the log likelihood of each distinct series, (draws, series), by a group's swarm."""
    draws = swarm.lines
    products = np.ones((draws, len(series.rows), swarm.particles))
    log_scale = np.zeros((draws, len(series.rows)))
    states, weights = swarm.start(rng)
    for position, values in enumerate(series.values):
        states, weights = swarm.advance(rng, states, weights, position)
        log_density = swarm.log_density(states, weights, position, values)
        if log_density is None:
            continue
        log_density = log_density.reshape(draws, len(values), -1)
        peak = np.nan_to_num(log_density.max(axis=2, keepdims=True), neginf=0)
        codes = series.rows[:, position]
        products *= np.exp(log_density - peak).take(codes, axis=1)
        log_scale += peak[:, codes, 0]
    return log_scale + np.log(np.einsum("dsp,dp->ds", products, weights))
