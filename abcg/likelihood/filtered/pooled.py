"""The likelihoods of many short series that differ only in their data, from one pool of paths.

If no parameter or column tells the series apart, a path that is simulated for one serves them all:

    p(a series) ≈ the mean over the paths of ∏ g(its row | the path's state there).

Nothing is resampled, so the variance grows quickly with the rows. But each density is worked out
once for all the series that have that value in that row, and counts repeat often. On 882 series of
four counts, this is ten times as precise for its cost as a filter for each.

Each series' estimate is unbiased. They share their paths, so their product is not quite.
"""

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.values import Array
from abcg.likelihood.filtered.particles import Swarm


class DistinctSeries:
    """The data of some groups that are alike, with each value and each series held once.

    Attributes:
        values: at each position, the distinct rows (values, responses), with NaN in the gaps.
        cells: the number of those, at all the positions together.
        rows: (series, positions): the cell that each distinct series has.
        of_group: (groups,): the series of each group.
    """

    def __init__(self, data: Array) -> None:
        """Take the data (groups, positions, responses), with the rows in order of time."""
        self.values = []
        self.cells = 0
        codes = []
        for column in np.moveaxis(np.where(np.isnan(data), np.inf, data), 1, 0):
            distinct, code = np.unique(column, axis=0, return_inverse=True)
            self.values.append(np.where(np.isinf(distinct), np.nan, distinct))
            codes.append(self.cells + code.ravel())
            self.cells += len(distinct)
        self.rows, of_group = np.unique(np.transpose(codes), axis=0, return_inverse=True)
        self.of_group = of_group.ravel()


def run_pool(rng: np.random.Generator, swarm: Swarm, series: DistinctSeries) -> Array:
    """Estimate the log likelihood of each distinct series, (draws, series), by a group's swarm."""
    draws = swarm.lines
    densities = np.ones((draws, series.cells, swarm.particles))  # each over its largest
    log_scale = np.zeros((draws, series.cells))
    states, weights = swarm.start(rng)
    stop = 0
    for position, values in enumerate(series.values):
        cells = slice(stop, stop + len(values))
        stop = cells.stop
        states, weights = swarm.advance(rng, states, weights, position)
        log_density = swarm.log_density(states, weights, position, values)
        if log_density is not None:
            log_density = log_density.reshape(draws, len(values), -1)
            log_scale[:, cells] = np.nan_to_num(log_density.max(axis=2), neginf=0)
            np.exp(log_density - log_scale[:, cells, None], out=densities[:, cells])
    means = _mean_products(densities, weights, series.rows)
    return log_scale[:, series.rows].sum(axis=-1) + np.log(means)


@njit(cache=True)
def _mean_products(densities: Array, weights: Array, rows: Array) -> Array:
    """For each draw and each series, the weighted mean of the product of its cells' densities."""
    draws, _, paths = densities.shape
    means = np.empty((draws, len(rows)))
    product = np.empty(paths)
    for draw in range(draws):
        for series in range(len(rows)):
            for path in range(paths):
                product[path] = weights[draw, path]
            for cell in rows[series]:
                for path in range(paths):
                    product[path] *= densities[draw, cell, path]
            means[draw, series] = product.sum()
    return means
