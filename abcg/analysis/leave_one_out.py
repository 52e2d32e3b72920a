"""The log density of each unit of data, a group or a row, given all the others.

It is estimated by weighing the posterior's draws by the reciprocal of that unit's likelihood, with
Pareto smoothing (Vehtari, Gelman and Gabry, 2017). That fails if the unit decides the posterior, as
a single observation does. But such data say little, so the prior's draws can then serve:

    p(yᵢ | y₋ᵢ) = E_prior[p(y | θ)] / E_prior[p(y₋ᵢ | θ)]
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from abcg.checks.convergence import effective_size
from abcg.graph.node import Array

FEWEST_DRAWS = 50  # of a posterior, whose weights then have a tail of ten


@dataclass(frozen=True)
class ImportanceLimits:
    """When importance sampling is trusted, and how much is spent on the prior's draws."""

    worst_k: float = 0.7  # the shape of the weights' Pareto tail, beyond which it fails
    fewest_effective: int = 100  # draws, for weights that have no tail to fit
    least_efficiency: float = 0.05  # the share of a chain's draws that is taken to be independent
    usable_effective: int = 30  # of the prior's draws, which give a score to within about 0.2
    wanted_effective: int = 1000  # after which no more are made
    prior_terms: float = 2e7  # the most terms of the likelihood to evaluate at them
    most_prior_draws: int = 1_000_000
    fewest_prior_draws: int = 4000  # fewer are not worth trying
    batches: int = 100  # in which they are made
    trial_batches: int = 10  # after so many, weights that are far too uneven are given up


LIMITS = ImportanceLimits()


class Estimate(NamedTuple):
    """Each array has a value for each unit."""

    elpd: Array
    pareto_k: Array  # NaN where the largest weights tie, and so have no tail
    reliable: Array


def by_unit(log_likelihood: xr.Dataset) -> Array:
    """All the variables of a run's group ``log_likelihood``, as (units, chains, draws)."""
    variables = log_likelihood.data_vars.values()
    return np.concatenate([v.transpose(..., "chain", "draw").to_numpy() for v in variables])


def from_posterior(log_likelihood: Array) -> Estimate:
    """The estimate from the ``log_likelihood`` (units, chains, draws) of a posterior's draws."""
    pooled = log_likelihood.reshape(len(log_likelihood), -1)
    count = pooled.shape[1]
    density = np.exp(log_likelihood - pooled.max(axis=1)[:, None, None])
    efficiency = np.nan_to_num(effective_size(density, "mean") / count, nan=1)
    smoothed = map(_smoothed, pooled, efficiency.clip(LIMITS.least_efficiency, 1))
    log_weights, pareto_k = map(np.array, zip(*smoothed, strict=True))
    total = logsumexp(log_weights, axis=1)
    effective = np.exp(2 * total - logsumexp(2 * log_weights, axis=1))
    even = effective >= min(LIMITS.fewest_effective, count / 4)
    reliable = np.where(np.isnan(pareto_k), even, pareto_k <= LIMITS.worst_k)
    # With one unit, the weights must lead all the way back to the prior.
    reliable &= len(pooled) > 1
    return Estimate(logsumexp(log_weights + pooled, axis=1) - total, pareto_k, reliable)


def _smoothed(log_likelihood: Array, efficiency: float) -> tuple[Array, float]:
    """One unit's log weights and their Pareto shape; or the plain ones and NaN, if they tie.

    They tie where the parameters are discrete. ArviZ then raises, returns NaN, or fits a heavy tail
    to what is only a step.
    """
    plain = -log_likelihood, np.nan
    tail = np.sort(log_likelihood)[: int(3 * np.sqrt(len(log_likelihood) / efficiency))]
    tail = tail[: len(log_likelihood) // 5]
    if np.unique(tail, return_counts=True)[1].max() >= len(tail) / 4:
        return plain
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        log_weights, pareto_k = array_stats.psislw(log_likelihood, r_eff=efficiency)
    if np.isfinite(pareto_k) and not np.isnan(log_weights).any():
        return log_weights, float(pareto_k)
    return plain


def prior_draws_within(cost: float) -> int:
    """How many of the prior's draws to allow, if each takes so many terms. Zero if too few."""
    draws = int(min(LIMITS.most_prior_draws, LIMITS.prior_terms / cost))
    return draws if draws >= LIMITS.fewest_prior_draws else 0


def from_prior(at_prior: Callable[[int], Array], units: Array, most_draws: int) -> Array:
    """The estimate for these ``units``, or NaN where too few of the prior's draws carry weight.

    ``at_prior(n)`` gives the log likelihood (n, all units) at so many fresh draws of the prior.
    """
    # The logarithms of the sums of the weights and of their squares: without each unit, then with.
    sums = np.full((2, len(units) + 1), -np.inf)
    for batch in range(1, LIMITS.batches + 1):
        terms = at_prior(most_draws // LIMITS.batches)
        impossible = ~np.isfinite(terms)
        terms = np.where(impossible, 0, terms)
        log_weights = np.where(
            _sums_without(impossible, units), -np.inf, _sums_without(terms, units)
        )
        with np.errstate(all="ignore"):
            sums = np.logaddexp(sums, logsumexp([log_weights, 2 * log_weights], axis=1))
            effective = np.nan_to_num(np.exp(2 * sums[0] - sums[1]))
        foreseen = effective[-1] * LIMITS.batches / batch
        hopeless = batch >= LIMITS.trial_batches and foreseen < LIMITS.usable_effective
        if hopeless or effective.min() >= LIMITS.wanted_effective:
            break
    enough = np.minimum(effective[:-1], effective[-1]) >= LIMITS.usable_effective
    with np.errstate(invalid="ignore"):
        return np.where(enough, sums[0, -1] - sums[0, :-1], np.nan)


def _sums_without(terms: Array, units: Array) -> Array:
    """The sum of each row of ``terms`` without each of these columns, and last its whole sum.

    Nothing is subtracted, since one huge term would leave no digit of the rest.
    """
    padded = np.pad(terms.astype(float), ((0, 0), (1, 1)))
    before = padded.cumsum(axis=1)
    after = padded[:, ::-1].cumsum(axis=1)[:, ::-1]
    return np.column_stack([before[:, units] + after[:, units + 2], before[:, -1]])
