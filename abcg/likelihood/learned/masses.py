"""Point masses: values that simulations repeat exactly, so that each needs its own probability.

A mass may be a constant, such as zero. It may be one of the row's own numbers, such as its time of
censoring or the value before it. Or it may be any other function of the row's covariates.
"""

from dataclasses import dataclass, replace

import numpy as np

from abcg.graph.node import Array
from abcg.likelihood.examples import Examples

MOST_MASSES = 8
LEAST_SHARE, LEAST_COUNT = 0.002, 3  # of the examples; rounding alone repeats values more rarely


@dataclass(frozen=True, eq=False)
class Mass:
    """At ``value``, in a ``column`` of the numbers, or looked up by the ``keys`` of the covariates.

    If no simulation lies beyond it on one ``side``, −1 or 1, it takes the tail there as well.
    """

    value: Array | float = np.nan
    column: int | None = None
    keys: Array | None = None
    covariates: int = 0
    side: int = 0

    def __call__(self, numbers: Array) -> Array:
        """Where it lies for each row, or NaN."""
        if self.column is not None:
            return numbers[..., self.column]
        if self.keys is None:
            return np.full(numbers.shape[:-1], self.value)
        key = _key(numbers[..., : self.covariates])
        place = np.searchsorted(self.keys, key).clip(max=len(self.keys) - 1)
        return np.where(self.keys[place] == key, np.take(self.value, place), np.nan)


def which(masses: list[Mass], y: Array, numbers: Array) -> Array:
    """The first mass that each value lies at, counted from one, or else zero."""
    found = np.zeros(y.shape, int)
    for index, mass in reversed(list(enumerate(masses, 1))):
        found[y == mass(numbers)] = index
    return found


def of_amounts(examples: Examples, covariates: int) -> list[Mass]:
    """Those of a response that is otherwise continuous. Its first numbers are ``covariates``."""
    least = max(LEAST_COUNT, LEAST_SHARE * len(examples.y))
    masses, rest = [], examples
    for column in range(examples.numbers.shape[1]):
        hits = rest.y == rest.numbers[:, column]
        # A column that only ever matches at one value, as the value before does at zero, is none.
        if hits.sum() >= least and np.ptp(rest.y[hits]):
            values, counts = np.unique(rest.y[hits], return_counts=True)
            elsewhere = np.isin(rest.y[~hits], values).sum()
            if len(values) > MOST_MASSES or elsewhere < counts.sum() / 20:
                masses.append(Mass(column=column))
                rest = rest.where(~hits)
    values, index, counts = np.unique(rest.y, return_inverse=True, return_counts=True)
    repeated = counts >= LEAST_COUNT
    if repeated.sum() > MOST_MASSES and covariates:
        mass = _looked_up(rest.where(repeated[index]), covariates)
        hits = rest.y == mass(rest.numbers)
        if hits.sum() >= least and len(np.unique(rest.y[hits])) > 1:
            masses.append(mass)
            counts = np.bincount(index[~hits], minlength=len(values))
    if (common := counts >= least).sum() <= MOST_MASSES:
        masses += [Mass(float(value)) for value in values[common]]
    return [_sided(mass, examples) for mass in masses]


def of_counts(examples: Examples, step: float) -> list[Mass]:
    """Any cell can have any probability, but the first and last often stand out from the rest."""
    y, least = examples.y, max(LEAST_COUNT, LEAST_SHARE * len(examples.y))
    columns = [Mass(column=column) for column in range(examples.numbers.shape[1])]
    found: dict[int, Mass] = {}
    for mass in (*columns, Mass(float(y.min())), Mass(float(y.max()))):
        mass = _sided(mass, examples)
        if mass.side and (np.abs(y - mass(examples.numbers)) < step / 2).sum() >= least:
            found.setdefault(mass.side, mass)
    return list(found.values())


def _looked_up(repeated: Examples, covariates: int) -> Mass:
    """For each set of covariates, its commonest value among those that few others have."""
    pairs = np.column_stack([_key(repeated.numbers[:, :covariates]), repeated.y])
    pairs, counts = np.unique(pairs, axis=0, return_counts=True)
    _, value, sharers = np.unique(pairs[:, 1], return_inverse=True, return_counts=True)
    widespread = sharers[value] > max(1, len(np.unique(pairs[:, 0])) / 2)
    pairs = pairs[np.lexsort([-counts, widespread, pairs[:, 0]])]
    keys, first = np.unique(pairs[:, 0], return_index=True)
    return Mass(pairs[first, 1], keys=keys, covariates=covariates)


def _key(covariates: Array) -> Array:
    """One number that tells sets of covariates apart."""
    return sum(
        column * np.pi ** (1 / k) for k, column in enumerate(np.moveaxis(covariates, -1, 0), 1)
    )  # type: ignore[return-value]


def _sided(mass: Mass, examples: Examples) -> Mass:
    at = mass(examples.numbers)
    return replace(mass, side=int((examples.y < at).any()) - int((examples.y > at).any()))
