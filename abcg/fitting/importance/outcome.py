"""The weighted points of the last rounds, the draws that are made from them, and their error.

The points of several proposals are weighed as if they came from the mixture of all (Cornuet, Marin,
Mira and Robert, 2012). A weighted mean of g then has the variance Σ w² (g − mean)². If the
estimates were smoothed, the surface's own error is added, and so is the bias that may be left.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abcg.fitting.importance import surface
from abcg.fitting.importance.points import PointSet, Round, joined
from abcg.fitting.importance.student import Student, TopProposal
from abcg.fitting.importance.weights import effective_size, levelled, moments, normalised, resampled
from abcg.graph.values import Array, Values

COLUMNS_AT_ONCE = 256  # whose errors are worked out together, which bounds the memory


class MonteCarlo(NamedTuple):
    """How a run was sampled, and how well. A run stores it."""

    points: int  # at which the likelihood was estimated
    effective: float  # draws that they are worth, for the worst of the top parameters
    pareto_k: float | None  # of the weights' tail; above 0.7, the errors may be understated
    largest_weight: float
    variance: float  # of the estimated log likelihood, at the posterior
    particles: int  # for one estimate of the average group
    pooled: bool  # whether groups shared their paths
    smoothed: bool


class WeightedDraws(NamedTuple):
    """Draws of all the parameters, and the error of each mean, in posterior sds."""

    draws: Values  # (draws, groups, *shape)
    point: Array  # (draws,): the number of the point that each is a copy of
    errors: Values  # (groups, *shape)
    monte_carlo: MonteCarlo


class Weighted(NamedTuple):
    """Points with their weights at the full posterior."""

    points: PointSet
    weights: Array
    smoothed: surface.Smoothed | None
    filtered: int  # the number of points at which the likelihood was estimated

    @classmethod
    def of(cls, rounds: Sequence[Round], noises: Sequence[float], smooth: bool) -> "Weighted":
        """Weigh the points of some rounds, whose estimates have these variances."""
        points = joined([each.points for each in rounds])
        terms = [
            np.log(each.drawn) + each.proposal.log_density(points.z)
            for each in rounds
            if each.proposal
        ]
        offset = points.log_prior - np.logaddexp.reduce(terms, axis=0) + points.exact
        if not smooth:
            return cls(points, normalised(offset + points.unbiased), None, len(offset))
        noise = np.repeat(noises, [len(each.points.z) for each in rounds])
        smoothed = surface.smoothed(points.z, points.centred, noise, offset, 1, points.variance)
        return cls(points, normalised(offset + smoothed.log_likelihood), smoothed, len(offset))

    @property
    def effective(self) -> float:
        """The independent draws that would give the worst top parameter's mean as precisely."""
        if not self.weights.any():
            return 0.0
        worst = self.errors(self.points.z, self.weights).max(initial=0)
        return float(1 / max(worst**2, 1 / effective_size(self.weights)))

    def on_the_surface(self, others: PointSet, proposal: TopProposal) -> "Weighted":
        """Weigh other points from a proposal by the polynomial alone, which needs no filter."""
        assert self.smoothed is not None and self.smoothed.polynomial is not None
        smoothed = self.smoothed.polynomial.at(others.z)
        log_ratio = others.log_prior - proposal.log_density(others.z)
        weights = normalised(log_ratio + others.exact + smoothed.log_likelihood)
        # The noise is that of the filtered points, and so is the trend of the bias.
        even = levelled(self.weights, len(self.weights) // 2)
        scale = Student.like(*moments(self.points.z, even))
        trend = (even * self.points.doubt) @ scale.standardised(self.points.z)
        variance = np.full(len(weights), even @ self.points.variance)
        others = others._replace(variance=variance, doubt=scale.standardised(others.z) @ trend)
        return Weighted(others, weights, smoothed, self.filtered)

    @property
    def bias(self) -> float:
        """How far the bias of smoothed estimates surely moves a top parameter's mean, in sds."""
        if self.smoothed is None:
            return 0.0
        z = self.points.z - self.weights @ self.points.z
        doubt = self.points.doubt - self.weights @ self.points.doubt
        terms = (self.weights * doubt)[:, None] * z
        beyond_chance = np.abs(terms.sum(axis=0)) - 2 * np.linalg.norm(terms, axis=0)
        return float((beyond_chance / np.sqrt(self.weights @ z**2)).max())

    def errors(self, columns: Array, weights: Array) -> Array:
        """The error of the mean of each of the columns (points, columns), in its sds."""
        kept = weights > 0
        weights = weights[kept]
        columns = columns[kept].astype(float)
        columns = columns / np.maximum(np.abs(columns).max(axis=0), np.finfo(float).tiny)
        deviations = columns - weights @ columns
        influence = weights[:, None] * deviations
        variance = np.square(influence).sum(axis=0)
        if self.smoothed is not None:
            sources = np.column_stack([self.smoothed.errors[kept], self.points.doubt[kept]])
            variance += np.square(sources.T @ influence).sum(axis=0)
        spread = weights @ np.square(deviations)
        is_constant = (columns == columns[0]).all(axis=0)
        return np.sqrt(variance / np.where(is_constant, np.inf, spread))

    def drawn(
        self, rng: np.random.Generator, count: int, particles: int, pooled: bool
    ) -> WeightedDraws:
        """Make so many draws. Their errors include what the resampling adds."""
        index = resampled(rng, self.weights, count)
        shares = np.bincount(index, minlength=len(self.weights)) / count
        errors = {}
        for name, value in self.points.values.items():
            columns = value.reshape(len(value), -1)
            parts = np.array_split(columns, 1 + columns.shape[1] // COLUMNS_AT_ONCE, axis=1)
            of_columns = np.concatenate([self.errors(part, shares) for part in parts])
            errors[name] = of_columns.reshape(value.shape[1:])
        summary = MonteCarlo(
            points=self.filtered,
            effective=self.effective,
            pareto_k=pareto_k(self.weights),
            largest_weight=float(self.weights.max()),
            variance=float(self.weights @ self.points.variance),
            particles=particles,
            pooled=pooled,
            smoothed=self.smoothed is not None,
        )
        draws = {name: value[index] for name, value in self.points.values.items()}
        return WeightedDraws(draws, index, errors, summary)


def pareto_k(weights: Array) -> float | None:
    """The shape of the weights' tail (Vehtari et al., 2024), or None if the largest are tied."""
    from arviz_stats.base import array_stats  # it is slow to import

    with warnings.catch_warnings(action="ignore"):
        try:
            shape = array_stats.pareto_khat(weights[None] / weights.max(), r_eff=1, tail="right")
        except ValueError:
            return None
    return float(shape) if np.isfinite(shape) else None
