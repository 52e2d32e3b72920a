"""The times that a series skips.

A series skips a time if its steps are even, but for some that are a whole number of the others.
Many series are uneven by design, and skip nothing:

    0 1 2 4 8         the steps widen, and never narrow again
    1 2 3 8 9 10 15   the long steps come round regularly
    0 1 2 24 25 26    more would be absent than is there
    working days      no date is on a weekend, and the holidays are not known
"""

import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from itertools import accumulate, pairwise

import numpy as np

from abcg.io.tables.columns import Column
from abcg.io.tables.store import Array, Indices


@dataclass(frozen=True)
class Evenness:
    """What a series must show for a long step to be a gap."""

    fewest_times: int = 4
    slack: float = 0.15  # the share by which a step may be off, as a month's length is
    settled_steps: int = 6  # after so many even ones, a closing step of two is no design


_EVEN = Evenness()
_is_compact_date = re.compile(r"(19|20)\d\d(\d\d){1,2}").fullmatch  # as 20240131 or 202401
# The forms that pandas does not guess.
_UNGUESSED_FORMS = (
    *(mark.join(order) for mark in "/.-" for order in (("%d", "%m", "%y"), ("%m", "%d", "%y"))),
    *("%d-%b-%y", "%b-%y", "%b %y", "%Y%m", "%H:%M", "%H:%M:%S"),
    "%Y-%m-%d",  # of a distant century
)
_WEEK = 7  # days
_SECONDS_IN_A_DAY = 86_400


class Timeline:
    """A column of times, as numbers. Dates count days, and what cannot be read is NaN."""

    def __init__(self, column: Column) -> None:
        self._has_dates = bool(column.words.any() or _is_compact_date(column.cell(0)))
        self._times = _days(column) if self._has_dates else column.values

    def skipped(self, rows: Indices, sizes: Iterable[int]) -> Indices:
        """How many times are skipped after each row but the last, in series of these sizes.

        Among many uneven series, a few would look even by chance. So most must be even.
        """
        times = self._times[rows]
        skipped = np.zeros(len(rows) - 1, int)
        even_less_uneven = 0
        for start, end in pairwise(accumulate(sizes, initial=0)):
            if end - start < _EVEN.fewest_times:
                continue
            series = times[start:end]
            found = _skipped_in(np.diff(series).tobytes())
            if found is None or (self._has_dates and found.any() and _are_working_days(series)):
                even_less_uneven -= 1
            else:
                even_less_uneven += 1
                skipped[start : end - 1] = found
        return skipped if even_less_uneven >= 0 else np.zeros_like(skipped)


@lru_cache(maxsize=64)  # groups often share their times
def _skipped_in(step_bytes: bytes) -> Indices | None:
    """How many times each of a series' steps passes over, or None if it is uneven by design."""
    steps = np.frombuffer(step_bytes)
    if not ((steps > 0).all() or (steps < 0).all()):
        return None
    steps = np.abs(steps)
    median = np.sort(steps)[(len(steps) - 1) // 2]
    multiples = steps / steps[np.abs(steps - median) <= _EVEN.slack * median].mean()
    whole = np.round(multiples)
    is_on_a_grid = (np.abs(multiples - whole) <= _EVEN.slack * np.sqrt(whole)).all()
    is_mostly_there = (whole - 1).sum() <= len(steps)
    if not (is_on_a_grid and is_mostly_there):
        return None
    skipped = whole.astype(int) - 1
    return None if skipped.any() and (_widens(skipped) or _recurs(skipped)) else skipped


def _widens(skipped: Indices) -> bool:
    """Whether the steps never narrow, as those of a design that thins out do not."""
    lacks_last_but_one = skipped.sum() == 1 and len(skipped) > _EVEN.settled_steps
    return bool((np.diff(skipped) >= 0).all()) and not lacks_last_but_one


def _recurs(skipped: Indices) -> bool:
    """Whether all long steps are alike, and come at one interval from the start to the end."""
    places = np.flatnonzero(skipped)
    if len(places) < 2:
        return False
    period = places[1] - places[0]
    # Any two gaps have an interval between them, so two count only if they make equal thirds.
    has_pattern = len(places) > 2 or len(skipped) + 1 == 3 * period
    return bool(has_pattern) and np.array_equal(skipped[period:], skipped[:-period])


def _are_working_days(days: Array) -> bool:
    """Whether daily dates pass over a weekend, and none of them is on one."""
    dates = np.floor(days).astype(int).astype("datetime64[D]")
    calendar = np.arange(dates.min(), dates.max())
    is_daily = np.abs(np.diff(days)).min() < _WEEK - 1
    return bool(is_daily and np.is_busday(dates).all() and not np.is_busday(calendar).all())


def _days(column: Column) -> Array:
    """Dates as days since 1970. Of two readings, as 1/2/2024 has, the more even one is taken."""
    from pandas.tseries.api import guess_datetime_format  # It is slow to import.

    texts = column.filled_labels
    with warnings.catch_warnings(action="ignore"):  # that a date has the other order
        guesses = [guess_datetime_format(texts[0], dayfirst=first) for first in (False, True)]
    readings = []
    for form in dict.fromkeys(filter(None, [*guesses, *_UNGUESSED_FORMS])):
        if math.isnan(_day(texts[0], form)):
            continue
        days = np.array([_day(label, form) for label in column.labels])
        if np.count_nonzero(~np.isnan(days)) == len(texts):
            readings.append(days)
    if not readings:
        return np.full(column.size, np.nan)
    return min(readings, key=_span_in_steps)[column.codes]


def _day(text: str, form: str) -> float:
    """A date as days since 1970, or NaN. Before version 3, pandas reads no year before 1677."""
    try:
        date = datetime.strptime(text, form)
    except ValueError:
        return math.nan
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp() / _SECONDS_IN_A_DAY


def _span_in_steps(days: Array) -> float:
    steps = np.diff(np.unique(days[~np.isnan(days)]))
    return float(steps.sum() / steps.min()) if steps.size else 0.0
