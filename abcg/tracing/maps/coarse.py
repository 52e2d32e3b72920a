"""The maps that take many values of a draw to one value of the data."""

from typing import Any

import numpy as np
from typing_extensions import override

from abcg.graph.values import Array
from abcg.tracing.distributions.base import Support
from abcg.tracing.maps.base import ROUNDING, ROUNDINGS_IN_A_GAP, Event, Map


class Coarse(Map):
    """A map under which many values give one.

    A density needs its ``preimage``. Its ``inverse`` is any one of those values, or NaN.
    """

    makes_masses = True  # whether it takes a whole interval to one value

    @override
    def inverse(self, y: Array) -> Array:
        return y


class Fold(Coarse):
    """The absolute value."""

    makes_masses = False

    @override
    def __call__(self, x: Array) -> Array:
        return np.abs(x)

    @override
    def preimage(self, event: Event, gap: float) -> list[Event]:
        negative = event.high < -gap / ROUNDINGS_IN_A_GAP
        low = np.where(negative, np.nan, np.maximum(event.low, 0))
        high = np.maximum(event.high, 0)
        beside_zero = np.maximum(low, gap)  # a mass at zero must not count on both sides
        mirrored_low = np.where(beside_zero > high, np.nan, -high)
        mirrored = event._replace(low=mirrored_low, high=-beside_zero)
        return [event._replace(low=low, high=high), mirrored]


class Wrap(Coarse):
    """The remainder of an angle, whose values span one turn.

    Its numbers are the length of a turn, and the least value that the angle can have.
    """

    supports = ("positive", "real")
    makes_masses = False

    @override
    def __call__(self, x: Array) -> Array:
        turn, _ = self.numbers
        return np.mod(x, turn)

    @override
    def inverse(self, y: Array) -> Array:
        turn, least = self.numbers
        return least + np.mod(y - least, turn)

    @override
    def preimage(self, event: Event, gap: float) -> list[Event]:
        turn, least = self.numbers
        missed = (event.high < 0) | (event.low > turn)
        low = np.where(missed, np.nan, np.maximum(event.low, 0))
        high = np.minimum(event.high, turn)
        first = turn * np.floor(least / turn)  # the angle lies in this turn or in the next
        starts = first, first + turn
        return [event._replace(low=low + start, high=high + start) for start in starts]


class Floor(Coarse):
    """The whole number at or below. Other ways of rounding are this with shifts and scales."""

    @override
    def __call__(self, x: Array) -> Array:
        return np.floor(x)

    @override
    def preimage(self, event: Event, gap: float) -> list[Event]:
        first, last = event.whole_numbers()
        return [event.widened(np.where(first > last, np.nan, first), last + 1 - gap)]


class Truncate(Coarse):
    """Rounds toward zero, as a cast to integers does."""

    @override
    def __call__(self, x: Array) -> Array:
        return np.trunc(x)

    @override
    def preimage(self, event: Event, gap: float) -> list[Event]:
        first, last = event.whole_numbers()
        low = np.where(first > last, np.nan, first - (first <= 0) * (1 - gap))
        return [event.widened(low, last + (last >= 0) * (1 - gap))]


class Below(Coarse):
    """Tells whether a value is below its number or, if its ``option`` is true, equal to it."""

    supports: tuple[Support, ...] = ("real",)

    @override
    def __call__(self, x: Array) -> Array:
        return _is_below(x, self.numbers[0], inclusive=self.option)

    @override
    def inverse(self, y: Array) -> Array:
        return y * np.nan

    @override
    def preimage(self, event: Event, gap: float) -> list[Event]:
        first, last = event.whole_numbers()
        may_be_true = (first <= 1) & (last >= 1)
        may_be_false = (first <= 0) & (last >= 0)
        edge = _edge(self.numbers[0], gap, inclusive=self.option)
        low = np.where(may_be_true, -np.inf, np.where(may_be_false, edge, np.nan))
        return [event.widened(low, np.where(may_be_false, np.inf, edge))]


class Bins(Below):
    """Counts the thresholds that a value is not ``Below``. They are its numbers, and must rise."""

    def __init__(self, *numbers: Any, option: bool) -> None:
        super().__init__(*numbers, option=option)
        self.supports = tuple("real" for _ in numbers)

    @override
    def __call__(self, x: Array) -> Array:
        passed = [~_is_below(x, threshold, inclusive=self.option) for threshold in self.numbers]
        return np.sum(passed, axis=0)

    @override
    def preimage(self, event: Event, gap: float) -> list[Event]:
        first, last = event.whole_numbers()
        low = np.array(-np.inf)
        high = np.array(np.inf)
        for bin_below, threshold in enumerate(self.numbers):
            edge = _edge(threshold, gap, inclusive=self.option)
            low = np.where(bin_below < first, edge, low)
            high = np.where(bin_below == last, edge, high)
        holds_a_bin = (first <= last) & (first <= len(self.numbers)) & (last >= 0)
        return [event.widened(np.where(holds_a_bin, low, np.nan), high)]


class Censor(Coarse):
    """A lower limit of detection. Its numbers are the limit, and what is recorded below it.

    If its ``option`` is true, a value at the limit is replaced too.
    """

    supports = ("fixed", "fixed")

    @override
    def __call__(self, x: Array) -> Array:
        limit, recorded = self.numbers
        return np.where(_is_below(x, limit, inclusive=self.option), recorded, x)

    @override
    def inverse(self, y: Array) -> Array:
        limit, recorded = self.numbers
        just_below = limit - ROUNDING * (np.abs(limit) + ROUNDING)
        return np.where(y == recorded, just_below, y)

    @override
    def preimage(self, event: Event, gap: float) -> list[Event]:
        limit, recorded = self.numbers
        edge = _edge(limit, gap, inclusive=self.option)
        low = np.maximum(event.low, edge)
        detected = event._replace(low=np.where(low > event.high, np.nan, low))
        censored = event.widened(np.where(event.contains(recorded), -np.inf, np.nan), edge)
        return [detected, censored]


class Select(Coarse):
    """Keeps some elements of a draw. Its numbers are a mask of those, and what the rest become."""

    supports = ("fixed", "fixed")

    @override
    def __call__(self, x: Array) -> Array:
        kept, replacement = self.numbers
        return np.where(kept, x, replacement)

    @override
    def inverse(self, y: Array) -> Array:
        kept, _ = self.numbers
        return np.where(kept, y, np.nan)

    @override
    def preimage(self, event: Event, gap: float) -> list[Event]:
        # Where the draw is replaced, either every value of it gives the data or none does.
        kept, replacement = self.numbers
        low = np.where(kept, event.low, np.where(event.contains(replacement), -np.inf, np.nan))
        return [event.widened(low, np.where(kept, event.high, np.inf), np.logical_not(kept))]


def _is_below(x: Array, threshold: Any, inclusive: bool) -> Array:
    return (np.less_equal if inclusive else np.less)(x, threshold)


def _edge(threshold: Any, gap: float, inclusive: bool) -> Any:
    """The end that two intervals share, moved so that a mass on the threshold lies in one only."""
    return threshold + (gap if inclusive else -gap)
