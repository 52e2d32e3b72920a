"""What the slope of a learned log density, its *score*, shows on simulations near the posterior.

If the density is right, the score has mean zero, and its variance equals the curvature. A mean that
is not zero shifts the posterior, and a small shift of the parents' features removes it, as in
targeted maximum likelihood (van der Laan and Rubin, 2006). A wrong variance shows a wrong form, or
a dependence between rows that the density ignores.
"""

from collections.abc import Sequence

import numpy as np

from abcg.graph.node import Array
from abcg.likelihood.error import CLEARLY
from abcg.likelihood.examples import Estimator, SumByOwner, evenly
from abcg.likelihood.learned.training import Response, TrainingSet

# Simulated rows: for each of the data's, which leaves noise of 0.1 sds; and the limits of that.
FOR_EACH_ROW, ROW_LIMITS = 100, (20_000, 250_000)
NUDGES, GENTLE = (0.3, 0.05, 0.01), 0.1  # steps; the nats that one should change in a simulation
FLAT = 1e-4  # of the largest variance: an axis below that lies between a value and its logarithm
FOR_EACH_AXIS = 20  # simulations, the fewest


class Scores:
    """Of whole simulations, so that the rows of each stay together."""

    def __init__(self, training: TrainingSet, responses: Sequence[Response], among: Array) -> None:
        near, groups = training.near, training.table.groups
        rows = sum(near[own.simulated.owner].sum() for own in responses)
        wanted = np.clip(FOR_EACH_ROW * training.table.sizes.sum(), *ROW_LIMITS)
        self.kept = among & near & (evenly(len(near)) < wanted / max(rows, 1))
        self.examples = [own.simulated.where(self.kept[own.simulated.owner]) for own in responses]
        self.parents, self.groups = training.parents, training.groups

        # The simulations of each group stand for the rows that the data have there.
        def by_group(owners: list[Array]) -> Array:
            return np.bincount(np.concatenate([*owners, []]).astype(int), minlength=groups)

        seen = by_group([self.groups[own.owner] for own in self.examples])
        weight = by_group([own.observed.owner for own in responses]) / np.maximum(seen, 1)
        self.weight = weight[self.groups] * self.kept

    def correction(self, estimators: Sequence[Estimator]) -> Array:
        """A step of Fisher's scoring, in each direction whose mean score is beyond its noise."""
        shift, axes = np.zeros(self.parents.shape[1]), self._axes()
        if not len(axes) or self.kept.sum() < FOR_EACH_AXIS * len(axes):
            return shift
        slopes = self._derivatives(estimators, shift, axes[:, None])[0]
        centred = slopes - np.average(slopes, axis=1, weights=self.weight)[:, None]
        information, turn = np.linalg.eigh((centred * self.weight) @ centred.T)
        terms = turn.T @ slopes * self.weight
        mean, noise = terms.sum(axis=1), np.square(terms).sum(axis=1)
        clear = np.maximum(1 - CLEARLY**2 * noise / (mean**2 + 1e-300), 0)
        # Where the data say almost nothing, a slope is no sign of a shift.
        return axes.T @ turn @ (clear * mean / np.maximum(information, 1))

    def _axes(self) -> Array:
        """The principal axes of the simulations within their groups, which follow any ridge."""
        parents, groups = self.parents[self.kept], self.groups[self.kept]
        sums = np.zeros((groups.max(initial=0) + 1, parents.shape[1]))
        np.add.at(sums, groups, parents)
        rest = parents - sums[groups] / np.bincount(groups)[groups, None]
        variances, axes = np.linalg.eigh(rest.T @ rest / max(len(rest), 1))
        return (axes * np.sqrt(np.abs(variances))).T[variances > FLAT * variances[-1] + 1e-20]

    def test(self, estimators: Sequence[Estimator], shift: Array, directions: Array) -> Array:
        """Along ``directions`` (columns, groups, features), as `ErrorShare.score_test` has it."""
        if not self.kept.any():
            return np.zeros((5, len(directions)))
        slope, curvature = self._derivatives(estimators, shift, directions)
        terms = self.weight * np.array([slope, slope**2 - curvature])
        return np.array([*terms.sum(axis=2), *np.square(terms).sum(axis=2), slope**2 @ self.weight])

    def _derivatives(
        self, estimators: Sequence[Estimator], shift: Array, directions: Array
    ) -> Array:
        """The slope and minus the second derivative: (2, directions, simulations)."""
        pairs = zip(estimators, self.examples, strict=True)
        parts = [(own.bind(e), SumByOwner(e.owner, len(self.kept))) for own, e in pairs if len(e.y)]

        def at(parents: Array) -> Array:
            return sum((total(own(parents[None]))[0] for own, total in parts), 0 * self.weight)

        centre = self.parents + shift
        middle, found = at(centre), []
        for direction in directions:
            step = direction[self.groups % len(direction)]
            for nudge in NUDGES:
                up = np.nan_to_num(at(centre + nudge * step) - middle, posinf=0, neginf=0)
                if np.sqrt(np.mean(up[self.kept] ** 2)) < GENTLE:
                    break
            down = np.nan_to_num(at(centre - nudge * step) - middle, posinf=0, neginf=0)
            found.append([(up - down) / (2 * nudge), -(up + down) / nudge**2])
        return np.swapaxes(found, 0, 1)
