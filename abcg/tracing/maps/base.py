"""What every map offers, and the intervals that are carried back through maps."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.tracing.distributions.base import Parametric

ROUNDING = 1e-9  # what arithmetic may add to a whole number, or to a limit
RELATIVE_ROUNDING = 1e-14  # what it may add to a large number, as a share of that
LARGEST_ROUNDED = 1e13  # a larger one is allowed no more than this is, which is a tenth
GAP = 1e-7  # sets an open end of an interval apart from a mass that lies on it
ROUNDINGS_IN_A_GAP = 100  # so that rounding cannot close one


class Event(NamedTuple):
    """For each element of a draw, the closed interval of values that lead to the data.

    It starts as the observed point. A coarse map may widen it to an ``atom``, which has a
    probability. Otherwise it stays a point, which has a density. An empty one has a NaN end.
    """

    low: Array
    high: Array
    atom: Array
    log_jacobian: Array  # of the inverses that it has come back through; only a point needs it

    @classmethod
    def at(cls, y: Array) -> "Event":
        """The event that the data are ``y``."""
        return cls(y, y, np.zeros(np.shape(y), bool), np.zeros(()))

    def whole_numbers(self) -> tuple[Array, Array]:
        """The first and the last whole number in each interval. If it has none, first > last."""
        size = np.minimum(np.minimum(abs(self.low), abs(self.high)), LARGEST_ROUNDED)
        slack = ROUNDING + RELATIVE_ROUNDING * size
        return np.ceil(self.low - slack), np.floor(self.high + slack)

    def contains(self, value: Array) -> Array:
        """Where the interval holds this value, to within rounding."""
        slack = ROUNDING * np.minimum(np.abs(value, dtype=float), 1e300)  # finite, even at infinity
        return (self.low - slack <= value) & (value <= self.high + slack)

    def widened(self, low: Array, high: Array, where: Array | bool = True) -> "Event":
        """The event with these ends, which is an atom ``where`` a map has widened it."""
        return Event(low, high, self.atom | where, self.log_jacobian)


class Map(Parametric):
    """A function y = g(x) that is applied to a draw. It is monotone, unless it is ``Coarse``."""

    image = (-np.inf, np.inf)  # the least and the greatest y

    @property
    def kind(self) -> object:
        """What stands for it in the path of a draw, which is the same in every call."""
        return type(self)

    def __call__(self, x: Array) -> Array:
        """Apply the map."""
        raise NotImplementedError

    def inverse(self, y: Array) -> Array:
        """The x that gives ``y``."""
        raise NotImplementedError

    def log_slope(self, x: Array) -> Array | float:
        """The logarithm of |g′(x)|."""
        return 0.0

    def preimage(self, event: Event, gap: float) -> list[Event]:
        """The disjoint intervals of x that lead to this interval of y.

        Intervals are closed, so an open end is moved inward by the ``gap``. That is ``GAP`` if x
        has masses, one of which might lie on the end, and otherwise zero.
        """
        bottom, top = self.image
        missed = (event.high < bottom - gap / ROUNDINGS_IN_A_GAP) | (event.low > top)
        from_low = self.inverse(np.where(missed, np.nan, np.maximum(event.low, bottom)))
        from_high = self.inverse(np.minimum(np.maximum(event.high, bottom), top))
        low = np.minimum(from_low, from_high)
        high = np.maximum(from_low, from_high)
        return [Event(low, high, event.atom, event.log_jacobian - self.log_slope(from_low))]


Maps = tuple[Map, ...]  # in the order in which they are applied


def forward(maps: Iterable[Map], x: Array) -> Array:
    """Apply the maps in turn."""
    for map_ in maps:
        x = map_(x)
    return x
