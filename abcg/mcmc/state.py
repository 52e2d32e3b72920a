"""The state of some chains: where they are, and a cache of what is costly to compute there."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.values import Array, Values


class Level(NamedTuple):
    """The variables of one plate that move together. Shared variables have no plate."""

    plate: str | None
    names: tuple[str, ...]
    smooth: bool = True  # False if the coordinates are only seeds, so that no step is small
    # Whether it holds the coefficients of a regression. It then has no plate and lies below the
    # other shared variables, and its one group holds all the groups of its own.
    is_regression: bool = False


class Conditional(NamedTuple):
    """A normal approximation of a level given the others: z = mean + factor ε, with ε standard."""

    mean: Array  # (chains, groups, width)
    factor: Array  # (chains, groups, width, width)
    inverse: Array  # of the factor
    log_determinant: Array  # of the factor: (chains, groups)

    def z(self, noise: Array) -> Array:
        """Turn standardised coordinates ε into coordinates z."""
        return self.mean + matrix_times_vector(self.factor, noise)

    def noise(self, z: Array) -> Array:
        """Turn coordinates z into standardised coordinates ε."""
        return matrix_times_vector(self.inverse, z - self.mean)

    def of_chains(self, chains: Array | slice) -> "Conditional":
        """Select the approximations of these chains."""
        return Conditional(*(part[chains] for part in self))


@dataclass(frozen=True, eq=False)
class State:
    """The positions of some chains, with the terms and conditionals that are known there.

    Its length is the number of chains, and indexing it selects chains.
    """

    coordinates: Values  # by variable: (chains, groups, width)
    values: Values  # by variable, and for held values too: (chains, groups, *shape)
    terms: Values = field(default_factory=dict)  # log densities, by name: (chains, groups)
    conditionals: dict[Level, Conditional] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.coordinates.values())))

    def __getitem__(self, chains: Any) -> "State":
        def selected(arrays: Values) -> Values:
            return {name: array[chains] for name, array in arrays.items()}

        conditionals = {
            level: conditional.of_chains(chains) for level, conditional in self.conditionals.items()
        }
        return State(
            selected(self.coordinates), selected(self.values), selected(self.terms), conditionals
        )

    @property
    def position(self) -> "State":
        """The state without its cache, and so valid under any target or approximation."""
        return State(self.coordinates, self.values)

    def with_conditionals(self, conditionals: dict[Level, Conditional]) -> "State":
        """Return the same positions and terms, with these conditionals and no others."""
        return State(self.coordinates, self.values, self.terms, conditionals)

    def z(self, level: Level) -> Array:
        """Return the coordinates of a level's variables side by side: (chains, groups, width)."""
        parts = [self.coordinates[name] for name in level.names]
        if level.is_regression:
            parts = [part.reshape(len(part), 1, -1) for part in parts]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def noise(self, level: Level) -> Array:
        """Return the level's standardised coordinates ε, under its cached conditional."""
        return self.conditionals[level].noise(self.z(level))

    def tiled(self, times: int) -> "State":
        """Repeat the whole set of chains so many times, one copy after another."""
        return self if times == 1 else self[np.arange(times * len(self)) % len(self)]


def concatenate(states: Sequence[State]) -> State:
    """Join the chains of several states into one state, without their caches."""

    def joined(parts: list[Values]) -> Values:
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    coordinates = joined([state.coordinates for state in states])
    values = joined([state.values for state in states])
    return State(coordinates, values)


def matrix_times_vector(matrix: Array, vector: Array) -> Array:
    """Multiply many small matrices (..., width, width) by their vectors (..., width)."""
    if matrix.shape[-1] == 1:  # the commonest case, in which einsum is far slower
        return matrix[..., 0] * vector
    return np.einsum("...ij,...j->...i", matrix, vector)
