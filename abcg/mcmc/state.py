"""Where some chains are, with what is costly to work out again."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.node import Array, Values


class Level(NamedTuple):
    """Variables of one plate that move together. Only ``smooth`` ones have derivatives."""

    plate: str | None
    names: tuple[str, ...]
    smooth: bool = True


class Conditional(NamedTuple):
    """A normal approximation of a level given those above it: z = mean + factor ε."""

    mean: Array  # (chains, groups, width)
    factor: Array  # (chains, groups, width, width)
    inverse: Array  # of the factor
    log_determinant: Array  # (chains, groups)

    def z(self, noise: Array) -> Array:
        return self.mean + times(self.factor, noise)

    def noise(self, z: Array) -> Array:
        return times(self.inverse, z - self.mean)

    def of(self, chains: Array | slice) -> "Conditional":
        return Conditional(*(part[chains] for part in self))


@dataclass(frozen=True, eq=False)
class State:
    """``terms`` are the log densities of variables and factors, (chains, groups)."""

    coordinates: Values
    values: Values
    terms: Values = field(default_factory=dict)
    conditionals: dict[Level, Conditional] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.coordinates.values())))

    def __getitem__(self, chains: Any) -> "State":
        parts = (self.coordinates, self.values, self.terms)
        coordinates, values, terms = ({n: v[chains] for n, v in part.items()} for part in parts)
        return State(
            coordinates, values, terms, {n: f.of(chains) for n, f in self.conditionals.items()}
        )

    @property
    def position(self) -> "State":
        """Without all that depends on the target or its approximation."""
        return State(self.coordinates, self.values)

    def z(self, level: Level) -> Array:
        """The level's coordinates side by side: (chains, groups, width)."""
        parts = [self.coordinates[name] for name in level.names]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def tiled(self, times: int) -> "State":
        return self if times == 1 else self[np.arange(times * len(self)) % len(self)]


def concatenate(states: Sequence[State]) -> State:
    """The positions of all their chains."""

    def joined(parts: list[Values]) -> Values:
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    return State(joined([s.coordinates for s in states]), joined([s.values for s in states]))


def times(matrix: Array, vector: Array) -> Array:
    """Products of many small matrices and vectors."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0] * vector
    return np.einsum("...ij,...j->...i", matrix, vector)
