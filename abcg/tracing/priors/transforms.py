"""Maps from free coordinates z to a parameter's values. Arrays are (rows, groups, components)."""

from collections.abc import Callable

import numpy as np
from scipy import special
from typing_extensions import override

from abcg.graph.support import Support
from abcg.graph.values import Array
from abcg.tracing.priors.tails import AT_ONE, AT_ZERO, LOG_2, Gaps

TINY = 1e-300  # what a draw that underflowed is taken to be
NEARLY_ONE = 1 - 1e-16  # and one that rounded to one
JUST_BEYOND = 1e-9  # how far outside a bound the density is asked whether it is really there
LARGEST_WHOLE = 1e18  # a round number that an integer of 64 bits still holds


class Transform:
    """A fixed map from free coordinates onto the support of a parameter."""

    def value(self, z: Array) -> Array:
        """The values at these coordinates."""
        raise NotImplementedError

    def coordinates(self, value: Array) -> Array:
        """The coordinates of these values."""
        raise NotImplementedError

    def log_jacobian(self, z: Array) -> Array | float:
        """What turns the log density of the values into that of the coordinates: (rows, groups)."""
        raise NotImplementedError

    def gaps(self, z: Array) -> Gaps | None:
        """How near the values are to their bounds, or None unless one is too near for a density."""
        return None


class Bounded(Transform):
    """Logarithms of the ``positive`` components, and logits of those in the ``unit`` interval.

    Both are masks. Any other component is its own coordinate.
    """

    def __init__(self, positive: Array, unit: Array) -> None:
        self.positive = positive
        self.unit = unit
        # Most parameters have one kind of component or none, and these save work in each step.
        self.any_positive = bool(positive.any())
        self.any_unit = bool(unit.any())
        self.any_bound = self.any_positive or self.any_unit

    @classmethod
    def identity(cls, width: int) -> "Bounded":
        """The transform of so many components with no bounds."""
        return cls(np.zeros(width, bool), np.zeros(width, bool))

    @override
    def value(self, z: Array) -> Array:
        value = np.where(self.positive, np.exp(z), z) if self.any_positive else z
        return np.where(self.unit, special.expit(z), value) if self.any_unit else value

    @override
    def coordinates(self, value: Array) -> Array:
        z = np.where(self.positive, np.log(np.maximum(value, TINY)), value)
        return np.where(self.unit, special.logit(np.clip(value, TINY, NEARLY_ONE)), z)

    @override
    def log_jacobian(self, z: Array) -> Array | float:
        if not self.any_bound:
            return 0.0
        log_slope = np.where(self.positive, z, 0)
        if self.any_unit:
            log_slope = np.where(self.unit, special.log_expit(z) + special.log_expit(-z), log_slope)
        return log_slope.sum(axis=-1)

    @override
    def gaps(self, z: Array) -> Gaps | None:
        nearest_limit = AT_ONE.limit if self.any_unit else AT_ZERO.limit
        if not self.any_bound or np.abs(z).max() < -LOG_2 * nearest_limit:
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


class Simplex(Transform):
    """Shares of a whole, whose coordinates are the logarithms of each over the last."""

    @override
    def value(self, z: Array) -> Array:
        return special.softmax(_with_the_last(z), axis=-1)

    @override
    def coordinates(self, value: Array) -> Array:
        logs = np.log(np.maximum(value, TINY))
        return logs[..., :-1] - logs[..., -1:]

    @override
    def log_jacobian(self, z: Array) -> Array:
        return special.log_softmax(_with_the_last(z), axis=-1).sum(axis=-1)

    @override
    def gaps(self, z: Array) -> Gaps | None:
        if np.abs(z).max() < -LOG_2 * AT_ZERO.limit / 3:  # two of them together stay short of it
            return None
        log_shares = special.log_softmax(_with_the_last(z), axis=-1)
        gaps = Gaps(log_shares, np.zeros(log_shares.shape, bool))
        return gaps if gaps.depth.any() else None

    def depths(self, z: Array) -> Array:
        """How far the logarithm of each share lies below that of the largest."""
        logs = _with_the_last(z)
        return logs.max(axis=-1, keepdims=True) - logs

    def deepened(self, z: Array, further: Array) -> Array:
        """The coordinates whose ``depths`` are greater by ``further``."""
        return z - further[..., :-1] + further[..., -1:]


class Integer(Transform):
    """Whole numbers, each of which has the cell of width one around it for its coordinates."""

    @override
    def value(self, z: Array) -> Array:
        return np.rint(np.fmin(np.fmax(z, -LARGEST_WHOLE), LARGEST_WHOLE)).astype(np.int64)

    @override
    def coordinates(self, value: Array) -> Array:
        return value.astype(float)

    @override
    def log_jacobian(self, z: Array) -> Array:
        return np.zeros(z.shape[:2])


def transform_of(draws: Array, is_possible: Callable[[Array], bool], discrete: bool) -> Transform:
    """The transform that a parameter's draws suggest.

    They only hint at a bound. It is kept unless a value just beyond it ``is_possible``.
    """
    if discrete:
        return Integer()
    support = Support(draws[np.isfinite(draws).all(axis=-1)])
    if support.is_simplex:
        return Simplex()
    positive = support.non_negative
    unit = support.unit
    for component in np.flatnonzero(positive):
        moved = np.arange(draws.shape[-1]) == component
        positive[component] = not is_possible(np.where(moved, -JUST_BEYOND * draws - TINY, draws))
        if unit[component]:
            unit[component] = not is_possible(np.where(moved, 1 + JUST_BEYOND, draws))
    return Bounded(positive & ~unit, positive & unit)


def _with_the_last(z: Array) -> Array:
    """The coordinates of shares, followed by the zero of the last share."""
    return np.concatenate([z, np.zeros_like(z[..., :1])], axis=-1)
