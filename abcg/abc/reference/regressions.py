"""The regressions of the parameters on the summaries in one window.

There are three in each fold. That of many functions of the parameters shows in which directions the
posterior changes, and so gives the distance. Those of the location and the spread move the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from abcg.abc.reference.adjustment import LocationAndSpread, MovedRows
from abcg.abc.reference.limits import ParameterLimits
from abcg.abc.reference.scales import ColumnScale, RankScale, on_scales
from abcg.abc.reference.stepwise import TermPool
from abcg.abc.reference.windows import WINDOWS, Lesson, RowWindow, learned_coordinates, positions_in
from abcg.graph.values import Array


@dataclass(frozen=True)
class RegressionRules:
    """What a window's regressions fit."""

    outlying: float = 5  # sds, at which a parameter or a residual is cut off
    smallest_residual: float = 0.1  # of their mean size, added before the logarithm is taken
    waves: tuple[int, ...] = (3, 4, 5, 6)  # half periods over a parameter's range, which show modes
    discrete_gap: float = 0.3  # posterior sds, within which a discrete parameter needs no moving


REGRESSION = RegressionRules()


class MomentBasis:
    """Functions of the parameters whose means describe a posterior: powers, products and cosines.

    A posterior's mean alone may say nothing, as when it has two modes that mirror each other.
    """

    def __init__(self, scales: Sequence[ColumnScale], parameters: Array) -> None:
        self._scales = scales
        scaled = on_scales(scales, parameters)
        self._mean = scaled.mean(axis=0)
        self._sd = np.where(np.ptp(scaled, axis=0) > 0, scaled.std(axis=0), 1)
        left, right = np.triu_indices(len(scales))
        kept = (left == right) | (len(scales) <= WINDOWS.most_factors)
        self._left = left[kept]
        self._right = right[kept]

    def __call__(self, parameters: Array) -> Array:
        """Turn (..., parameters) into (..., moments)."""
        standard = (on_scales(self._scales, parameters) - self._mean) / self._sd
        cut = np.clip(standard, -REGRESSION.outlying, REGRESSION.outlying)
        angles = np.pi * ndtr(standard)
        waves = [np.cos(order * angles) for order in REGRESSION.waves]
        products = cut[..., self._left] * cut[..., self._right]
        return np.concatenate([standard, products, *waves], axis=-1)


class WindowFit:
    """The regressions of one window, whose rows have these ``parameters``, on these ``scales``."""

    def __init__(self, window: RowWindow, parameters: Array, scales: Sequence[ColumnScale]) -> None:
        self.rows = window.rows
        self.scales = scales
        self.scaled = on_scales(scales, parameters)
        self.basis = MomentBasis(scales, parameters)
        moments = self.basis(parameters)

        self.at_rows = LocationAndSpread(*np.empty((2, *parameters.shape)))
        self.at_the_data = LocationAndSpread(*np.empty((2, *parameters.shape)))
        self.moment_gaps = np.empty(moments.shape)  # fitted, less those of the data
        self.distances = np.empty(len(parameters))
        self.lessons: list[Lesson] = []
        for fold, (held_out, pool) in enumerate(window.pools()):
            of_moments = pool.fit(moments[pool.training])
            leading = window.leading(fold, of_moments.chosen)
            distances = window.distances(learned_coordinates(of_moments), leading)
            self.distances[held_out] = distances[held_out]
            self.moment_gaps[held_out] = of_moments.fitted[held_out] - of_moments.fitted[-1]

            location = pool.fit(self.scaled[pool.training])
            spread = _spread(pool, (self.scaled - location.fitted[:-1])[pool.training])
            self.at_rows.location[held_out] = location.fitted[held_out]
            self.at_rows.spread[held_out] = spread[held_out]
            self.at_the_data.location[held_out] = location.fitted[-1]
            self.at_the_data.spread[held_out] = spread[-1]
            self.lessons.append(Lesson(location.fitted @ location.canonical()[0], leading))
        # Moving a discrete parameter blurs it, so the windows close in on those first.
        self.discrete = np.array([isinstance(scale, RankScale) for scale in scales])
        discrete_gaps = self.gaps[:, self.discrete] / REGRESSION.discrete_gap
        self.distances += np.square(discrete_gaps).sum(axis=1)
        self._best_fixed = of_moments.canonical()[0][:, : len(scales)]

    def best_fixed(self, parameters: Array) -> Array:
        """The functions of (..., parameters) that the summaries fix best in this window."""
        return self.basis(parameters) @ self._best_fixed

    def regressions(self, rows: Array, limits: ParameterLimits, moved: Array) -> list[MovedRows]:
        """The regressions of the ``moved`` parameters, without and with that of their spread."""
        at = positions_in(self.rows, rows)
        spreads = {"the mean": np.zeros_like(moved)}
        if (moved & ~limits.tied).any():
            spreads["the mean and the spread"] = moved & ~limits.tied
        return [
            MovedRows(
                f"local-linear adjustment of {what}",
                len(self.rows),
                rows,
                self.scaled[at],
                self.scales,
                limits,
                self.at_rows.only(at, moved, spread),
                self.at_the_data.only(at, moved, spread),
            )
            for what, spread in spreads.items()
        ]

    def bias(self, rows: Array, weights: Array) -> float:
        """How far the regression would move a posterior of unmoved rows, in its sds at most."""
        at = positions_in(self.rows, rows)
        shifts = np.average(self.at_rows.location[at] - self.at_the_data.location[at], 0, weights)
        centred = self.scaled[at] - np.average(self.scaled[at], 0, weights)
        sds = np.sqrt(np.average(np.square(centred), 0, weights))
        return float(np.abs(shifts / np.where(sds > 0, sds, np.inf)).max())

    @property
    def gaps(self) -> Array:
        """How far the regression would move each of the (rows, parameters), in posterior sds."""
        sds = (self.scaled - self.at_rows.location).std(axis=0)
        return (self.at_rows.location - self.at_the_data.location) / np.where(sds > 0, sds, 1)


def _spread(pool: TermPool, residuals: Array) -> Array:
    """The fitted size of the (training rows, parameters) of residuals, for all rows.

    A line through their logarithms is robust, but noisy and too flat. A step of Fisher's scoring
    mends both.
    """
    sizes = np.abs(residuals) + 1e-30
    rough = pool.fit(np.log(sizes + REGRESSION.smallest_residual * sizes.mean(axis=0))).fitted
    ratios = sizes / np.exp(rough[pool.training])
    steps = np.minimum(ratios / ratios.mean(axis=0), REGRESSION.outlying) - 1
    return np.exp(pool.fit(rough[pool.training] + steps).fitted)
