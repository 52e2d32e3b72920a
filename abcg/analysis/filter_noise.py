"""Use a particle filter's likelihood after a fit, and allow for its Monte Carlo noise.

The filter's estimate L̂ is unbiased, and its logarithm is about normal, with some variance σ².
A chain that keeps the estimate of its present point is therefore exact (Andrieu and Roberts, 2009).
A cross-validation is not, since it averages reciprocals, and

    E[1 / L̂] = exp(σ²) / L.

Each unit's score would be low by σ², which adds up over the units. So each is estimated twice, the
difference of the two gives σ², and the scores are raised by what they would lose.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from abcg.graph.values import Array, Values
from abcg.likelihood.filtered.bound import BoundFilter
from abcg.likelihood.protocol import BoundLikelihood
from abcg.tracing.rows import thinned


@dataclass(frozen=True)
class ChainParticles:
    """How the particles are chosen for the chains that find a new group's parameters."""

    variance: float = 0.5  # of a group's log likelihood, at which a chain still moves freely
    fewest: int = 32
    most: int = 1024
    measured_draws: int = 200  # from the population
    best_share: float = 0.1  # of those, which stand for the group's posterior


CHAIN_PARTICLES = ChainParticles()
FEWER_IF_AVERAGED = 8  # times, for an estimate that is one of at least 24 in a mean


@dataclass(frozen=True, eq=False)
class FreshEstimates(BoundLikelihood):
    """A filter with so many ``particles`` (groups,), and new random numbers at each call."""

    bound: BoundFilter
    rng: np.random.Generator
    particles: Array

    @property
    @override
    def sizes(self) -> Array:
        return self.bound.sizes

    @property
    @override
    def cost(self) -> float:
        return float(self.particles @ self.bound.work)

    @override
    def __call__(self, values: Values) -> Array:
        return self.bound.estimate(self.rng, values, self.particles)

    @override
    def by_row(self, values: Values) -> Array:
        return self.bound.estimate_by_row(self.rng, values, self.particles)


def for_chains(rng: np.random.Generator, bound: BoundLikelihood, values: Values) -> BoundLikelihood:
    """Make a likelihood fit for chains that start at these ``values``. Only a filter needs that.

    A filter is noisiest where the data are least likely, and the chains soon leave such places. So
    its noise is measured at the draws that suit each group best.
    """
    if not isinstance(bound, BoundFilter):
        return bound
    choice = CHAIN_PARTICLES
    count, few = thinned(rng, values, choice.measured_draws)
    ranking, *estimates = (bound.estimate(rng, few, choice.fewest) for _ in range(3))
    best = np.argsort(-ranking, axis=0)[: max(2, int(choice.best_share * count))]
    first, second = (np.take_along_axis(each, best, axis=0) for each in estimates)
    with np.errstate(invalid="ignore"):
        variance = np.nan_to_num(np.square(first - second).mean(axis=0) / 2, nan=np.inf)
    growth = (variance / choice.variance).clip(1, choice.most / choice.fewest)
    return FreshEstimates(bound, rng, choice.fewest * 2 ** np.ceil(np.log2(growth)).astype(int))


def for_scores(
    rng: np.random.Generator, bound: BoundLikelihood, posterior: Values, is_averaged: bool
) -> BoundLikelihood:
    """Make a likelihood fit to be scored at these draws. Only a filter needs that.

    An estimate that ``is_averaged`` over many values of a group's parameters needs fewer particles.
    """
    if not isinstance(bound, BoundFilter):
        return bound
    (stream,) = rng.spawn(1)
    particles = bound.particles_for(stream, posterior)
    return FreshEstimates(
        bound, stream, particles // FEWER_IF_AVERAGED if is_averaged else particles
    )


class Corrected(NamedTuple):
    """The log likelihood of some units, from two independent estimates."""

    terms: Array  # (chains, draws, units), whose reciprocal likelihoods are about unbiased
    variance: float  # that the noise leaves in the sum of the units' scores


def corrected(first: Array, second: Array) -> Corrected:
    """Average two estimates (chains, draws, units) of log likelihoods, allowing for noise."""
    with np.errstate(invalid="ignore"):
        gaps = np.ma.masked_invalid(first - second)
    # A gap has twice the variance of one estimate, and their average has half of it.
    variance = np.ma.filled(np.square(gaps).mean(axis=(0, 1)) / 4, 0)
    terms = np.logaddexp(first, second) - np.log(2) + variance
    of_the_draws = variance.sum() / (first.shape[0] * first.shape[1])
    # The correction is right to first order, so its square is about what it may still be off by.
    of_the_correction = np.square(variance).sum() ** 2
    return Corrected(terms, float(of_the_draws + of_the_correction))
