"""How far linearising a state has moved the posterior, as a particle filter measures it.

At some posterior draws, the guided filter estimates each group's *gap* δ: its true log likelihood
less the linearised one. To first order, the sum of the gaps moves the mean of a standardised
parameter θ by Cov(θ, δ), and its sd by Cov(θ², δ) / 2. That order suffices while each group's δ
varies little. If it varies much, its sd is taken as the error of every parameter.

The logarithm of an unbiased estimate is low by half its variance, which changes with θ and would
pass for a shift. So the filter runs twice, and the jackknife of the two takes that out.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.kalman.guided import guided_filter
from abcg.likelihood.kalman.linearised import LinearisedLikelihood
from abcg.likelihood.kalman.lines import Lines
from abcg.likelihood.kalman.reading import linearised
from abcg.likelihood.kalman.table import for_all_groups
from abcg.tracing.rows import count_rows, some_rows


@dataclass(frozen=True)
class Measuring:
    """The effort of measuring a shift, and the limits of that measurement."""

    particles: int = 16  # in each of the two runs
    draws: int = 200  # in one round
    most_rounds: int = 3
    standard_error: float = 0.08  # of a shift, in posterior sds, at which no round is added
    clear: float = 3.0  # standard errors, within which no change of an sd is believed
    first_order: float = 0.5  # the sd of a group's gap up to which that order suffices
    failed_share: float = 0.02  # of the filter's runs, beyond which nothing is measured


MEASURING = Measuring()
SIMULATIONS = MEASURING.most_rounds * MEASURING.draws * (2 * MEASURING.particles + 1)  # of a group


class GroupGaps(NamedTuple):
    """The true log likelihood less the linearised one. Both arrays are (draws, groups)."""

    estimate: Array  # not finite where the filter failed
    variance: Array  # of that, from the particles


class PosteriorShift(NamedTuple):
    """The error of a posterior, in its sds. Arrays have an entry for each number of a parameter."""

    size: Array
    standard_error: Array
    gap_of_a_value: float  # the mean size of the gaps, in nats for each value of the data


def gaps(
    rng: np.random.Generator, likelihood: LinearisedLikelihood, simulator: Simulator, values: Values
) -> GroupGaps:
    """Estimate the gap of each of a model's groups, at these draws."""
    node = simulator.nodes[likelihood.name]
    twice = partial(_two_gaps, rng, likelihood.bounds)
    found = np.empty((count_rows(values), simulator.count(node.plate), 2))
    for rectangle, result in for_all_groups(
        simulator, node, values, likelihood.draws, twice, lambda rows: (2,)
    ):
        found[:, rectangle.groups] = result
    first, second = np.moveaxis(found, -1, 0)
    with np.errstate(all="ignore"):
        pooled = np.logaddexp(first, second) - math.log(2)
        return GroupGaps(2 * pooled - (first + second) / 2, np.square(first - second) / 4)


def measured_shift(
    rng: np.random.Generator,
    likelihood: LinearisedLikelihood,
    simulator: Simulator,
    values: Values,
    theta: Array,
) -> PosteriorShift:
    """Measure it at posterior draws, whose standardised parameters are ``theta`` (draws, columns).

    It takes more of the draws while the result is uncertain, unless that is clearly too large.
    """
    count = int(np.isfinite(simulator.known[likelihood.name]).sum())
    order = np.resize(rng.permutation(len(theta)), (MEASURING.most_rounds, MEASURING.draws))
    rounds = []
    for chosen in order:
        rounds.append(gaps(rng, likelihood, simulator, some_rows(values, chosen)))
        found = GroupGaps(*map(np.concatenate, zip(*rounds, strict=True)))
        shift = _shift(theta[order[: len(rounds)].ravel()], found, count)
        is_precise = np.median(shift.standard_error) <= MEASURING.standard_error
        if is_precise or shift.size.min() >= MEASURING.first_order:
            break
    return shift


def _shift(theta: Array, found: GroupGaps, count: int) -> PosteriorShift:
    """The shift that these gaps cause, in a table of ``count`` values."""
    worked = np.isfinite(found.estimate + found.variance)
    has_a_failing_group = worked.mean(axis=0).min() < 1 / 2
    if has_a_failing_group or worked.mean() < 1 - MEASURING.failed_share:
        return PosteriorShift(np.full(theta.shape[1], np.inf), np.zeros(theta.shape[1]), np.inf)
    estimate = np.ma.masked_array(found.estimate, ~worked)
    changes = (estimate - estimate.mean(axis=0)).filled(0)
    of_mean, mean_error = _covariance(theta, changes.sum(axis=1))
    of_sd, sd_error = _covariance((theta**2 - 1) / 2, changes.sum(axis=1))
    size = np.sqrt(
        np.maximum(of_mean**2 - mean_error**2, 0)
        + np.maximum(of_sd**2 - (MEASURING.clear * sd_error) ** 2, 0)
    )
    # The particles' own noise counts too: where that is large, they could not have seen an error.
    of_a_group = np.sqrt(np.square(changes).mean())
    if of_a_group > MEASURING.first_order:
        size = np.maximum(size, of_a_group)
    return PosteriorShift(size, mean_error, float(np.abs(estimate).sum() / len(theta) / count))


def _covariance(columns: Array, change: Array) -> tuple[Array, Array]:
    """Each column's covariance with a centred change, and the standard error of that."""
    terms = columns * change[:, None]
    return terms.mean(axis=0), terms.std(axis=0) / math.sqrt(len(terms))


def _two_gaps(rng: np.random.Generator, bounds: Array, lines: Lines) -> Array:
    guide = linearised(lines, bounds)
    runs = [guided_filter(rng, lines, guide, MEASURING.particles).log_likelihood for _ in range(2)]
    return np.column_stack(runs) - guide.terms.sum(axis=(1, 2))[:, None]
