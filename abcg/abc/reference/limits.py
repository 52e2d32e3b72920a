"""Which values of the parameters are possible, as far as a table's draws from the prior show."""

import numpy as np

from abcg.abc.reference.stepwise import standardise
from abcg.graph.support import Support, with_pairs
from abcg.graph.values import Array

ROWS_AT_ONCE = 50_000  # whose sums and differences are held together
ROUNDING = 1e-8  # the share of a variance that a file's six digits may leave of an exact tie


class ParameterLimits:
    """The ranges of the (rows, parameters), their orders, their grids and their linear ties."""

    def __init__(self, parameters: Array) -> None:
        support = Support(parameters)
        self.low = support.low
        self.high = support.high
        self._whole = support.whole

        blocks = np.array_split(parameters, 1 + len(parameters) // ROWS_AT_ONCE)
        supports = map(Support, map(with_pairs, blocks))
        ends = Support(np.vstack([(pairs.low, pairs.high) for pairs in supports]))
        slack = 1e-12 * np.maximum(np.abs(ends.low), np.abs(ends.high))
        self._lowest = ends.low - slack
        self._highest = ends.high + slack
        never_above = [(column[:, None] <= parameters).all(axis=0) for column in parameters.T]
        self._smaller, self._larger = np.nonzero(never_above)

        distinct = enumerate(map(np.unique, parameters.T))
        self._grids = {j: values for j, values in distinct if 2 * len(values) < len(parameters)}

        standard = standardise(parameters[:ROWS_AT_ONCE])
        variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
        # Whether each parameter is in a sum that is constant, as shares are.
        self.tied = (np.square(axes[:, variances < ROUNDING]) > ROUNDING).any(axis=1)

    def rounded(self, values: Array) -> Array:
        """The (draws, parameters), with each whole or on its grid if it is so in the table."""
        values = np.where(self._whole, np.rint(values), values)
        for j, grid in self._grids.items():
            nearest = grid[np.searchsorted((grid[:-1] + grid[1:]) / 2, values[:, j])]
            is_inside = (values[:, j] > grid[0]) & (values[:, j] < grid[-1])
            values[:, j] = np.where(is_inside, nearest, values[:, j])
        return values

    def allow(self, values: Array) -> Array:
        """Whether each of the (draws, parameters) is possible."""
        with np.errstate(invalid="ignore"):  # of the difference between two infinite values
            pairs = with_pairs(values)
        within = ((pairs >= self._lowest) & (pairs <= self._highest)).all(axis=1)
        in_order = (values[:, self._smaller] <= values[:, self._larger]).all(axis=1)
        return np.asarray(within & in_order)

    def clipped(self, values: Array) -> Array:
        """The (..., parameters), each moved to the end of its range if it lies beyond that."""
        return np.clip(values, self.low, self.high)
