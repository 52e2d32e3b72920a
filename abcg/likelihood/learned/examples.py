"""What a conditional density is fitted to, and applied to."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from abcg.graph.node import Array

# Takes the parents' features (draws, owners, features), and gives (draws, examples).
LogDensity = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Examples:
    """The rows at which one response is present, in some simulations or in a table's groups."""

    parents: Array  # (simulations, features of the parents); empty for a table's own examples
    owner: Array  # (examples,): the simulation, or the group, of each
    context: Array  # (examples, features): the row's own, then its place, then the past
    # (examples, columns), unscaled: covariates, earlier responses of the row, the value before.
    # Each might be a limit or a number of trials.
    numbers: Array
    y: Array

    def where(self, kept: Array | slice) -> "Examples":
        parts = {name: vars(self)[name][kept] for name in ("owner", "context", "numbers", "y")}
        return replace(self, **parts)

    def thinned(self, most: int) -> "Examples":
        """At most so many, spread over all simulations and all places in a group."""
        count = len(self.y)
        return self if count <= most else self.where(evenly(count) < most / count)


def evenly(count: int) -> Array:
    """Numbers in [0, 1) that fall in step with no pattern: multiples of the golden ratio."""
    return np.arange(count) * (5**0.5 - 1) / 2 % 1
