"""What the slope of a learned log density, its *score*, shows on simulations near the posterior.

If the density is right, the score has mean zero, and its variance equals the curvature. A mean that
is not zero shifts the posterior, and a small shift of the parents' features removes it, as in
targeted maximum likelihood (van der Laan and Rubin, 2006). A wrong variance shows a wrong form, or
a dependence between rows that the density ignores.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.error import STANDARD_ERRORS
from abcg.likelihood.examples import Estimator, Examples, SumByOwner, evenly
from abcg.likelihood.learned.training import Response, TrainingSet


@dataclass(frozen=True)
class Scoring:
    """How the score is estimated."""

    rows_for_each: int = 100  # simulated rows for each of the data's, for a noise of 0.1 sds
    fewest_rows: int = 20_000
    most_rows: int = 250_000
    nudges: tuple[float, ...] = (0.3, 0.05, 0.01)  # the steps of finite differences, in sds
    gentle: float = 0.1  # nats; the first step that changes a simulation by less is taken
    flat: float = 1e-4  # of the largest variance; a thinner axis parts a value from its logarithm
    simulations_for_an_axis: int = 20  # with fewer, nothing is corrected


SCORING = Scoring()


class Scores:
    """The scores of the simulations near the posterior, among those that a mask allows.

    A score is that of a whole simulation, since its rows may depend on each other.
    """

    def __init__(self, training: TrainingSet, responses: Sequence[Response], among: Array) -> None:
        near = training.near
        rows = sum(near[response.simulated.owner].sum() for response in responses)
        wanted = SCORING.rows_for_each * training.table.sizes.sum()
        wanted = np.clip(wanted, SCORING.fewest_rows, SCORING.most_rows)
        kept = among & near & (evenly(len(near)) < wanted / max(rows, 1))
        self.parents = training.parents[kept]
        self.groups = training.groups[kept]
        place_among_kept = kept.cumsum() - 1

        def of_the_kept(examples: Examples) -> Examples:
            some = examples.where(kept[examples.owner])
            return replace(some, parents=self.parents, owner=place_among_kept[some.owner])

        self.examples = [of_the_kept(response.simulated) for response in responses]

        def count_by_group(groups: list[Array]) -> Array:
            every = np.concatenate([*groups, []]).astype(int)
            return np.bincount(every, minlength=training.table.groups)

        # The simulations of each group stand for the rows that the data have there.
        simulated = count_by_group([self.groups[examples.owner] for examples in self.examples])
        observed = count_by_group([response.observed.owner for response in responses])
        self.weight = (observed / np.maximum(simulated, 1))[self.groups]

    def correction(self, estimators: Sequence[Estimator]) -> Array:
        """Return the shift of the parents' features that removes the mean score.

        It is a step of Fisher's scoring, in each direction where that mean is beyond its noise.
        """
        no_shift = np.zeros(self.parents.shape[1])
        axes = self._axes()
        if not len(axes) or len(self.parents) < SCORING.simulations_for_an_axis * len(axes):
            return no_shift
        slopes = self._derivatives(estimators, no_shift, axes[:, None])[0]
        centred = slopes - np.average(slopes, axis=1, weights=self.weight)[:, None]
        information, rotation = np.linalg.eigh((centred * self.weight) @ centred.T)
        terms = rotation.T @ slopes * self.weight
        mean = terms.sum(axis=1)
        noise = np.square(terms).sum(axis=1)
        believed = np.maximum(1 - STANDARD_ERRORS**2 * noise / (mean**2 + 1e-300), 0)
        # Where the data say almost nothing, a slope is no sign of a shift.
        return axes.T @ rotation @ (believed * mean / np.maximum(information, 1))

    def test(self, estimators: Sequence[Estimator], shift: Array, directions: Array) -> Array:
        """Return `ErrorShare.score_test` along ``directions`` (columns, groups, features)."""
        if not len(self.parents):
            return np.zeros((5, len(directions)))
        slope, curvature = self._derivatives(estimators, shift, directions)
        terms = self.weight * np.array([slope, slope**2 - curvature])
        return np.array([*terms.sum(axis=2), *np.square(terms).sum(axis=2), slope**2 @ self.weight])

    def _axes(self) -> Array:
        """Return the principal axes of the parents within their groups, which follow any ridge."""
        parents = self.parents
        groups = self.groups
        sums = np.zeros((groups.max(initial=0) + 1, parents.shape[1]))
        np.add.at(sums, groups, parents)
        within = parents - sums[groups] / np.bincount(groups)[groups, None]
        variances, axes = np.linalg.eigh(within.T @ within / max(len(within), 1))
        is_wide = variances > SCORING.flat * variances[-1] + 1e-20
        return (axes * np.sqrt(np.abs(variances))).T[is_wide]

    def _derivatives(
        self, estimators: Sequence[Estimator], shift: Array, directions: Array
    ) -> Array:
        """Return the slope and minus the second derivative: (2, directions, simulations)."""
        factors = [
            (estimator.bind(examples), SumByOwner(examples.owner, len(self.parents)))
            for estimator, examples in zip(estimators, self.examples, strict=True)
            if len(examples.y)
        ]

        def log_density(parents: Array) -> Array:
            totals = (total(density(parents[None]))[0] for density, total in factors)
            return sum(totals, np.zeros(len(parents)))

        centre = self.parents + shift
        at_centre = log_density(centre)

        def change(step: Array) -> Array:
            return np.nan_to_num(log_density(centre + step) - at_centre, posinf=0, neginf=0)

        found = []
        for direction in directions:
            step = direction[self.groups % len(direction)]  # one direction may serve all groups
            for nudge in SCORING.nudges:
                up = change(nudge * step)
                if np.sqrt(np.mean(up**2)) < SCORING.gentle:
                    break
            down = change(-nudge * step)
            found.append([(up - down) / (2 * nudge), -(up + down) / nudge**2])
        return np.swapaxes(found, 0, 1)
