"""Importance sampling in rounds, from the prior to the posterior.

The *search* starts with points from the prior. Each round weighs its points by the highest power
of the likelihood that leaves a fifth of them effective, and fits the next proposal to those. It
ends at the power one, or earlier where a surface follows. Then further rounds are pooled,
until they are worth enough draws.

Every round also measures the noise of its estimates, and sets the particles of the next. Too few
would mislead it toward the places where the filter is precise. So the noise is also measured at the
posterior's noisiest edge, where such a bias would cut it short.
"""

from collections.abc import Callable

import numpy as np

from abcg.errors import Unsuitable
from abcg.fitting.importance import surface
from abcg.fitting.importance import weights as weighing
from abcg.fitting.importance.effort import EFFORT_LIMITS
from abcg.fitting.importance.noise import noise_at, typical_variance
from abcg.fitting.importance.outcome import Weighted
from abcg.fitting.importance.points import DividedModel, PointSet, Round
from abcg.fitting.importance.sizes import IMPORTANCE
from abcg.fitting.importance.spreading import Spreader
from abcg.fitting.importance.student import TopProposal
from abcg.graph.values import Array, Values
from abcg.simulation.ledger import Ledger

STARVED = (
    "its filter would need too many particles, as it does where the data are far more precise than "
    "the states' steps, or very many, or unlike what the model gives"
)


class ImportanceSampler:
    """Call ``search``, and then ``sample``. Either raises ``Unsuitable`` if it cannot go on."""

    def __init__(self, model: DividedModel, spreader: Spreader, ledger: Ledger, draws: int) -> None:
        width = model.top.width
        if width > IMPORTANCE.most_coordinates:
            raise Unsuitable(f"{width} parameters are too many to be weighed together")
        self.model = model
        self.spreader = spreader
        self.ledger = ledger
        self.proposal: TopProposal | None = None
        self.points = max(IMPORTANCE.fewest_points, IMPORTANCE.points_per_coordinate * width)
        self.wanted = max(IMPORTANCE.share_of_draws * draws, IMPORTANCE.fewest_weighted)
        self.scale = max(1, draws / IMPORTANCE.usual_draws)  # of the work that is allowed
        self.most_work = self.scale * IMPORTANCE.most_work
        self.groups = sum(each.groups for each in model.integrals if each.filters)
        self.smooths = (
            self.groups >= IMPORTANCE.fewest_groups
            and 0 < width <= IMPORTANCE.most_smoothed
            and all(prior.smooth for prior in model.top.priors.values())
        )
        for integral in model.integrals if self.smooths else ():
            integral.start_with_pools()
        self._aim_of_a_surface = min(IMPORTANCE.for_a_surface, IMPORTANCE.of_a_group * self.groups)
        self._tolerated_doubt = IMPORTANCE.doubt
        self._unit_work = 0.0  # of one point whose estimate has a variance of one
        self._survived: list[bool] = []  # for each round of the search, whether any filter did

    @property
    def aim(self) -> float:
        """The variance of the log likelihood that the last rounds should have."""
        return self._aim_of_a_surface if self.smooths else self._aim_of_weights

    @property
    def _aim_of_weights(self) -> float:
        has_pools = any(integral.effort.paths for integral in self.model.integrals)
        return IMPORTANCE.for_pooled_weights if has_pools else IMPORTANCE.for_weights

    def search(self, rng: np.random.Generator, on_lost: Callable[[], object]) -> Values:
        """Bring the proposal to the posterior, and return some draws from near that.

        ``on_lost`` is called if no filter has survived its first rounds, and may raise the cause.
        """
        power = 0.0
        highest = 0.0
        idle_rounds = 0
        most_points = self.points << IMPORTANCE.most_doublings
        to_keep = self.ledger.left / 2  # for the last rounds, or for another likelihood
        count = self.points
        for _ in range(IMPORTANCE.most_rounds):
            latest = self._watched_round(rng, max(count, self.points), to_keep, on_lost)
            size = IMPORTANCE.effective_share * self.points
            if np.isfinite(latest.points.unbiased).sum() < size / 2:
                # The next round is larger, but need leave no more points whose filters survive.
                count = min(2 * max(count, self.points), most_points)
                self._scale_effort(IMPORTANCE.at_the_edge)
                continue
            count = self.points
            power, weights = self._tempered(latest, power, size)
            is_effective = weighing.effective_size(weights) >= size
            if not is_effective:
                weights = weighing.levelled(weights, int(size / 2))
            aim = IMPORTANCE.in_the_search * self.aim
            noise = noise_at(latest.points, weights, aim / power**2)
            self._unit_work = noise * self.model.work
            self._require_affordable(power)
            is_done = is_effective and self._has_arrived(power, noise)
            if is_done:
                is_easy = self._work_for(self.wanted, smooth=False) < IMPORTANCE.work_for_weights
                self.smooths = self.smooths and not is_easy
            self.proposal = TopProposal.fitted(latest.points.z, weights)
            next_power = min(1, IMPORTANCE.expected_rise * power)
            if is_done:
                self._limit_the_bias(latest.points, weights)
            self._adapt(rng, latest, weights, self.aim if is_done else aim / next_power**2)
            if is_done:
                index = weighing.resampled(rng, weights, IMPORTANCE.fewest_points)
                return self.model.draws(latest.points, index)
            self._scale_effort(1)
            idle_rounds = 0 if power > highest else idle_rounds + 1
            highest = max(power, highest)
            if idle_rounds == IMPORTANCE.patience:
                idle_rounds = 0
                self.points = min(2 * self.points, most_points)
        raise Unsuitable("rounds of importance sampling did not reach the posterior")

    def sample(self, rng: np.random.Generator, on_plan: Callable[[float], object]) -> Weighted:
        """Pool rounds until they are worth enough. ``on_plan`` is told the work still expected."""
        rounds: list[Round] = []
        noises: list[float] = []
        weighted = None
        lacking = self.points * 1.0
        on_plan(self._work_for(self._goal(self._work_for(1, self.smooths)), self.smooths))
        while count := self._affordable(lacking, sum(each.drawn for each in rounds)):
            latest = self.model.round(rng, self.proposal, count)
            variance = typical_variance(latest)
            pooled = Weighted.of([*rounds, latest], [*noises, variance], self.smooths)
            weights = pooled.weights[-len(latest.points.z) :]
            if not weights.any():
                break
            weights = weighing.levelled(weights, int(IMPORTANCE.effective_share * self.points / 2))
            is_trusted = (
                noise_at(latest.points, weights, self.aim) < IMPORTANCE.tolerance * self.aim
            )
            best = self._propose(rng, pooled)
            is_biased = pooled.bias > IMPORTANCE.largest_bias
            if is_biased or self._surface_has_failed(pooled):
                self.smooths = is_biased
                self._tolerated_doubt = (
                    min(self._tolerated_doubt, float(weights @ latest.points.doubt)) / 3
                )
                is_trusted = False
                rounds = []
                noises = []
                weighted = None
            if is_trusted:
                rounds.append(latest)
                noises.append(variance)
                weighted = best
                lacking = self._lacking(best)
                if lacking <= 0:
                    break
                on_plan(lacking * self.model.work)
            self._limit_the_bias(latest.points, weights)
            self._adapt(rng, latest, weights, self.aim)
        is_unfit = weighted and weighted.smoothed and not weighted.smoothed.fits
        if weighted is None or is_unfit or weighted.effective < IMPORTANCE.useless:
            is_spent = self.ledger.left < self.points * self.model.simulations
            raise Unsuitable("the budget cannot pay for its particles" if is_spent else STARVED)
        return weighted

    # The search

    def _watched_round(
        self, rng: np.random.Generator, count: int, to_keep: float, on_lost: Callable[[], object]
    ) -> Round:
        """A round of the search. It calls ``on_lost`` once it seems that no filter will survive."""
        try:
            latest = self._search_round(rng, count, to_keep)
        except Unsuitable:
            if self._survived and not any(self._survived):
                on_lost()
            raise
        self._survived.append(bool(np.isfinite(latest.points.unbiased).any()))
        if len(self._survived) == IMPORTANCE.lost_after and not any(self._survived):
            on_lost()
        return latest

    def _search_round(self, rng: np.random.Generator, count: int, to_keep: float) -> Round:
        if self.proposal is None:
            cheap = IMPORTANCE.cheap_round / self.model.work
            count = int(np.clip(cheap, count, IMPORTANCE.first_round * count))
        if self.ledger.left - count * self.model.simulations < to_keep:
            raise Unsuitable("the budget cannot pay for its particles")
        if self.spreader.work + count * self.model.work > self.most_work / 2:
            raise Unsuitable(STARVED if self.proposal else "hardly any particle gave the data")
        return self.model.round(rng, self.proposal, count)

    def _tempered(self, latest: Round, last_power: float, size: float) -> tuple[float, Array]:
        """The power that a round can reach, and its weights at that power."""
        points = latest.points
        log_ratio = latest.log_ratio
        estimates = points.centred if self.smooths else points.unbiased
        if self.smooths and latest.proposal:
            power = min(1, IMPORTANCE.expected_rise * last_power)
            noise = np.full(len(estimates), typical_variance(latest, power))
            offset = log_ratio + power * points.exact
            smoothed = surface.smoothed(points.z, estimates, noise, offset, power, points.variance)
            estimates = smoothed.log_likelihood
        log_likelihood = points.exact + estimates
        least = last_power / IMPORTANCE.expected_rise
        power = weighing.highest_power(log_ratio, log_likelihood, size, least)
        return power, weighing.normalised(log_ratio + power * log_likelihood)

    def _has_arrived(self, power: float, noise: float) -> bool:
        """Whether the search may end. A surface is fitted best from a proposal that is too wide."""
        if self.smooths:
            return power >= IMPORTANCE.near_enough and noise < EFFORT_LIMITS.growth * self.aim
        return power == 1 and noise < IMPORTANCE.tolerance * IMPORTANCE.in_the_search * self.aim

    def _require_affordable(self, power: float) -> None:
        """Give up early, once the noise near the posterior shows that the work is out of reach."""
        is_near = power * IMPORTANCE.expected_rise**2 >= 1
        needed = self._work_for(IMPORTANCE.fewest_effective, self.smooths)
        if is_near and needed * power > IMPORTANCE.tolerance * self.most_work:
            raise Unsuitable(STARVED)

    def _scale_effort(self, factor: float) -> None:
        """Multiply the particles, but keep a round of the search to a tenth of all the work."""
        factor = min(factor, self.most_work / 10 / (self.points * self.model.work))
        if factor != 1:
            for integral in self.model.integrals:
                integral.scale(factor)

    def _adapt(self, rng: np.random.Generator, latest: Round, weights: Array, aim: float) -> None:
        """Fit the groups' proposals to a round, and choose the effort of the next."""
        points = latest.points
        integrals = self.model.integrals
        few = self.model.draws(points, weighing.resampled(rng, weights, IMPORTANCE.few_draws))
        largest = IMPORTANCE.outlier * aim
        tamed = weights * largest / np.maximum(points.variance, largest)
        mean = float(tamed @ points.variance)
        if mean > 0:
            aim *= mean / noise_at(points, weights, aim)
        can_try = self.ledger.left > IMPORTANCE.fewest_points * self.model.simulations
        for integral, estimates in zip(integrals, latest.by_plate, strict=True):
            integral.refit(points.z, weights, estimates)
            if can_try:
                integral.retune(rng, tamed, estimates.gaps, aim / len(integrals), few)
            if self.smooths and can_try:
                integral.choose_method(rng, few, self.points)

    # The last rounds

    def _propose(self, rng: np.random.Generator, pooled: Weighted) -> Weighted:
        """Fit the next proposal, and return the best weighted points that the rounds give.

        Costly points are few, and their weights uneven. A surface that fits can then weigh many
        more. Those are draws too, unless a group's parameters are wanted, which need the filters.
        """
        self._fit_proposal(pooled)
        are_few = weighing.effective_size(pooled.weights) < IMPORTANCE.few_to_weigh
        can_pay = self.ledger.budget is None or not self.model.exact
        has_polynomial = pooled.smoothed and pooled.smoothed.polynomial
        if not (are_few and can_pay and has_polynomial):
            return pooled
        for _ in range(IMPORTANCE.surface_passes):
            assert self.proposal is not None
            others = self.model.unfiltered(rng, self.proposal, IMPORTANCE.surface_points)
            on_the_surface = pooled.on_the_surface(others, self.proposal)
            if not on_the_surface.weights.any():
                return pooled
            self._fit_proposal(on_the_surface, most=IMPORTANCE.surface_points // 8)
        if others.values.keys() != pooled.points.values.keys():
            return pooled
        assert self.proposal is not None
        self.proposal = self.proposal.widened(IMPORTANCE.widening)
        return on_the_surface

    def _fit_proposal(self, weighted: Weighted, most: int | None = None) -> None:
        """Fit it to the weighted points, or to the first so many."""
        weights = weighted.weights[:most] / weighted.weights[:most].sum()
        size = IMPORTANCE.effective_share * self.points
        if weighing.effective_size(weights) < size:
            weights = weighing.levelled(weights, int(size / 2))
        self.proposal = TopProposal.fitted(weighted.points.z[:most], weights)

    def _limit_the_bias(self, points: PointSet, weights: Array) -> None:
        """Aim for less noise if a few groups have so much of it that a bias may be left."""
        doubt = float(weights @ points.doubt)
        if self.smooths and doubt > self._tolerated_doubt:
            lower = (weights @ points.variance) * np.sqrt(self._tolerated_doubt / doubt)
            self._aim_of_a_surface = min(self._aim_of_a_surface, float(lower))

    def _surface_has_failed(self, pooled: Weighted) -> bool:
        """Whether it does not fit, though it has points enough or would be the last."""
        if pooled.smoothed is None or pooled.smoothed.fits:
            return False
        has_enough = len(pooled.weights) >= IMPORTANCE.judged_after * self.points
        return has_enough or self._lacking(pooled) <= 0

    def _work_for(self, effective: float, smooth: bool) -> float:
        """The work that so many effective draws are expected to take, with a fair proposal."""
        aim = self.aim if smooth else self._aim_of_weights
        points_for_each = 1 + aim if smooth else np.exp(aim)
        return float(effective * points_for_each * self._unit_work / aim)

    def _goal(self, work_for_each: float) -> float:
        """The effective draws to aim for, if each takes so much work."""
        easy = self.scale * IMPORTANCE.easy_work / max(work_for_each, 1)
        return min(self.wanted, max(easy, self.scale * IMPORTANCE.fewest_effective))

    def _lacking(self, pooled: Weighted) -> float:
        """How many more points seem to be needed."""
        count = pooled.filtered
        effective = max(pooled.effective, 1)
        goal = self._goal(count * self.model.work / effective)
        of_weights = IMPORTANCE.fewest_weighted / weighing.effective_size(pooled.weights)
        return count * (max(goal / effective, of_weights) - 1)

    def _affordable(self, lacking: float, so_far: int) -> int:
        """The points of the next round, or none if too few can be paid for.

        A round is no larger than all those before it, which have improved its proposal.
        """
        count = np.clip(1.1 * lacking, self.points / 2, max(self.points, so_far))
        by_work = (self.most_work - self.spreader.work) / self.model.work
        by_budget = self.ledger.left / self.model.simulations - 2 * IMPORTANCE.few_draws
        count = min(count, by_work, by_budget)
        return int(count) if count >= self.points / 2 else 0
