"""A posterior from a reference table, by whichever method does best on held-out rows.

Each window offers rejection, a regression, and a regression that also fits the spread. One window
also offers a forest. They are taken from the widest window to the narrowest, and each replaces the
best so far if it scores better on the rows nearest the data. So the tolerance shrinks for
as long as that removes more bias than it adds noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.abc.reference.adjustment import ForestRows, LocationAndSpread, MovedRows, TableEstimator
from abcg.abc.reference.forest import FOREST, ForestKernel
from abcg.abc.reference.limits import ParameterLimits
from abcg.abc.reference.regressions import REGRESSION, MomentBasis, WindowFit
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
    in_order_of_nearness,
    positions_in,
    widest_window,
)
from abcg.graph.values import Array


@dataclass(frozen=True)
class PosteriorRules:
    """How the estimators are made."""

    most_moved: int = 5000  # rows in a posterior; a wider window only lends its regression
    least_possible: float = 1 / 3  # of the moved rows; a regression that keeps fewer is not used
    common_value: float = 0.25  # a posterior with no likelier value is hardly blurred by moving
    joint_window: int = 2000  # rows, about, in which the best-fixed functions are found


POSTERIOR = PosteriorRules()
ADJUSTMENTS = ("auto", "none", "linear", "forest")


class TablePosterior(NamedTuple):
    """The estimator that won, and the rows of the widest window in order of nearness."""

    estimator: TableEstimator
    nearest: Array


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

    moved = ~_better_unmoved(fits[-2], parameters)

    estimators: list[TableEstimator] = []
    for fit in fits:
        rows = nearest[: min(len(fit.rows), most_moved)]
        is_whole = len(fit.rows) <= most_moved or fit is fits[-1]
        if adjust in ("auto", "none") and is_whole:
            estimators.append(_rejection(fit, rows, parameters, plain_scales, limits))
        if adjust in ("auto", "linear"):
            estimators += [
                one for one in fit.regressions(rows, limits, moved) if _is_mostly_possible(one)
            ]
    if adjust in ("auto", "forest"):
        fit = next(fit for fit in fits[1:] if len(fit.rows) <= FOREST.most_rows)
        estimators.append(_forest(rng, fit, nearest[: len(fit.rows)], summaries, parameters))
    if not estimators:
        rows = nearest[: len(fits[-1].rows)]
        estimators.append(_rejection(fits[-1], rows, parameters, plain_scales, limits))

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


def _better_unmoved(narrow: WindowFit, parameters: Array) -> Array:
    """Which parameters have few likely values, and are resolved by a narrow window as they are."""
    commonest = [
        np.unique(column, return_counts=True)[1].max() for column in parameters[narrow.rows].T
    ]
    has_few_values = np.array(commonest) > POSTERIOR.common_value * len(narrow.rows)
    is_resolved = np.abs(narrow.gaps).mean(axis=0) < REGRESSION.discrete_gap
    return narrow.discrete & has_few_values & is_resolved


def _rejection(
    fit: WindowFit,
    rows: Array,
    parameters: Array,
    scales: Sequence[ColumnScale],
    limits: ParameterLimits,
) -> MovedRows:
    scaled = on_scales(scales, parameters[rows])
    constant = LocationAndSpread(np.zeros(scaled.shape), np.ones(scaled.shape))
    bias = fit.bias(rows, np.ones(len(rows)))
    return MovedRows("rejection", len(rows), rows, scaled, scales, limits, constant, constant, bias)


def _forest(
    rng: np.random.Generator, fit: WindowFit, rows: Array, summaries: Array, parameters: Array
) -> ForestRows:
    """A forest on the summaries and on the regression's fitted values, where the data are zero."""
    columns = np.hstack([summaries[rows], fit.gaps[positions_in(fit.rows, rows)]])
    columns = standardise(np.vstack([columns, np.zeros(columns.shape[1])]))
    kernel = ForestKernel(rng, columns, standardise(fit.basis(parameters[rows])))
    return ForestRows(kernel, rows, parameters[rows], fit.bias(rows, kernel.weights_at_the_data()))


def _is_mostly_possible(regression: MovedRows) -> bool:
    return len(regression.posterior.rows) >= POSTERIOR.least_possible * len(regression.rows)
