"""How far the errors of a likelihood's surfaces move the posterior means.

The simulations are cross-validated, which gives two estimates of the variance of each mean:

- Each group's numbers are given the error that was made on one of its held-out simulations near
  the posterior, and the draws are reweighted to see how far their means move.
- The fits to the folds disagree, as in the jackknife. Where draws lie beyond the simulations, only
  this shows the error.

The larger of the two is reported.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.emulated.likelihood import BoundEmulated, EmulatedLikelihood
from abcg.likelihood.emulated.records import Records, predict
from abcg.likelihood.emulated.selection import SurfaceSelection
from abcg.likelihood.emulated.surface import Coordinates
from abcg.likelihood.error import squared_shift


@dataclass(frozen=True)
class ValidationSettings:
    """How an emulator is cross-validated."""

    folds: int = 4  # one simulation in so many is held out
    trials: int = 24  # in each of which every group errs as in another held-out simulation
    most_draws: int = 400  # of the posterior, that are reweighted
    near: float = 2.0  # the posterior sds within which a simulation is tested
    fewest_tested: int = 5  # simulations, however far away they are


VALIDATION = ValidationSettings()


class CrossValidation:
    """Refits a likelihood's surfaces to folds of ``records``, and tests them near the posterior.

    ``selections`` are those of the numbers that have surfaces. ``parents`` are the posterior's
    draws, (draws, groups, components).

    Attributes:
        tested: which of the records lie near those draws.
        emulated: the numbers of those, each from the fit that did not see it.
        fits: the likelihood without each fold.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        bound: BoundEmulated,
        selections: Sequence[SurfaceSelection],
        coordinates: Coordinates,
        records: Records,
        parents: Array,
    ) -> None:
        self.bound = bound
        self.selections = selections
        self.records = records
        self.parents = parents
        self.tested = self._near_the_posterior(coordinates)
        emulated, self.fits = self._fit_the_folds(rng)
        self.emulated = emulated[self.tested]

    def variance(self, rng: np.random.Generator, standardised: Array) -> Array:
        """Estimate the variance of the error in the mean of each column of the draws."""
        return np.maximum(
            self._from_held_out_errors(rng, standardised), self._jackknife(standardised)
        )

    def _near_the_posterior(self, coordinates: Coordinates) -> Array:
        likelihood = self.bound.likelihood
        groups = self.records.groups
        relevant = likelihood.region.relevant if likelihood.region else slice(None)
        simulated = coordinates(self.records.parents)[..., relevant]
        drawn = coordinates(self.parents)[..., relevant]
        deviation = (simulated - drawn.mean(axis=0)[groups]) / (drawn.std(axis=0) + 1e-12)[groups]
        distance = np.sqrt(np.mean(deviation**2, axis=1))
        reach = max(VALIDATION.near, np.sort(distance)[: VALIDATION.fewest_tested].max())
        is_near = distance <= reach
        if any(emulator.by_pattern for emulator in likelihood.emulators):
            # No other group can vouch for this one, so it is tested even if that is from afar.
            is_near[_first_of_each_group(groups, np.argsort(distance))] = True
        return is_near

    def _fit_the_folds(self, rng: np.random.Generator) -> tuple[Array, list[EmulatedLikelihood]]:
        """Return every record's numbers from the fit that left it out, and those fits."""
        records = self.records
        likelihood = self.bound.likelihood
        emulated = records.numbers.copy()
        fold_of = rng.permutation(len(emulated)) % VALIDATION.folds
        fits = []
        for fold in np.unique(fold_of):
            held_out = fold_of == fold
            emulators = list(likelihood.emulators)
            for selection in self.selections:
                surface = selection.refit(rng, records.where(~held_out))
                emulators[selection.index] = surface
                predicted = predict(surface, self.bound.rows, records.where(held_out))
                emulated[held_out, :, selection.index] = predicted
            fits.append(replace(likelihood, emulators=emulators))
        return emulated, fits

    def _from_held_out_errors(self, rng: np.random.Generator, standardised: Array) -> Array:
        """Find how far the means move if each group errs as it did in one of its tested records."""
        bound = self.bound
        tested = self.records.where(self.tested)
        numbers = bound.numbers(self.parents)
        before = bound.log_density(numbers)
        shifts = []
        for _ in range(VALIDATION.trials):
            chosen = _first_of_each_group(tested.groups, rng.permutation(len(tested.groups)))
            perturbed = self._with_errors(numbers, tested.where(chosen), self.emulated[chosen])
            shifts.append(squared_shift(standardised, bound.log_density(perturbed) - before))
        # The groups that were not tested are taken to err as much as the others.
        groups_tested = len(np.unique(tested.groups))
        return np.mean(shifts, axis=0) * np.count_nonzero(bound.sizes) / groups_tested

    def _with_errors(self, numbers: Array, records: Records, emulated: Array) -> Array:
        """Add to each group's numbers the error, on the link's scale, in its one record."""
        present = self.bound.rows.present
        perturbed = numbers.copy()
        for selection in self.selections:
            index = selection.index
            link = selection.link
            errors = np.zeros(present.shape)
            errors[records.groups] = link(emulated[..., index]) - link(records.numbers[..., index])
            perturbed[..., index] = link.inverse(link(numbers[..., index]) + errors[present])
        return perturbed

    def _jackknife(self, standardised: Array) -> Array:
        whole = self.bound.of_the_noise(self.parents)
        shifts = []
        for fit in self.fits:
            change = BoundEmulated(fit, self.bound.rows).of_the_noise(self.parents) - whole
            shifts.append(squared_shift(standardised, change))
        return (VALIDATION.folds - 1) * np.mean(shifts, axis=0)


def _first_of_each_group(groups: Array, order: Array) -> Array:
    """Return the index of each group's first simulation, when they are taken in this order."""
    _, first = np.unique(groups[order], return_index=True)
    return order[first]
