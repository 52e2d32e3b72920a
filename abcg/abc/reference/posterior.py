"""A posterior from a reference table, by whichever method does best on held-out rows.

Each window offers rejection, a regression, and a regression that also fits the spread. One window
also offers a forest. They are taken from the widest window to the narrowest, and each replaces the
best so far if it scores clearly better on the rows nearest the data. So the tolerance shrinks for
as long as that removes more bias than it adds noise.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.abc.reference.adjustment import ForestRows, LocationAndSpread, MovedRows, TableEstimator
from abcg.abc.reference.forest import FOREST, ForestKernel
from abcg.abc.reference.limits import ParameterLimits
from abcg.abc.reference.scales import (
    ColumnScale,
    SmoothScale,
    likeliest_scales,
    on_scales,
    possible_scales,
)
from abcg.abc.reference.scores import HeldOutScorer
from abcg.abc.reference.stepwise import standardise
from abcg.abc.reference.windows import (
    WINDOWS,
    Lesson,
    RowWindow,
    in_order_of_nearness,
    learned_coordinates,
    positions_in,
    widest_window,
)
from abcg.graph.values import Array


@dataclass(frozen=True)
class PosteriorRules:
    """How the estimators are made."""

    most_moved: int = 5000  # rows in a posterior; a wider window only lends its regression
    least_possible: float = 2 / 3  # of the moved rows; a regression that keeps fewer is not used
    outlying: float = 5  # sds, at which a parameter is cut off before it is squared
    smallest_residual: float = 0.1  # of their mean size, added before the logarithm is taken
    joint_window: int = 2000  # rows, about, in which the best-fixed functions are found


POSTERIOR = PosteriorRules()
ADJUSTMENTS = ("auto", "none", "linear", "forest")


class TablePosterior(NamedTuple):
    """The estimator that won, and the rows of the widest window in order of nearness."""

    estimator: TableEstimator
    nearest: Array


class MomentBasis:
    """Standardised parameters with their squares and products, whose means a posterior fixes.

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
        cut = np.clip(standard, -POSTERIOR.outlying, POSTERIOR.outlying)
        return np.concatenate([standard, cut[..., self._left] * cut[..., self._right]], axis=-1)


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
            sizes = np.abs(self.scaled - location.fitted[:-1])[pool.training]
            floor = POSTERIOR.smallest_residual * sizes.mean(axis=0) + 1e-30
            spread = np.exp(pool.fit(np.log(sizes + floor)).fitted)
            self.at_rows.location[held_out] = location.fitted[held_out]
            self.at_rows.spread[held_out] = spread[held_out]
            self.at_the_data.location[held_out] = location.fitted[-1]
            self.at_the_data.spread[held_out] = spread[-1]
            self.lessons.append(Lesson(location.fitted @ location.canonical()[0], leading))
        self._best_fixed = of_moments.canonical()[0][:, : len(scales)]

    def best_fixed(self, parameters: Array) -> Array:
        """The functions of (..., parameters) that the summaries fix best in this window."""
        return self.basis(parameters) @ self._best_fixed

    def regressions(self, rows: Array, limits: ParameterLimits) -> Iterator[MovedRows]:
        """The regression of the location, and then that of the spread too, on the nearest rows."""
        at = positions_in(self.rows, rows)
        methods = {"local-linear adjustment": False}
        if not limits.tied.all():
            methods["local-linear adjustment of the mean and the spread"] = True
        for method, with_spread in methods.items():
            is_spread = ~limits.tied & with_spread
            at_rows, at_the_data = (
                LocationAndSpread(fit.location[at], np.where(is_spread, fit.spread[at], 1))
                for fit in (self.at_rows, self.at_the_data)
            )
            size = len(self.rows)
            yield MovedRows(
                method, size, rows, self.scaled[at], self.scales, limits, at_rows, at_the_data
            )


def best_posterior(
    rng: np.random.Generator, summaries: Array, parameters: Array, adjust: str
) -> TablePosterior:
    """The best estimator of the kind that ``adjust`` names.

    ``summaries`` are from ``scaled_summaries``, and none of the (rows, parameters) is constant.
    """
    limits = ParameterLimits(parameters)
    plain_scales = [SmoothScale.short_tailed(column) for column in parameters.T]
    fits, nearest = _fit_windows(rng, summaries, parameters, plain_scales, limits)
    most_moved = min(POSTERIOR.most_moved, len(parameters) // 2)

    estimators: list[TableEstimator] = []
    for fit in fits:
        rows = nearest[: min(len(fit.rows), most_moved)]
        is_whole = len(fit.rows) <= most_moved or fit is fits[-1]
        if adjust in ("auto", "none") and is_whole:
            estimators.append(_rejection(rows, parameters, plain_scales, limits))
        if adjust in ("auto", "linear"):
            estimators += [one for one in fit.regressions(rows, limits) if _is_mostly_possible(one)]
    if adjust in ("auto", "forest"):
        fit = next(fit for fit in fits[1:] if len(fit.rows) <= FOREST.most_rows)
        estimators.append(_forest(rng, fit, nearest[: len(fit.rows)], summaries, parameters))
    if not estimators:
        rows = nearest[: len(fits[-1].rows)]
        estimators.append(_rejection(rows, parameters, plain_scales, limits))

    joint = next(fit for fit in fits[1:] if len(fit.rows) <= POSTERIOR.joint_window)
    scorer = HeldOutScorer(parameters[nearest[:most_moved]], plain_scales, joint.best_fixed)
    best, *others = [scorer(rng, estimator) for estimator in estimators]
    for other in others:
        if other.beats(best):
            best = other
    return TablePosterior(best.estimator, nearest)


def _fit_windows(
    rng: np.random.Generator,
    summaries: Array,
    parameters: Array,
    scales: Sequence[ColumnScale],
    limits: ParameterLimits,
) -> tuple[list[WindowFit], Array]:
    """The fits from the widest window to the narrowest, and the rows in order of nearness."""
    options = [
        possible_scales(rng, column, tied)
        for column, tied in zip(parameters.T, limits.tied, strict=True)
    ]
    basis = MomentBasis(scales, parameters)
    window = widest_window(summaries, lambda rows: basis(parameters[rows]))
    scales = [some[0] if len(some) == 1 else scales[j] for j, some in enumerate(options)]
    fits: list[WindowFit] = []
    while True:
        fit = WindowFit(window, parameters[window.rows], scales)
        if fits and not window.can_be_halved:
            fits.append(fit)
            innermost = fit.rows[np.argsort(fit.distances, kind="stable")]
            return fits, in_order_of_nearness([*(fit.rows for fit in fits), innermost])
        # The widest window is fitted twice, since at first it has no indices to bend.
        count = len(fit.rows) // 2 if fits else len(fit.rows)
        fits.append(fit)
        window = window.nearest(count, fit.distances, fit.lessons)
        inner = window.rows[: POSTERIOR.most_moved]
        gaps = fit.moment_gaps[positions_in(fit.rows, inner)]
        predictors = np.hstack([gaps, summaries[inner][:, fit.lessons[0].leading]])
        scales = likeliest_scales(options, parameters[inner], standardise(predictors))


def _rejection(
    rows: Array, parameters: Array, scales: Sequence[ColumnScale], limits: ParameterLimits
) -> MovedRows:
    scaled = on_scales(scales, parameters[rows])
    constant = LocationAndSpread(np.zeros(scaled.shape), np.ones(scaled.shape))
    return MovedRows("rejection", len(rows), rows, scaled, scales, limits, constant, constant)


def _forest(
    rng: np.random.Generator, fit: WindowFit, rows: Array, summaries: Array, parameters: Array
) -> ForestRows:
    """A forest on the summaries and on the regression's fitted values, where the data are zero."""
    gaps = (fit.at_rows.location - fit.at_the_data.location)[positions_in(fit.rows, rows)]
    columns = np.hstack([summaries[rows], gaps])
    columns = standardise(np.vstack([columns, np.zeros(columns.shape[1])]))
    kernel = ForestKernel(rng, columns, standardise(fit.basis(parameters[rows])))
    return ForestRows(kernel, rows, parameters[rows])


def _is_mostly_possible(regression: MovedRows) -> bool:
    return len(regression.posterior.rows) >= POSTERIOR.least_possible * len(regression.rows)
