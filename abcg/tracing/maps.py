"""The maps that may lie between a draw and the data, each with its inverse or its preimage."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from abcg.graph.node import Array
from abcg.tracing.distributions import Parametric, Support, nonnegative

ROUNDING = 1e-9  # what arithmetic may add to a whole number, or to a limit


class Event(NamedTuple):
    """For each element an interval, with NaN ends if it is empty.

    Where it is an ``atom`` it has a probability. Elsewhere it is a point, and has a density.
    """

    low: Array
    high: Array
    atom: Array
    log_jacobian: Array


class Map(Parametric):
    """Monotone, unless it is ``Coarse``."""

    image = (-np.inf, np.inf)

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError

    def inverse(self, y: Array) -> Array:
        raise NotImplementedError

    def log_slope(self, x: Array) -> Array | float:
        return 0.0

    def preimage(self, event: Event, gap: float) -> list[Event]:
        """``gap`` is how far inside an open end to stay, where that end has a mass."""
        bottom, top = self.image
        missed = (event.high < bottom - gap / 100) | (event.low > top)
        a = self.inverse(np.where(missed, np.nan, np.maximum(event.low, bottom)))
        b = self.inverse(np.minimum(np.maximum(event.high, bottom), top))
        log_jacobian = event.log_jacobian - self.log_slope(a)
        return [Event(np.minimum(a, b), np.maximum(a, b), event.atom, log_jacobian)]


class Shift(Map):
    supports = ("real",)

    def __call__(self, x: Array) -> Array:
        return x + self.numbers[0]

    def inverse(self, y: Array) -> Array:
        return y - self.numbers[0]


class Rescale(Map):
    supports = ("real",)

    def __call__(self, x: Array) -> Array:
        return x * self.numbers[0]

    def inverse(self, y: Array) -> Array:
        return y / self.numbers[0]

    def log_slope(self, x: Array) -> Array:
        return np.log(np.abs(self.numbers[0], dtype=float))


class LocationScale(Map):
    """A distribution's own location and scale, of which a negative scale is invalid."""

    supports = ("real", "positive")

    def __call__(self, x: Array) -> Array:
        return self.numbers[0] + nonnegative(self.numbers[1]) * x

    def inverse(self, y: Array) -> Array:
        return (y - self.numbers[0]) / nonnegative(self.numbers[1])

    def log_slope(self, x: Array) -> Array:
        return np.log(self.numbers[1])


class Power(Map):
    """Of a number that is not negative."""

    supports, image = ("real",), (0, np.inf)

    def __call__(self, x: Array) -> Array:
        return np.float_power(nonnegative(x), self.numbers[0])

    def inverse(self, y: Array) -> Array:
        return np.float_power(nonnegative(y), np.divide(1, self.numbers[0]))

    def log_slope(self, x: Array) -> Array:
        return np.log(np.abs(self.numbers[0])) + special.xlogy(self.numbers[0] - 1, x)


class Exp(Map):
    image = (0, np.inf)

    def __call__(self, x: Array) -> Array:
        return np.exp(x)

    def inverse(self, y: Array) -> Array:
        return np.log(y)

    def log_slope(self, x: Array) -> Array:
        return x


class Expit(Map):
    image = (0, 1)

    def __call__(self, x: Array) -> Array:
        return special.expit(x)

    def inverse(self, y: Array) -> Array:
        return special.logit(y)

    def log_slope(self, x: Array) -> Array:
        return special.log_expit(x) + special.log_expit(-x)


class Probit(Map):
    def __call__(self, x: Array) -> Array:
        return special.ndtri(x)

    def inverse(self, y: Array) -> Array:
        return special.ndtr(y)

    def log_slope(self, x: Array) -> Array:
        return 0.5 * (special.ndtri(x) ** 2 + np.log(2 * np.pi))


class Sinh(Map):
    def __call__(self, x: Array) -> Array:
        return np.sinh(x)

    def inverse(self, y: Array) -> Array:
        return np.arcsinh(y)

    def log_slope(self, x: Array) -> Array:
        return np.logaddexp(x, -x) - np.log(2)


class Inverse(Map):
    """Of the map whose class is its ``option``."""

    def __init__(self, option: type[Map]) -> None:
        super().__init__(option=option)
        self.of = option()
        self.image = (0, 1) if option is Probit else Map.image

    def __call__(self, x: Array) -> Array:
        return self.of.inverse(x)

    def inverse(self, y: Array) -> Array:
        return self.of(y)

    def log_slope(self, x: Array) -> Array | float:
        return -self.of.log_slope(self.of.inverse(x))


class Cast(Map):
    """To the type that is its ``option``, which must hold every value."""

    def __call__(self, x: Array) -> Array:
        return np.asarray(x).astype(self.option)

    def inverse(self, y: Array) -> Array:
        return y


class CumulativeSum(Map):
    elementwise = False

    def __call__(self, x: Array) -> Array:
        return np.cumsum(x, axis=-1)

    def inverse(self, y: Array) -> Array:
        return np.diff(y, axis=-1, prepend=0)


class Linear(Map):
    """A vector times a square matrix."""

    elementwise = False

    def __call__(self, x: Array) -> Array:
        return x @ self.numbers[0]

    def inverse(self, y: Array) -> Array:
        return y @ np.linalg.inv(self.numbers[0])

    def log_slope(self, x: Array) -> Array:
        return np.linalg.slogdet(self.numbers[0])[1] / x.shape[-1]


class Total(Map):
    """The sum of some gammas, which is only of use to divide them by."""

    elementwise = False

    def __call__(self, x: Array) -> Array:
        return x.sum(axis=-1, keepdims=True)

    def inverse(self, y: Array) -> Array:
        return y * np.nan


class Shares(Map):
    """Gammas over their sum. The distribution before this map is already the Dirichlet."""

    elementwise = False

    def __call__(self, x: Array) -> Array:
        return x / x.sum(axis=-1, keepdims=True)

    def inverse(self, y: Array) -> Array:
        return y


class Coarse(Map):
    """Many values give one. Its ``inverse`` is any one of them."""

    def inverse(self, y: Array) -> Array:
        return y


class Fold(Coarse):
    def __call__(self, x: Array) -> Array:
        return np.abs(x)

    def preimage(self, event: Event, gap: float) -> list[Event]:
        low = np.where(event.high < -gap / 100, np.nan, np.maximum(event.low, 0))
        high, beside_zero = np.maximum(event.high, 0), np.maximum(low, gap)
        mirrored = event._replace(
            low=np.where(beside_zero > high, np.nan, -high), high=-beside_zero
        )
        return [event._replace(low=low, high=high), mirrored]


class Wrap(Coarse):
    """The remainder of an angle, whose values span one turn.

    Its numbers are the length of a turn, and the least value that the angle can have.
    """

    supports = ("positive", "real")

    def __call__(self, x: Array) -> Array:
        return np.mod(x, self.numbers[0])

    def inverse(self, y: Array) -> Array:
        turn, least = self.numbers
        return least + np.mod(y - least, turn)

    def preimage(self, event: Event, gap: float) -> list[Event]:
        turn, least = self.numbers
        missed = (event.high < 0) | (event.low > turn)
        low = np.where(missed, np.nan, np.maximum(event.low, 0))
        high = np.minimum(event.high, turn)
        first = turn * np.floor(least / turn)
        return [event._replace(low=low + at, high=high + at) for at in (first, first + turn)]


class Floor(Coarse):
    """The whole number at or below. Other ways of rounding are this with shifts and scales."""

    def __call__(self, x: Array) -> Array:
        return np.floor(x)

    def preimage(self, event: Event, gap: float) -> list[Event]:
        low, high = whole_numbers(event)
        return [_atom(event, np.where(low > high, np.nan, low), high + 1 - gap, True)]


class Truncate(Coarse):
    """Toward zero, as a cast to integers does."""

    def __call__(self, x: Array) -> Array:
        return np.trunc(x)

    def preimage(self, event: Event, gap: float) -> list[Event]:
        low, high = whole_numbers(event)
        low = np.where(low > high, np.nan, low - (low <= 0) * (1 - gap))
        return [_atom(event, low, high + (high >= 0) * (1 - gap), True)]


class Below(Coarse):
    """Whether a value is below a threshold or, if its ``option`` is true, equal to it."""

    supports: tuple[Support, ...] = ("real",)

    def __call__(self, x: Array) -> Array:
        return (np.less_equal if self.option else np.less)(x, self.numbers[0])

    def inverse(self, y: Array) -> Array:
        return y * np.nan

    def preimage(self, event: Event, gap: float) -> list[Event]:
        first, last = whole_numbers(event)
        yes, no = (first <= 1) & (last >= 1), (first <= 0) & (last >= 0)
        edge = self.numbers[0] + (gap if self.option else -gap)
        low = np.where(yes, -np.inf, np.where(no, edge, np.nan))
        return [_atom(event, low, np.where(no, np.inf, edge), True)]


class Bins(Below):
    """How many of its numbers, which must rise, a value is not ``Below``."""

    def __init__(self, *numbers: Any, option: bool) -> None:
        super().__init__(*numbers, option=option)
        self.supports = tuple("real" for _ in numbers)

    def __call__(self, x: Array) -> Array:
        return np.sum([~Below(edge, option=self.option)(x) for edge in self.numbers], axis=0)

    def preimage(self, event: Event, gap: float) -> list[Event]:
        first, last = whole_numbers(event)
        low, high = np.array(-np.inf), np.array(np.inf)
        for count, number in enumerate(self.numbers):
            edge = number + (gap if self.option else -gap)
            low, high = np.where(count < first, edge, low), np.where(count == last, edge, high)
        some = (first <= last) & (first <= len(self.numbers)) & (last >= 0)
        return [_atom(event, np.where(some, low, np.nan), high, True)]


class Censor(Coarse):
    """Its numbers are a limit, and what is recorded in place of a value below that.

    If its ``option`` is true, a value at the limit is replaced too.
    """

    supports = ("fixed", "fixed")

    def __call__(self, x: Array) -> Array:
        limit, recorded = self.numbers
        return np.where(Below(limit, option=self.option)(x), recorded, x)

    def inverse(self, y: Array) -> Array:
        """For a censored value, one just below the limit."""
        limit, recorded = self.numbers
        return np.where(y == recorded, limit - ROUNDING * (np.abs(limit) + ROUNDING), y)

    def preimage(self, event: Event, gap: float) -> list[Event]:
        limit, recorded = self.numbers
        edge, censored = limit + (gap if self.option else -gap), _holds(event, recorded)
        low = np.maximum(event.low, edge)
        kept = np.where(low > event.high, np.nan, low)
        lost = _atom(event, np.where(censored, -np.inf, np.nan), edge, True)
        return [event._replace(low=kept), lost]


class Select(Coarse):
    """Its numbers are where the draw is used, and what stands in the other places."""

    supports = ("fixed", "fixed")

    def __call__(self, x: Array) -> Array:
        return np.where(self.numbers[0], x, self.numbers[1])

    def inverse(self, y: Array) -> Array:
        return np.where(self.numbers[0], y, np.nan)

    def preimage(self, event: Event, gap: float) -> list[Event]:
        used, other = self.numbers
        low = np.where(used, event.low, np.where(_holds(event, other), -np.inf, np.nan))
        return [_atom(event, low, np.where(used, event.high, np.inf), np.logical_not(used))]


def forward(maps: Iterable[Map], x: Array) -> Array:
    for map_ in maps:
        x = map_(x)
    return x


def whole_numbers(event: Event) -> tuple[Array, Array]:
    """The first and the last in each interval."""
    slack = ROUNDING + 1e-14 * np.minimum(np.minimum(abs(event.low), abs(event.high)), 1e13)
    return np.ceil(event.low - slack), np.floor(event.high + slack)


def _holds(event: Event, value: Array) -> Array:
    slack = ROUNDING * np.minimum(np.abs(value, dtype=float), 1e300)
    return (event.low - slack <= value) & (value <= event.high + slack)


def _atom(event: Event, low: Array, high: Array, where: Array | bool) -> Event:
    return Event(low, high, event.atom | where, event.log_jacobian)
