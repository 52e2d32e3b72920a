"""Examples, to which a conditional density is fitted and applied, and what such a density offers.

An example is one value of one response, with all that it may be predicted from. Its *owner* is the
simulation, or the group of a table, that it belongs to. Examples of one owner share their parents.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from abcg.graph.values import Array

# Takes the parents' features (draws, owners, features), and gives (draws, examples).
LogDensity = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Examples:
    """The rows at which one response is present, in some simulations or in a table's groups."""

    parents: Array  # (simulations, features of the parents); empty for a table's examples
    owner: Array  # (examples,): the simulation, or the group, of each
    context: Array  # (examples, features): those of the row itself, of its place, and of the past
    # (examples, columns), unscaled: covariates, earlier responses of the row, the value before.
    # Each might be a limit or a number of trials.
    numbers: Array
    y: Array  # (examples,): the response

    def where(self, kept: Array | slice) -> "Examples":
        """Return the examples that a mask, an index or a slice picks. All parents stay."""
        parts = (self.owner, self.context, self.numbers, self.y)
        return Examples(self.parents, *(part[kept] for part in parts))

    def compact(self) -> "Examples":
        """Return them with only their own simulations' parents, and those numbered afresh."""
        owners, owner = np.unique(self.owner, return_inverse=True)
        return replace(self, parents=self.parents[owners], owner=owner)

    def thinned(self, most: int) -> "Examples":
        """Return about ``most`` at most, spread over all simulations and all places in a group."""
        count = len(self.y)
        return self if count <= most else self.where(evenly(count) < most / count)


class Estimator(Protocol):
    """A fitted conditional density of one response."""

    def cost(self, examples: Examples) -> float:
        """Return the time to score these examples, in units of one in a normal regression."""

    def bind(self, examples: Examples) -> LogDensity:
        """Return the log density of each example, as a function of its owner's parents."""

    def draw(self, rng: np.random.Generator, examples: Examples) -> Array:
        """Draw a value for each example, at its owner's parents."""


def evenly(count: int) -> Array:
    """Return numbers in [0, 1) that fall in step with no pattern: multiples of the golden ratio.

    Those below a share pick that share of a sequence evenly, without a random generator.
    """
    return np.arange(count) * (5**0.5 - 1) / 2 % 1


class SumByOwner:
    """Sums (draws, examples) over the examples of each of ``count`` owners, which lie together."""

    def __init__(self, owner: Array, count: int) -> None:
        self.count = count
        self.starts = np.flatnonzero(np.diff(owner, prepend=-1))
        self.owners = owner[self.starts]

    def __call__(self, each: Array) -> Array:
        """Return the sums (draws, owners), with zero for an owner that has no example."""
        total = np.zeros((len(each), self.count))
        if len(self.starts):
            total[:, self.owners] = np.add.reduceat(each, self.starts, axis=1)
        return total
