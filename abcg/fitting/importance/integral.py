"""Estimates of the likelihood of each group on a plate, with its own parameters integrated out.

Given the top parameters θ, the groups are independent. For one with data y and parameters φ,

    p(y | θ) ≈ the mean over some candidates φ of prior(φ | θ) × L̂(y | φ, θ) / q(φ | θ),

which is unbiased if L̂ is. A quarter of the candidates come from the prior, and the rest from a
proposal that is fitted to the group. The mixture q keeps the weights bounded (Hesterberg, 1995).
One candidate is then chosen by its weight, and is a draw of φ for that point.

A plate with no parameters is the simplest case: its two replicates are the halves of an estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.fitting.importance import effort as efforts
from abcg.fitting.importance.effort import EFFORT_LIMITS, GroupEffort, gaps_of
from abcg.fitting.importance.spreading import Filtering, Spreader
from abcg.fitting.importance.student import GroupProposal
from abcg.fitting.importance.variables import Variables
from abcg.fitting.importance.weights import normalised
from abcg.graph.values import Array, Values
from abcg.likelihood.filtered.bound import BoundFilter
from abcg.mcmc.target import Target
from abcg.tracing.priors.densities import DeclaredPrior
from abcg.tracing.rows import count_rows, some_rows


@dataclass(frozen=True)
class PoolTrial:
    """How filters and pools of paths are compared."""

    paths: int = 2048
    particles: int = 32
    share_of_a_round: float = 0.2  # of its work, that the trial may take
    largest_variance: float = 0.1  # of the average group; above it, the trial flatters a pool


POOL_TRIAL = PoolTrial()


class GroupEstimates(NamedTuple):
    """The estimates of one plate, at some points."""

    log_likelihood: Array  # (points, groups)
    gaps: Array  # (points, groups): between the halves
    chosen: Values  # a draw of each parameter
    means: Array  # (points, groups, width): of the coordinates, given each point
    spreads: Array  # (points, groups, width, width): their covariance


class Integral:
    """The terms of a target that lie in one ``plate``, and that plate's ``variables``, if any.

    ``exact`` names those of its likelihoods that have no noise. The ``filters`` give the others.
    """

    def __init__(
        self,
        target: Target,
        plate: str | None,
        variables: Variables,
        exact: Sequence[str],
        filters: Sequence[BoundFilter],
        spreader: Spreader,
    ) -> None:
        self.target = target
        self.plate = plate
        self.variables = variables
        self.exact = exact
        self.filters = filters
        self.spreader = spreader
        self.groups = target.groups(plate)
        self.proposal: GroupProposal | None = None  # until there is one, the prior serves
        replicates = EFFORT_LIMITS.candidates_in_a_set if variables.priors else 2
        particles = np.full(self.groups, EFFORT_LIMITS.fewest_particles if filters else 1)
        self.effort = GroupEffort(replicates, particles)
        of_filters = [self._by_group(each.work[None], each.node.plate)[0] for each in filters]
        self._costs = np.maximum(sum(of_filters, np.zeros(self.groups)), 1)  # of one particle

    @property
    def work(self) -> float:
        """The work of one point."""
        exact = sum(self.target.factors[name].cost for name in self.exact)
        filtered = sum(each.work for each in self._filterings(self.effort))
        return self.effort.replicates * (exact + filtered)

    @property
    def simulations(self) -> int:
        """The most that one point takes of a budget."""
        exact = sum(self.target.groups(self.target.plate_of[name]) for name in self.exact)
        filtered = sum(each.simulations for each in self._filterings(self.effort))
        return self.effort.replicates * (exact + filtered)

    def estimate(self, rng: np.random.Generator, top: Array, values: Values) -> GroupEstimates:
        """Estimate each group's likelihood at the ``top`` points, which have these values."""
        replicates = self.effort.replicates
        points = len(top)
        each_replicate = np.arange(points).repeat(replicates)
        values = some_rows(values, each_replicate)
        z, candidates, log_ratio = self._candidates(rng, top[each_replicate], values)
        values = values | candidates
        terms = log_ratio + self._log_likelihood(rng, values, self.effort)
        for name in self.exact:
            factor = self.target.factors[name]
            terms = terms + self._by_group(factor.log_density(values), factor.plate)
        terms = np.where(terms < np.inf, terms, -np.inf).reshape(points, replicates, self.groups)

        halves = np.logaddexp.reduce(terms.reshape(points, 2, -1, self.groups), axis=2)
        total = np.logaddexp(halves[:, 0], halves[:, 1]) - np.log(replicates)
        weights = normalised(terms.swapaxes(1, 2))  # (points, groups, replicates)
        passed = weights.cumsum(axis=-1)[..., :-1] <= rng.random((points, self.groups, 1))
        rows = passed.sum(axis=-1) + replicates * np.arange(points)[:, None]
        chosen = {name: value[rows, np.arange(self.groups)] for name, value in candidates.items()}

        z = z.reshape(points, replicates, self.groups, self.variables.width)
        means = np.einsum("pgr,prgi->pgi", weights, z)
        deviations = z - means[:, None]
        spreads = np.einsum("pgr,prgi,prgj->pgij", weights, deviations, deviations)
        return GroupEstimates(total, gaps_of(halves[:, 0], halves[:, 1]), chosen, means, spreads)

    def variance(self, gaps: Array) -> Array:
        """Estimate the variance of the groups' sum at each point, from their ``gaps``."""
        if self.effort.paths:  # the groups of a pool err together
            return np.square(gaps.sum(axis=1)) / 4
        return np.square(gaps).sum(axis=1) / 4

    def refit(self, top: Array, weights: Array, estimates: GroupEstimates) -> None:
        """Fit each group's proposal to what the weighted points have shown of it."""
        if self.variables.width:
            self.proposal = GroupProposal.fitted(top, weights, estimates.means, estimates.spreads)

    def retune(
        self, rng: np.random.Generator, weights: Array, gaps: Array, aim: float, few: Values
    ) -> None:
        """Choose the effort that gives the groups' sum the variance ``aim`` at these points.

        ``few`` are some draws of all the parameters, at which further trials are made.
        """
        replicates, particles, paths = self.effort
        excess = weights @ self.variance(gaps) / aim
        if not self.filters:
            wanted = efforts.limited(excess * np.array(replicates), np.array(replicates))
            self.effort = GroupEffort(efforts.whole_sets(float(wanted)), particles)
            return
        if paths:
            wanted = efforts.limited(excess * np.array(paths), np.array(paths))
            self.effort = self.effort._replace(paths=max(int(wanted), EFFORT_LIMITS.fewest_paths))
        else:
            variances = weights @ np.square(gaps) / 4
            wanted = efforts.allocated(replicates * particles, variances, self._costs, aim)
            if self.variables.priors:
                constant = (self._variances(rng, few, self.effort) * particles).mean()
                enough = constant / EFFORT_LIMITS.variance_of_a_filter
                enough = max(enough, EFFORT_LIMITS.fewest_particles)
                replicates = efforts.whole_sets(wanted.mean() / enough)
            self.effort = GroupEffort(replicates, efforts.in_classes(wanted / replicates))

    def scale(self, factor: float) -> None:
        """Multiply the particles, or the paths, by a factor."""
        replicates, particles, paths = self.effort
        if paths:
            paths = max(int(factor * paths), EFFORT_LIMITS.fewest_paths)
        elif self.filters:
            particles = efforts.in_classes(factor * particles)
        self.effort = GroupEffort(replicates, particles, paths)

    @property
    def can_pool(self) -> bool:
        """Whether its groups could share their paths."""
        return not self.variables.priors and len(self.filters) == 1 and bool(self.filters[0].pools)

    def start_with_pools(self) -> None:
        """Take pools of paths if there are any, since their least effort is far the smaller."""
        if self.can_pool:
            self.effort = self.effort._replace(paths=EFFORT_LIMITS.fewest_paths)

    def choose_method(self, rng: np.random.Generator, few: Values, points: int) -> None:
        """Take pools of paths or filters, whichever is more precise for its work at a few draws.

        The trial is made only if it is cheap beside a round of so many ``points``.
        """
        if not self.can_pool:
            return
        (bound,) = self.filters
        for_a_draw = POOL_TRIAL.paths * bound.pooled_work + POOL_TRIAL.particles * bound.work.sum()
        if 2 * count_rows(few) * for_a_draw > POOL_TRIAL.share_of_a_round * points * self.work:
            return
        particles = np.full(self.groups, POOL_TRIAL.particles)
        of_filters = self._variances(rng, few, GroupEffort(1, particles)) * particles
        of_pools = self._variances(rng, few, GroupEffort(1, particles, POOL_TRIAL.paths))
        filtering = np.sqrt(of_filters * self._costs).sum() ** 2
        pooling = of_pools.sum() * POOL_TRIAL.paths * bound.pooled_work
        pools_win = pooling < filtering and of_pools.mean() < POOL_TRIAL.largest_variance
        if pools_win == bool(self.effort.paths):
            return
        work = self.work
        self.effort = GroupEffort(2, particles, POOL_TRIAL.paths if pools_win else 0)
        self.scale(work / self.work * (pooling / filtering if pools_win else 1))

    def _candidates(
        self, rng: np.random.Generator, top: Array, values: Values
    ) -> tuple[Array, Values, Array]:
        """A candidate in each row: its coordinates, its values, and the log of prior / q."""
        rows = len(top)
        if self.proposal is None:
            blank = np.zeros((rows, self.groups, self.variables.width))
            placed = self.variables.place(rng, values, blank, np.ones(rows, bool))
            return placed.z, placed.values, np.where(np.isfinite(placed.log_prior), 0, -np.inf)
        period = EFFORT_LIMITS.candidates_in_a_set // 2
        fitted = self.proposal.given(top)
        proposed = fitted.draw(rng, (rows, self.groups))
        if any(isinstance(prior, DeclaredPrior) for prior in self.variables.priors.values()):
            # A user's density may lack its constant, which would not cancel in the mixture below.
            placed = self.variables.place(rng, values, proposed, np.zeros(rows, bool))
            return placed.z, placed.values, placed.log_prior - fitted.log_density(placed.z)
        placed = self.variables.place(rng, values, proposed, np.arange(rows) % period == 0)
        log_fitted = np.log(period - 1) + fitted.log_density(placed.z)
        log_mixture = np.logaddexp(placed.log_prior, log_fitted) - np.log(period)
        return placed.z, placed.values, placed.log_prior - log_mixture

    def _variances(self, rng: np.random.Generator, few: Values, effort: GroupEffort) -> Array:
        """Measure the variance of one replicate in each group, with every parameter held."""
        first, second = (self._log_likelihood(rng, few, effort) for _ in range(2))
        return np.square(gaps_of(first, second)).mean(axis=0) / 2

    def _log_likelihood(
        self, rng: np.random.Generator, values: Values, effort: GroupEffort
    ) -> Array:
        """The sum of the filters' estimates within each group: (draws, groups)."""
        total = np.zeros((1, self.groups))
        for filtering in self._filterings(effort):
            estimates = self.spreader.estimate(rng, filtering, values)
            total = total + self._by_group(estimates, filtering.bound.node.plate)
        return total

    def _filterings(self, effort: GroupEffort) -> list[Filtering]:
        enclosing = (self.target.enclosing(each.node.plate, self.plate) for each in self.filters)
        return [
            Filtering(bound, effort.particles[index], effort.paths)
            for bound, index in zip(self.filters, enclosing, strict=True)
        ]

    def _by_group(self, terms: Array, plate: str | None) -> Array:
        return self.target.gathered(terms, plate, self.plate)
