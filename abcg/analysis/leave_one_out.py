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
from abcg.graph.values import Array

FEWEST_DRAWS = 50  # of a posterior, whose weights then have a tail of ten


@dataclass(frozen=True)
class ImportanceLimits:
    """When importance sampling is trusted, and how much is spent on the prior's draws."""

    worst_k: float = 0.7  # the shape of the weights' Pareto tail, beyond which it fails
    fewest_effective: int = 100  # draws, for weights that have no tail to fit
    even_share: float = 0.25  # of all the draws, which are enough for those in a short run
    tied_share: float = 0.25  # of the tail, at one value, which leaves no tail to fit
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
    """The leave-one-out estimate of each unit, with its diagnostics."""

    elpd: Array  # log p(yᵢ | y₋ᵢ)
    pareto_k: Array  # NaN where the largest weights tie, and so have no tail
    reliable: Array  # whether the importance weights are even enough to be trusted


def by_unit(log_likelihood: xr.Dataset) -> Array:
    """Join the variables of a run's group ``log_likelihood``: (units, chains, draws)."""
    variables = log_likelihood.data_vars.values()
    return np.concatenate([each.transpose(..., "chain", "draw").to_numpy() for each in variables])


def from_posterior(log_likelihood: Array) -> Estimate:
    """Leave out each unit, given its ``log_likelihood`` (units, chains, draws) at the posterior."""
    pooled = log_likelihood.reshape(len(log_likelihood), -1)
    count = pooled.shape[1]
    density = np.exp(log_likelihood - pooled.max(axis=1)[:, None, None])
    efficiency = np.nan_to_num(effective_size(density, "mean") / count, nan=1)
    smoothed = map(_smoothed, pooled, efficiency.clip(LIMITS.least_efficiency, 1))
    log_weights, pareto_k = map(np.array, zip(*smoothed, strict=True))
    total = logsumexp(log_weights, axis=1)
    effective = np.exp(2 * total - logsumexp(2 * log_weights, axis=1))
    even = effective >= min(LIMITS.fewest_effective, LIMITS.even_share * count)
    reliable = np.where(np.isnan(pareto_k), even, pareto_k <= LIMITS.worst_k)
    # With one unit, the weights must lead all the way back to the prior.
    reliable &= len(pooled) > 1
    return Estimate(logsumexp(log_weights + pooled, axis=1) - total, pareto_k, reliable)


def _smoothed(log_likelihood: Array, efficiency: float) -> tuple[Array, float]:
    """Return one unit's smoothed log weights, and the shape of their Pareto tail.

    The largest weights tie where the parameters are discrete. ArviZ then raises, returns NaN, or
    fits a heavy tail to what is only a step. So the plain weights are returned, with NaN.
    """
    plain = -log_likelihood, np.nan
    count = len(log_likelihood)
    tail_length = min(int(3 * np.sqrt(count / efficiency)), count // 5)  # as in Pareto smoothing
    _, ties = np.unique(np.sort(log_likelihood)[:tail_length], return_counts=True)
    if ties.max() >= LIMITS.tied_share * tail_length:
        return plain
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        # ArviZ negates what it is given, so these are the weights of 1 / likelihood.
        log_weights, pareto_k = array_stats.psislw(log_likelihood, r_eff=efficiency)
    if np.isfinite(pareto_k) and not np.isnan(log_weights).any():
        return log_weights, float(pareto_k)
    return plain


def prior_draws_within(cost: float) -> int:
    """Count the prior's draws that are affordable at this cost each, or return 0 if too few are."""
    draws = int(min(LIMITS.most_prior_draws, LIMITS.prior_terms / cost))
    return draws if draws >= LIMITS.fewest_prior_draws else 0


def from_prior(at_prior: Callable[[int], Array], units: Array, most_draws: int) -> Array:
    """Estimate these ``units`` from the prior's draws, with NaN where too few carry weight.

    ``at_prior(n)`` gives the log likelihood (n, all units) at so many fresh draws of the prior.
    """
    # A draw's weight is its likelihood without each of the units, and last with all the data.
    log_sum = np.full(len(units) + 1, -np.inf)
    log_sum_of_squares = np.full(len(units) + 1, -np.inf)
    for batch in range(1, LIMITS.batches + 1):
        terms = at_prior(most_draws // LIMITS.batches)
        impossible = ~np.isfinite(terms)
        terms = np.where(impossible, 0, terms)
        ruled_out = _sums_without(impossible, units) > 0
        log_weights = np.where(ruled_out, -np.inf, _sums_without(terms, units))
        with np.errstate(all="ignore"):
            log_sum = np.logaddexp(log_sum, logsumexp(log_weights, axis=0))
            log_sum_of_squares = np.logaddexp(
                log_sum_of_squares, logsumexp(2 * log_weights, axis=0)
            )
            effective = np.nan_to_num(np.exp(2 * log_sum - log_sum_of_squares))
        projected = effective[-1] * LIMITS.batches / batch
        hopeless = batch >= LIMITS.trial_batches and projected < LIMITS.usable_effective
        if hopeless or effective.min() >= LIMITS.wanted_effective:
            break
    enough = np.minimum(effective[:-1], effective[-1]) >= LIMITS.usable_effective
    with np.errstate(invalid="ignore"):
        return np.where(enough, log_sum[-1] - log_sum[:-1], np.nan)


def _sums_without(terms: Array, units: Array) -> Array:
    """Sum each row of ``terms`` without each of these columns, and last with all of them.

    Nothing is subtracted, since one huge term would leave no digit of the rest.
    """
    padded = np.pad(terms.astype(float), ((0, 0), (1, 1)))
    before = padded.cumsum(axis=1)
    after = padded[:, ::-1].cumsum(axis=1)[:, ::-1]
    return np.column_stack([before[:, units] + after[:, units + 2], before[:, -1]])
