"""The learned likelihood of one observed node, as a function of its parents."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import special

from abcg.graph.node import Array
from abcg.likelihood.cases import Cases, Layout
from abcg.likelihood.linear import Bound

MARGIN = 0.5  # how far inputs may leave the range simulated, as a share of it, before the wall
WALL = 200.0  # nats for a group that is a whole range beyond that


class Density(Protocol):
    def bind(self, cases: Cases) -> Bound: ...


class Features:
    """The parents as features: each value, and then its logarithm or logit where it has one."""

    def __init__(self, inputs: Array, typical: Array) -> None:
        self.positive = (inputs > 0).all(axis=0)
        self.unit = self.positive & (inputs < 1).all(axis=0) & (inputs.max(axis=0) > 0.5)
        # Over a narrow range a logarithm is a line, and adds nothing.
        self.positive &= self.unit | (inputs.max(axis=0) > 1.2 * inputs.min(axis=0))
        self.centre, self.size = robust(self._raw(typical))
        features = self(inputs)
        self.low, self.high = features.min(axis=0), features.max(axis=0)

    def __call__(self, inputs: Array) -> Array:
        return ((self._raw(inputs) - self.centre) / self.size).clip(-1e30, 1e30)

    def beyond(self, features: Array, margin: float = 0.0) -> Array:
        """How far outside the range simulated, as a share of it, in the worst feature."""
        outside = np.maximum(self.low - features, features - self.high)
        return np.maximum((outside / np.maximum(self.high - self.low, 1)).max(axis=-1) - margin, 0)

    def _raw(self, inputs: Array) -> Array:
        logs = np.where(self.positive, np.log(np.maximum(inputs, 1e-300)), 0)
        if self.unit.any():
            logs = np.where(self.unit, special.logit(inputs.clip(1e-300, 1 - 1e-16)), logs)
        return np.concatenate([inputs, logs], axis=-1)


def robust(columns: Array) -> tuple[Array, Array]:
    low, centre, high = np.quantile(columns, [0.1, 0.5, 0.9], axis=0)
    size = np.where(high > low, (high - low) / 2.56, columns.std(axis=0))
    return centre, np.where(size > 0, size, 1)


class Likelihood:
    """The product of some densities, each at its cases in the observed data."""

    def __init__(
        self, layout: Layout, features: Features, parts: Sequence[tuple[Density, Cases]]
    ) -> None:
        self.layout, self.features, self._parts = layout, features, parts

    def __call__(self, inputs: Array) -> Array:
        """The log likelihood (rows, groups), from inputs (rows, groups, inputs)."""
        features = self.features(inputs)
        # Where it has seen no simulation, a density can be anything, and chains would exploit it.
        total = -WALL * self.features.beyond(features, MARGIN) ** 2
        for bound, owner in self._bound:
            total += by_owner(bound(features), owner, self.layout.groups)
        return total

    @cached_property
    def _bound(self) -> list[tuple[Bound, Array]]:
        return [(density.bind(cases), cases.owner) for density, cases in self._parts]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_bound"}


def by_owner(each: Array, owner: Array, count: int) -> Array:
    """Sum (rows, cases) over the cases of each owner, which lie together."""
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    total = np.zeros((len(each), count))
    if len(starts):
        total[:, owner[starts]] = np.add.reduceat(each, starts, axis=1)
    return total
