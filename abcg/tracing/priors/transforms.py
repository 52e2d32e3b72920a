"""Maps from free coordinates to a parameter's values. Arrays are (rows, groups, components)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from abcg.graph.node import Array
from abcg.graph.support import Support
from abcg.tracing.priors.angles import Circular
from abcg.tracing.priors.tails import AT_ONE, AT_ZERO, LOG_2, Gaps

TINY = 1e-300  # what a draw that underflowed is taken to be


@dataclass(frozen=True, eq=False)
class Bounded:
    """Each component is real, unless it is ``positive`` or lies in the ``unit`` interval."""

    positive: Array
    unit: Array

    @cached_property
    def bounds(self) -> tuple[bool, bool]:
        return bool(self.positive.any()), bool(self.unit.any())

    def value(self, z: Array) -> Array:
        value = np.where(self.positive, np.exp(z), z) if self.bounds[0] else z
        return np.where(self.unit, special.expit(z), value) if self.bounds[1] else value

    def coordinates(self, value: Array) -> Array:
        z = np.where(self.positive, np.log(np.maximum(value, TINY)), value)
        return np.where(self.unit, special.logit(np.clip(value, TINY, 1 - 1e-16)), z)

    def log_jacobian(self, z: Array) -> Array | float:
        if not any(self.bounds):
            return 0.0
        slope = np.where(self.positive, z, 0)
        if self.bounds[1]:
            slope = np.where(self.unit, special.log_expit(z) + special.log_expit(-z), slope)
        return slope.sum(axis=-1)

    def gaps(self, z: Array) -> Gaps | None:
        """None unless some value lies in a tail, where its density must be continued."""
        nearest_limit = AT_ONE.limit if self.bounds[1] else AT_ZERO.limit
        if not any(self.bounds) or np.abs(z).max() < -LOG_2 * nearest_limit:
            return None
        log_gap = np.where(self.unit, special.log_expit(-np.abs(z)), np.where(self.positive, z, 0))
        gaps = Gaps(log_gap, self.unit & (z > 0))
        return gaps if gaps.depth.any() else None

    def depths(self, z: Array) -> Array:
        """How far each component's coordinate lies from zero in the direction of a bound."""
        return np.where(self.unit, np.abs(z), np.where(self.positive, np.fmax(-z, 0), 0))

    def deepened(self, z: Array, further: Array) -> Array:
        """The coordinates whose ``depths`` are greater by ``further``."""
        return z + np.where(self.unit & (z > 0), further, -further)


class Simplex:
    """Logarithms of each share over the last."""

    def value(self, z: Array) -> Array:
        return special.softmax(np.concatenate([z, np.zeros_like(z[..., :1])], axis=-1), axis=-1)

    def coordinates(self, value: Array) -> Array:
        logs = np.log(np.maximum(value, TINY))
        return logs[..., :-1] - logs[..., -1:]

    def log_jacobian(self, z: Array) -> Array:
        return self._log_shares(z).sum(axis=-1)

    def gaps(self, z: Array) -> Gaps | None:
        if np.abs(z).max() < -LOG_2 * AT_ZERO.limit / 3:  # two of them together stay short of it
            return None
        log_shares = self._log_shares(z)
        gaps = Gaps(log_shares, np.zeros(log_shares.shape, bool))
        return gaps if gaps.depth.any() else None

    def depths(self, z: Array) -> Array:
        """How far the logarithm of each share lies below that of the largest."""
        logs = np.concatenate([z, np.zeros_like(z[..., :1])], axis=-1)
        return logs.max(axis=-1, keepdims=True) - logs

    def deepened(self, z: Array, further: Array) -> Array:
        return z - further[..., :-1] + further[..., -1:]

    def _log_shares(self, z: Array) -> Array:
        return special.log_softmax(np.concatenate([z, np.zeros_like(z[..., :1])], axis=-1), axis=-1)


class Integer:
    """Each whole number owns the cell of width one around it."""

    def value(self, z: Array) -> Array:
        return np.rint(np.fmin(np.fmax(z, -1e18), 1e18)).astype(np.int64)

    def coordinates(self, value: Array) -> Array:
        return value.astype(float)

    def log_jacobian(self, z: Array) -> Array:
        return np.zeros(z.shape[:2])

    def gaps(self, z: Array) -> None:
        """Whole numbers have no tails that round."""


Transform = Bounded | Simplex | Integer | Circular


def transform_of(draws: Array, possible: Callable[[Array], bool], discrete: bool) -> Transform:
    """That which the ``draws`` suggest, unless values beyond its bounds are ``possible``."""
    if discrete:
        return Integer()
    count = draws.shape[-1]
    support = Support(draws[np.isfinite(draws).all(axis=-1)])
    if support.is_simplex:
        return Simplex()
    positive = support.non_negative
    unit = support.unit
    for i in np.flatnonzero(positive):
        own = np.arange(count) == i
        positive[i] = not possible(np.where(own, -1e-9 * draws - TINY, draws))
        unit[i] = unit[i] and not possible(np.where(own, 1 + 1e-9, draws))
    return Bounded(positive & ~unit, positive & unit)
