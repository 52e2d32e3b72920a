"""How far the surrogate may have moved each posterior mean, in posterior sds.

A small change δ of the log likelihood moves the mean of θ by Cov(θ, δ), which the draws give. Two
kinds of δ are measured:

- Chance. Densities fitted to two halves of the simulations differ by twice the error that one
  fitted to all of them owes to chance. More simulations cure this. Even an efficient fit to n
  simulations errs by √(groups / n) sds. A network errs by several times that, in part because it
  smooths weak effects away. Both halves share that error, so it is put in as a lower bound.
- Misfit. If q is right, the slope of log q has mean zero over simulations, and its variance equals
  the curvature. That is tested on the simulations nearest the posterior. It fails if q has the
  wrong form, or ignores a dependence between rows, and more simulations may not cure it.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from abcg.graph import structure
from abcg.graph.node import Array, Values, flat
from abcg.likelihood.contest import Winner
from abcg.likelihood.learned import Density, Likelihood, by_owner
from abcg.likelihood.lesson import Lesson

SPLITS, NETWORK_SPLITS, EFFORT = 6, 2, 0.25  # pairs of halves, and each half's share of training
SDS = 2.0  # of chance, in the error that is reported
NETWORK_LOSS = 3.5  # its error over that of an efficient fit, as the posteriors benchmark shows it
MOST_TESTED, MOST_CASES = 12, 60_000  # quantities, and cases, in the test of misfit
NUDGES, GENTLE = (0.3, 0.05, 0.01), 0.1  # steps in posterior sds; the nats that one should change
OUTSIDE = 0.1  # the share of a group's draws that may lie beyond all its simulations


class Learned(NamedTuple):
    """All that was learned about one observed node."""

    lesson: Lesson
    winners: Sequence[Winner]
    densities: Sequence[Density]

    def likelihood(self, densities: Sequence[Density] | None = None) -> Likelihood:
        parts = zip(densities or self.densities, self.winners, strict=True)
        return Likelihood(
            self.lesson.layout, self.lesson.features, [(d, w.response.observed) for d, w in parts]
        )


class Error(NamedTuple):
    """By parameter, each (groups, *shape)."""

    chance: Values
    misfit: Values
    outside: bool  # the posterior lies where nothing was simulated
    unsettled: bool = False  # it still moved or shrank in the last round

    @property
    def total(self) -> Values:
        return {name: np.hypot(SDS * c, self.misfit[name]) for name, c in self.chance.items()}

    def wants_more(self, small: float) -> bool:
        """Whether more simulations would mend an error that is above ``small``."""
        chance = max(np.sqrt(np.mean(np.square(c), axis=0)).max() for c in self.chance.values())
        return self.outside or self.unsettled or bool(SDS * chance > small)


def measure(
    rng: np.random.Generator, learned: Mapping[str, Learned], draws: Values, names: Sequence[str]
) -> Error:
    """``draws`` has a row for each posterior draw, beside the known values."""
    simulator = next(iter(learned.values())).lesson.layout.simulator
    columns = [flat(draws[name]).reshape(len(draws[name]), -1).astype(float) for name in names]
    theta = np.hstack(columns)
    theta = np.nan_to_num((theta - theta.mean(axis=0)) / theta.std(axis=0), posinf=0, neginf=0)
    widths = [column.shape[1] for column in columns]
    levels = np.repeat([simulator.count(simulator.nodes[n].plate) for n in names], widths)
    tested = np.argsort(levels, kind="stable")[: np.clip((levels == 1).sum(), 3, MOST_TESTED)]

    variance, outside = np.zeros(theta.shape[1]), False
    tests = np.zeros((5, len(tested)))
    for own in learned.values():
        inputs = own.lesson.layout.inputs(draws)
        features = own.lesson.features(inputs)
        outside |= bool((own.lesson.features.beyond(features) > 0).mean(axis=0).max() > OUTSIDE)
        seen = structure.sources(simulator.nodes, own.lesson.layout.parents)
        direct = np.repeat([name in seen for name in names], widths)
        variance += np.maximum(_chance(rng, own, inputs, theta), direct * _least(own) / levels)
        tests += _misfit(own, features, theta[:, tested])
    # Each test is itself noisy, so only what exceeds its noise counts.
    bias, spread = np.sqrt(np.maximum(tests[:2] ** 2 - 4 * tests[2:4], 0))
    misfit = np.zeros(theta.shape[1])
    # Between modes, or along a curved ridge, the likelihood is sharper than the posterior is wide.
    misfit[tested] = np.hypot(bias, spread / 2) / np.maximum(tests[4], 1)

    def by_name(values: Array) -> Values:
        parts = np.split(values, np.cumsum(widths)[:-1])
        return {n: part.reshape(draws[n].shape[1:]) for n, part in zip(names, parts, strict=True)}

    return Error(by_name(np.sqrt(variance)), by_name(misfit), outside)


def _least(learned: Learned) -> float:
    """The least variance that a network leaves in a parameter which all the groups share."""
    if not any(winner.is_network for winner in learned.winners):
        return 0.0
    return NETWORK_LOSS**2 * learned.lesson.layout.groups / len(learned.lesson.inputs)


def _chance(rng: np.random.Generator, learned: Learned, inputs: Array, theta: Array) -> Array:
    """The variance of each column's mean."""
    splits = NETWORK_SPLITS if any(w.is_network for w in learned.winners) else SPLITS
    effort, shifts = EFFORT / len(learned.winners) ** 0.5, []
    for _ in range(splits):
        first, halves = rng.permutation(len(learned.lesson.inputs)) % 2 == 0, []
        for half in (first, ~first):
            cases = [w.response.simulated for w in learned.winners]
            cases = [c.where(half[c.owner]) if half[c.owner].any() else c for c in cases]
            pairs = zip(learned.winners, cases, strict=True)
            likelihood = learned.likelihood([w.refit(rng, c, effort) for w, c in pairs])
            chunks = np.array_split(
                inputs, 1 + len(inputs) * learned.lesson.layout.data.size // 100_000
            )
            halves.append(np.concatenate([likelihood(chunk) for chunk in chunks if len(chunk)]))
        change = np.nan_to_num((halves[0] - halves[1]) / 2, posinf=0, neginf=0).sum(axis=1)
        terms = theta * (change - change.mean())[:, None]
        # Less what the draws' own noise adds, though never less than half.
        square = terms.mean(axis=0) ** 2
        shifts.append(np.maximum(square - terms.var(axis=0) / len(terms), square / 2))
    return np.mean(shifts, axis=0)


def _misfit(learned: Learned, features: Array, theta: Array) -> Array:
    """(5, columns): the score, its variance less the curvature, the noise of both, the variance."""
    lesson, result = learned.lesson, np.zeros((5, theta.shape[1]))
    directions = np.einsum("ngf,nm->mgf", features, theta) / len(theta)
    for winner, density in zip(learned.winners, learned.densities, strict=True):
        cases, count = winner.response.simulated, len(lesson.inputs)
        # Whole simulations are left out, so that the rows of each stay together.
        share = MOST_CASES / max(1, lesson.near[cases.owner].sum())
        kept = lesson.near & (np.arange(count) * (5**0.5 - 1) / 2 % 1 < share)
        near = cases.where(kept[cases.owner])
        if not len(near.y):
            continue
        # The simulations of each group stand for the rows that the data have there.
        rows = np.bincount(winner.response.observed.owner, minlength=lesson.layout.groups)
        seen = np.bincount(lesson.groups[near.owner], minlength=lesson.layout.groups)
        weight, bound = (rows / np.maximum(seen, 1))[lesson.groups], density.bind(near)
        middle = by_owner(bound(lesson.inputs[None]), near.owner, count)
        for column, direction in enumerate(directions):
            for nudge in NUDGES:
                step = nudge * direction[lesson.groups]
                sides = by_owner(bound(lesson.inputs + np.array([step, -step])), near.owner, count)
                up, down = np.nan_to_num(sides - middle, posinf=0, neginf=0)
                if np.sqrt(np.mean(up[kept] ** 2)) < GENTLE:
                    break
            slope = (up - down) / (2 * nudge)
            terms = weight * [slope, slope**2 + (up + down) / nudge**2]
            noise = np.square(terms).sum(axis=1)
            result[:, column] += [*terms.sum(axis=1), *noise, weight @ slope**2]
    return result
