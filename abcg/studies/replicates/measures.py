"""Bias, root mean squared error, coverage and width, each with its Monte Carlo error.

Replicates are independent, so each measure is a mean over them, or the root of one, and its error
is the standard error of that mean (Morris, White and Crowther, 2019, table 6). With n replicates:

    bias       mean of (estimate − truth)          sd / √n
    rmse       √(mean of (estimate − truth)²)      sd of the squares / (2 rmse √n)
    coverage   share of intervals with the truth   √(coverage (1 − coverage) / n)
    width      mean of (upper − lower)             sd / √n

The groups of one replicate share their parents and their fit, so their errors are not independent.
A group's parameter therefore gives each replicate one *outcome*, the average over its groups, and
the formulas apply to those. Counting each group as a replicate would understate the errors.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from abcg.studies.results import Array
from abcg.studies.scores import standard_error

MEASURES = ("bias", "rmse", "coverage", "width")

# What one replicate contributes to each measure: its error, its squared error, whether its interval
# held the truth, and that interval's width. One that cannot be known is NaN.
Outcome = tuple[float, float, float, float]


def outcome_of(scalar: Mapping[str, Sequence[Any]]) -> Outcome:
    """Return a replicate's outcome for one parameter, from the lists by group in its record."""
    unknown = [np.nan] * len(scalar["group"])
    columns = (scalar.get(name, unknown) for name in ("truth", "mean", "q2.5", "q97.5"))
    values = np.array(list(columns), dtype=float)
    has_truth = ~np.isnan(values[0])
    truth, mean, low, high = values[:, has_truth] if has_truth.any() else values
    with np.errstate(all="ignore"):
        error = mean - truth
        covers = np.where(np.isnan(truth + low + high), np.nan, (low <= truth) & (truth <= high))
        bias, squared, coverage, width = np.mean([error, error**2, covers, high - low], axis=1)
    return bias, squared, coverage, width


def measures(outcomes: Array) -> dict[str, float]:
    """Return each measure and its `_se`, from the outcomes of n replicates, as (n, 4)."""
    if not len(outcomes):
        return {}
    with np.errstate(all="ignore"):
        values, terms = _linearised(outcomes)
        errors = [standard_error(column) for column in terms.T]
    count = len(outcomes)
    # The binomial formula divides by n, where the sd of a sample divides by n − 1.
    errors[MEASURES.index("coverage")] *= np.sqrt((count - 1) / count)
    return _named(MEASURES, values, errors)


def differences(outcomes: Array, baseline: Array) -> dict[str, float]:
    """Return how far each measure lies above a baseline's, from outcomes of the same replicates."""
    if not len(outcomes):
        return {}
    with np.errstate(all="ignore"):
        values, terms = _linearised(outcomes)
        baseline_values, baseline_terms = _linearised(baseline)
        errors = [standard_error(column) for column in (terms - baseline_terms).T]
        return _named([f"{m}_difference" for m in MEASURES], values - baseline_values, errors)


def _linearised(outcomes: Array) -> tuple[Array, Array]:
    """Return the measures, and for each a term by replicate whose mean has the measure's error."""
    values = outcomes.mean(axis=0)
    terms = outcomes.copy()
    squares = MEASURES.index("rmse")
    values[squares] = np.sqrt(values[squares])
    if values[squares]:  # otherwise every error is zero, and so is every term
        terms[:, squares] /= 2 * values[squares]
    return values, terms


def _named(names: Sequence[str], values: Array, errors: Sequence[float]) -> dict[str, float]:
    named = {}
    for name, value, error in zip(names, values, errors, strict=True):
        named[name] = float(value)
        named[f"{name}_se"] = float(error)
    return named
