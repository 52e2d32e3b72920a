"""The points of a round, and how a model is divided to evaluate them.

A plate's parameters are integrated out, group by group, if no other parameters lie within it. All
the rest are the *top* parameters, which are proposed together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.fitting.importance.effort import EFFORT_LIMITS
from abcg.fitting.importance.integral import GroupEstimates, Integral
from abcg.fitting.importance.spreading import Spreader
from abcg.fitting.importance.student import TopProposal
from abcg.fitting.importance.variables import Variables
from abcg.fitting.request import Choice
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.filtered.bound import BoundFilter
from abcg.mcmc.target import Target
from abcg.tracing.priors.form import Prior
from abcg.tracing.priors.target import target_of
from abcg.tracing.rows import some_rows

CELLS_AT_ONCE = 1 << 21  # replicates times groups, in the points that are evaluated together


class PointSet(NamedTuple):
    """Points with their densities. All arrays have the points on their first axis."""

    z: Array  # the coordinates of the top parameters: (points, width)
    values: Values  # of all the parameters
    log_prior: Array  # of z
    exact: Array  # the log likelihood of the data that need no estimate
    unbiased: Array  # for the other data, the log of an estimate: unbiased, or nearly so for pools
    centred: Array  # that plus half its variance, which estimates the log likelihood itself
    variance: Array  # of either, as the halves show it
    doubt: Array  # about the bias that remains in `centred`


def joined(parts: Sequence[PointSet]) -> PointSet:
    """Several sets of points as one."""
    values = {
        name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values
    }
    arrays = {
        field: np.concatenate([getattr(part, field) for part in parts])
        for field in PointSet._fields
        if field != "values"
    }
    return PointSet(values=values, **arrays)


@dataclass(frozen=True)
class Round:
    """The points that were drawn from one proposal, without those that the prior rules out."""

    proposal: TopProposal | None  # None for the prior
    drawn: int
    points: PointSet
    by_plate: Sequence[GroupEstimates]  # for each integral

    @property
    def log_ratio(self) -> Array:
        """The logarithm of the prior over the proposal, at each point."""
        if self.proposal is None:
            return np.zeros(len(self.points.z))
        return self.points.log_prior - self.proposal.log_density(self.points.z)


class DividedModel:
    """A model's ``top`` parameters, the ``integrals`` below them, and its other likelihoods."""

    def __init__(
        self,
        simulator: Simulator,
        priors: Mapping[str, Prior],
        choices: Sequence[Choice],
        spreader: Spreader,
    ) -> None:
        bound = {each.node.name: (each.bound, each.cost) for each in choices if each.bound}
        filters = {name: each for name, (each, _) in bound.items() if isinstance(each, BoundFilter)}
        target = target_of(simulator, priors, bound)
        self.target = target
        self.integrals: list[Integral] = []
        top = dict(priors)
        factors = list(bound)
        for plate, (names, terms) in _plates_to_integrate(target).items():
            variables = Variables({n: top.pop(n) for n in names}, target.groups(plate), True)
            exact = [name for name in terms if name not in filters]
            inside = [filters[name] for name in terms if name in filters]
            self.integrals.append(Integral(target, plate, variables, exact, inside, spreader))
            factors = [name for name in factors if name not in terms]
        for each in (filters[name] for name in factors if name in filters):
            nothing = Variables({}, target.groups(each.node.plate), by_group=True)
            self.integrals.append(Integral(target, each.node.plate, nothing, [], [each], spreader))
        self.top = Variables(top, 1, by_group=False)
        self.exact = [name for name in factors if name not in filters]

    @property
    def work(self) -> float:
        """The work of one point."""
        return sum(integral.work for integral in self.integrals)

    @property
    def simulations(self) -> int:
        """The most that one point takes of a budget."""
        exact = sum(self.target.groups(self.target.plate_of[name]) for name in self.exact)
        return exact + sum(integral.simulations for integral in self.integrals)

    def round(self, rng: np.random.Generator, proposal: TopProposal | None, count: int) -> Round:
        """Draw so many points, and evaluate those that the prior allows."""
        proposed = proposal.draw(rng, count) if proposal else np.zeros((count, self.top.width))
        from_prior = np.full(count, proposal is None)
        placed = self.top.place(rng, self.target.constants, proposed[:, None], from_prior)
        possible = np.flatnonzero(np.isfinite(placed.log_prior[:, 0]))
        if len(possible) < 2:  # they all get no weight, but the arrays keep their axis of points
            possible = np.arange(count)
        cells = max(each.effort.replicates * each.groups for each in self.integrals)
        chunks = np.array_split(possible, 1 + len(possible) // max(4, CELLS_AT_ONCE // cells))
        parts = []
        for chunk in chunks:
            values = {name: value[chunk] for name, value in placed.values.items()}
            parts.append(
                self._evaluated(rng, placed.z[chunk, 0], values, placed.log_prior[chunk, 0])
            )
        points, estimates = zip(*parts, strict=True)
        by_plate = [_joined_estimates(each) for each in zip(*estimates, strict=True)]
        return Round(proposal, count, joined(points), by_plate)

    def unfiltered(self, rng: np.random.Generator, proposal: TopProposal, count: int) -> PointSet:
        """Draw so many points of the top parameters alone, with zeros in place of estimates."""
        proposed = proposal.draw(rng, count)[:, None]
        placed = self.top.place(rng, self.target.constants, proposed, np.zeros(count, bool))
        log_prior = placed.log_prior[:, 0]
        exact = self._exact(placed.values, log_prior)
        return PointSet(placed.z[:, 0], placed.values, log_prior, exact, *np.zeros((4, count)))

    def _exact(self, top: Values, log_prior: Array) -> Array:
        exact = np.zeros(len(log_prior))
        for name in self.exact:
            exact += self.target.factors[name].log_density(self.target.constants | top).sum(axis=1)
        return np.where(np.isfinite(exact + log_prior), exact, -np.inf)

    def draws(self, points: PointSet, index: Array) -> Values:
        """The values of the points at an index, beside the known values."""
        return self.target.constants | some_rows(points.values, index)

    def _evaluated(
        self, rng: np.random.Generator, z: Array, top: Values, log_prior: Array
    ) -> tuple[PointSet, list[GroupEstimates]]:
        values = self.target.constants | top
        exact = self._exact(top, log_prior)
        unbiased, centred, variance, doubt = np.zeros((4, len(z)))
        by_plate = [integral.estimate(rng, z, values) for integral in self.integrals]
        chosen = dict(top)
        for integral, estimates in zip(self.integrals, by_plate, strict=True):
            # The logarithm of an unbiased estimate is low by half its variance, to first order.
            squares = np.minimum(np.square(estimates.gaps), EFFORT_LIMITS.lost_gap**2)
            total = estimates.log_likelihood.sum(axis=1)
            corrected = total + squares.sum(axis=1) / 8
            of_the_sum = integral.variance(estimates.gaps)
            unbiased += corrected - of_the_sum / 2 if integral.effort.paths else total
            centred += corrected
            variance += of_the_sum
            doubt += np.square(squares).sum(axis=1) / 96  # half the square of each variance
            chosen |= estimates.chosen
        return PointSet(z, chosen, log_prior, exact, unbiased, centred, variance, doubt), by_plate


def _plates_to_integrate(target: Target) -> dict[str, tuple[list[str], list[str]]]:
    """The plates whose groups are independent given the rest, with their variables and factors.

    Of two plates that cross, only the one with more groups can be had.
    """
    found: dict[str, tuple[list[str], list[str]]] = {}
    plates = dict.fromkeys(each.plate for each in target.variables.values() if each.plate)
    for plate in sorted(plates, key=lambda plate: -target.groups(plate)):
        names = [name for name, each in target.variables.items() if each.plate == plate]
        below = [name for name in target.terms if not target.inputs[name].isdisjoint(names)]
        has_children = any(
            each.plate != plate and not set(each.parents).isdisjoint(names)
            for each in target.variables.values()
        )
        factors = [name for name in below if name in target.factors]
        is_taken = any(name in others for _, others in found.values() for name in factors)
        is_closed = all(target.lies_in(target.plate_of[name], plate) for name in factors)
        if is_closed and not has_children and not is_taken:
            found[plate] = names, factors
    return found


def _joined_estimates(parts: Sequence[GroupEstimates]) -> GroupEstimates:
    """The estimates of several chunks. Their draws are left out, since the points hold those."""
    log_likelihood, gaps, _, means, spreads = zip(*parts, strict=True)
    return GroupEstimates(
        np.concatenate(log_likelihood),
        np.concatenate(gaps),
        {},
        np.concatenate(means),
        np.concatenate(spreads),
    )
