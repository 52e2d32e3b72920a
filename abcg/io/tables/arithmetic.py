"""Whether some rows or columns are statistics of the others, and the chance that they only seem so.

The chance of a coincidence is, for each cell, the precision of the match over the spread of the
cells that it sums up. Rows and columns are treated alike, as the *items* of a table.
"""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from abcg.io.tables.store import Array, Indices

MOST_SUMMARIES = 8  # rows or columns that may close a table, side by side


@dataclass(frozen=True)
class RoundingRules:
    """How nearly a written statistic must equal the computed one, and how likely that is."""

    relative_precision: float = 1e-9  # no cell is held to more digits than this
    sum_errors: float = 4  # the roundings of n parts add up to this times sqrt(n), at most
    margin: float = 1.001  # so that an error of exactly half a unit passes in floating point
    sds_in_span: float = 2.5  # a normal density at its centre is 1 / (2.5 sd)
    least_chance: float = 1e-300  # a chance of 0 is kept for summaries that are named as such


_ROUNDING = RoundingRules()

_TOTAL = r"(grand )?totals?|sum|mean|average"
_OTHER = r"avg|median|min(imum)?|max(imum)?|n|count|cv|var(iance)?|s\.?[de]\.?m?|std"
_SPREAD = r"st(an)?d?.{0,4} ?(dev|err)\w*"
_ENDING = r"[.:]?( ?[(\[].*)?"  # as in "Total (kg)"
is_total = re.compile(f"({_TOTAL}){_ENDING}", re.IGNORECASE).fullmatch
is_statistic = re.compile(f"({_TOTAL}|{_OTHER}|{_SPREAD}){_ENDING}", re.IGNORECASE).fullmatch


def _count(values: Array, axis: int) -> Array:
    return np.isfinite(values).sum(axis)


def _standard_error(values: Array, axis: int) -> Array:
    return np.nanstd(values, axis, ddof=1) / np.sqrt(_count(values, axis))


_STATISTICS: dict[str, Callable[..., Any]] = {
    "sum": np.nansum,
    "mean": np.nanmean,
    "sd": partial(np.nanstd, ddof=1),
    "population sd": np.nanstd,
    "variance": partial(np.nanvar, ddof=1),
    "standard error": _standard_error,
    "median": np.nanmedian,
    "min": np.nanmin,
    "max": np.nanmax,
    "count": _count,
}
_TOTALS = ("sum", "mean")
# A row of data often equals one of these, so they count only under a name.
_ONLY_IF_NAMED = ("median", "min", "max", "count")


class StatisticMatch(NamedTuple):
    """The statistic that a row or column equals, and the chance of that by coincidence."""

    statistic: str
    chance: float


@dataclass(frozen=True)
class TableItems:
    """The rows of a table, or its columns, along the first axis of each array."""

    values: Array  # NaN where a cell holds no number
    decimals: Indices  # the digits after each number's decimal mark
    names: Mapping[int, str]  # at least of the first item and the last MOST_SUMMARIES

    def closing_summaries(self, fewest_parts: int) -> tuple[int, float]:
        """Find the first of the summaries that close the table, and the chance of a coincidence.

        The chance is 0 if their names confirm the arithmetic. Without such names, they must
        follow at least `fewest_parts` items. If there are none, the result is (the size, 1).
        """
        size = len(self.values)
        # In a table of statistics, such as a mean and an sd for each group, those are the data.
        most = 1 if is_statistic(self.names[0]) else MOST_SUMMARIES
        for start in range(max(1, size - most), size):
            named = is_statistic(self.names[start])
            if not self._first_match(start, start, self._candidates(start) if named else _TOTALS):
                continue
            closing = range(start, size)
            if named and all(self.names[item] for item in closing):
                return start, 0
            if start < fewest_parts:
                continue
            matches = [self.match(start, item) for item in closing]
            chances = dict(filter(None, matches))
            if len(chances) == len(matches):  # Each is a statistic, and no two are the same one.
                return start, max(float(np.prod(list(chances.values()))), _ROUNDING.least_chance)
        return size, 1

    def match(self, parts: int, item: int) -> StatisticMatch | None:
        """The statistic of the first `parts` items that an item is, to rounding."""
        return self._first_match(parts, item, self._candidates(item))

    def _candidates(self, item: int) -> Iterable[str]:
        """The statistics that an item may be, going by its name."""
        name = self.names[item]
        if is_total(name):
            return _TOTALS
        if is_statistic(name):
            return _STATISTICS
        return [statistic for statistic in _STATISTICS if statistic not in _ONLY_IF_NAMED]

    def _first_match(
        self, parts: int, item: int, statistics: Iterable[str]
    ) -> StatisticMatch | None:
        """The first of some `statistics` of the first `parts` items that an item equals."""
        known = np.isfinite(self.values[item]) & np.isfinite(self.values[:parts]).any(axis=0)
        cells = np.flatnonzero(known)
        if parts < 2 or not cells.size:
            return None
        with warnings.catch_warnings(action="ignore"):  # about the sd of one value
            for statistic in statistics:
                # One cell refutes nearly every candidate, at a small part of the cost.
                if not self._compare(statistic, parts, item, cells[:1]):
                    continue
                if match := self._compare(statistic, parts, item, cells):
                    return match
        return None

    def _compare(
        self, statistic: str, parts: int, item: int, cells: Indices
    ) -> StatisticMatch | None:
        """The match, if an item equals one statistic of the parts in all of these cells."""
        values = self.values[:parts, cells]
        given = self.values[item, cells]
        decimals = np.maximum(self.decimals[item, cells], self.decimals[:parts, cells].max(axis=0))
        unit = np.fmax(0.1**decimals, _ROUNDING.relative_precision * abs(given))
        error = abs(_STATISTICS[statistic](values, axis=0) - given)
        # The parts may have been rounded after they were summed, unless they are whole.
        # The errors of many parts mostly cancel.
        roundings = min(parts, _ROUNDING.sum_errors * parts**0.5) if statistic == "sum" else 1
        slack = np.where(unit < 1, 1 + roundings, 1) * unit / 2
        if not (error <= _ROUNDING.margin * slack).all():
            return None
        span = _ROUNDING.sds_in_span * np.nanstd(values, axis=0)
        if statistic == "sum":
            span = np.fmax(span, abs(given - np.nanmean(values, axis=0)))
        chances = np.fmin(1, np.fmax(unit, 2 * error.max()) / span)
        return StatisticMatch(statistic, float(np.prod(chances)))
