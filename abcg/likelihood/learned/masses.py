"""Point masses: values that simulations repeat exactly, so that each needs its own probability.

A mass may be a constant, such as zero. It may be one of the row's numbers, such as its time of
censoring or the value before it. Or it may be any other function of the row's covariates, which is
then looked up in a table.
"""

from dataclasses import dataclass, replace

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.examples import Examples


@dataclass(frozen=True)
class Repetition:
    """How often a value must repeat to be a mass."""

    least_share: float = 0.002  # of the examples; rounding alone repeats values more rarely
    least_count: int = 3
    most_masses: int = 8  # at constants; more repeated values follow some other rule
    # A column is a mass only if its values turn up this many times as often where they match it.
    selectivity: float = 20

    def least(self, examples: Examples) -> float:
        """Return the number of these examples that a mass must have."""
        return max(self.least_count, self.least_share * len(examples.y))


REPETITION = Repetition()


@dataclass(frozen=True, eq=False)
class Mass:
    """A point mass: at a constant, in a column of the row's numbers, or looked up by covariates."""

    value: Array | float = np.nan  # the constant, or the value for each key
    column: int | None = None
    keys: Array | None = None  # the sets of covariates that it is known for, sorted
    covariates: int = 0  # how many of the row's first numbers make a key
    side: int = 0  # −1 or 1 if no simulation lies beyond it there; it then takes that tail too

    def __call__(self, numbers: Array) -> Array:
        """Return where it lies for each row of ``numbers`` (..., columns), or NaN."""
        if self.column is not None:
            return numbers[..., self.column]
        if self.keys is None:
            return np.full(numbers.shape[:-1], self.value)
        key = _key(numbers[..., : self.covariates])
        place = np.searchsorted(self.keys, key).clip(max=len(self.keys) - 1)
        return np.where(self.keys[place] == key, np.take(self.value, place), np.nan)


def which(masses: list[Mass], y: Array, numbers: Array) -> Array:
    """Return the first mass that each value lies at, counted from one, or else zero."""
    found = np.zeros(y.shape, int)
    for index, mass in reversed(list(enumerate(masses, 1))):
        found[y == mass(numbers)] = index
    return found


def of_amounts(examples: Examples, covariates: int) -> list[Mass]:
    """Find the masses of an otherwise continuous response, whose first numbers are covariates."""
    least = REPETITION.least(examples)
    masses = []
    rest = examples
    for column in range(examples.numbers.shape[1]):
        hits = rest.y == rest.numbers[:, column]
        if hits.sum() >= least and _follows_the_column(rest.y, hits):
            masses.append(Mass(column=column))
            rest = rest.where(~hits)

    values, index, counts = np.unique(rest.y, return_inverse=True, return_counts=True)
    repeated = counts >= REPETITION.least_count
    if repeated.sum() > REPETITION.most_masses and covariates:
        mass = _looked_up(rest.where(repeated[index]), covariates)
        hits = rest.y == mass(rest.numbers)
        if hits.sum() >= least and len(np.unique(rest.y[hits])) > 1:
            masses.append(mass)
            counts = np.bincount(index[~hits], minlength=len(values))

    common = values[counts >= least]
    if len(common) <= REPETITION.most_masses:
        masses += [Mass(float(value)) for value in common]
    return [_with_its_side(mass, examples) for mass in masses]


def of_counts(examples: Examples, step: float) -> list[Mass]:
    """Find the masses of a discrete response: its first and last cells, which often stand out."""
    y = examples.y
    columns = [Mass(column=column) for column in range(examples.numbers.shape[1])]
    by_side: dict[int, Mass] = {}
    for candidate in (*columns, Mass(float(y.min())), Mass(float(y.max()))):
        mass = _with_its_side(candidate, examples)
        hits = np.abs(y - mass(examples.numbers)) < step / 2
        if mass.side and hits.sum() >= REPETITION.least(examples):
            by_side.setdefault(mass.side, mass)
    return list(by_side.values())


def _follows_the_column(y: Array, hits: Array) -> bool:
    """Say whether values match a column for its sake, and not because both are often a constant.

    Where zeros are common, a value often equals the one before it, but only at zero.
    """
    values = np.unique(y[hits])
    if len(values) == 1:
        return False
    elsewhere = np.isin(y[~hits], values).sum()
    return bool(
        len(values) > REPETITION.most_masses or elsewhere < hits.sum() / REPETITION.selectivity
    )


def _looked_up(repeated: Examples, covariates: int) -> Mass:
    """Give each set of covariates its commonest value, among those that few other sets have."""
    pairs = np.column_stack([_key(repeated.numbers[:, :covariates]), repeated.y])
    pairs, counts = np.unique(pairs, axis=0, return_counts=True)
    _, value, sharers = np.unique(pairs[:, 1], return_inverse=True, return_counts=True)
    widespread = sharers[value] > max(1, len(np.unique(pairs[:, 0])) / 2)
    pairs = pairs[np.lexsort([-counts, widespread, pairs[:, 0]])]
    keys, first = np.unique(pairs[:, 0], return_index=True)
    return Mass(pairs[first, 1], keys=keys, covariates=covariates)


def _key(covariates: Array) -> Array:
    """Return one number that tells sets of covariates apart: a sum with irrational weights."""
    key = np.zeros(covariates.shape[:-1])
    for root, column in enumerate(np.moveaxis(covariates, -1, 0), 1):
        key += column * np.pi ** (1 / root)
    return key


def _with_its_side(mass: Mass, examples: Examples) -> Mass:
    at = mass(examples.numbers)
    return replace(mass, side=int((examples.y < at).any()) - int((examples.y > at).any()))
