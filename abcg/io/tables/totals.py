"""Rows and columns that only summarise the others, such as a closing Mean and SD, or a Total.

One is known by its name and its arithmetic. Arithmetic alone can be a coincidence, so its chance
is reckoned: for each cell, the precision of the match over the spread of the cells that it sums up.
"""

import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from abcg.errors import AbcgError, AbcgWarning
from abcg.io.tables.cells import ReadLog, is_number, quoted
from abcg.io.tables.columns import Array, Column, find
from abcg.io.tables.options import ReadOptions

MOST_SUMMARIES = 8  # summaries side by side
_CERTAIN = 1e-3  # A chance below this is no coincidence.
_DOUBTFUL = 1e-2  # Below this, the user is asked about a column.
_ODD_ONE = 0.1  # enough for a row that is labelled with a word, below numbered ones

_TOTAL = r"(grand )?totals?|sum|mean|average"
_OTHER = r"avg|median|min(imum)?|max(imum)?|n|count|cv|var(iance)?|s\.?[de]\.?m?|std"
_OTHER += r"|st(an)?d?.{0,4} ?(dev|err)\w*"
_is_total, is_statistic = (
    re.compile(rf"({words})[.:]?( ?[(\[].*)?", re.IGNORECASE).fullmatch
    for words in (_TOTAL, f"{_TOTAL}|{_OTHER}")
)
_is_word = re.compile(r"\D{2,}").fullmatch

Statistic = tuple[str, float]  # its name, and the chance of a coincidence


def _count(values: Array, axis: int) -> Array:
    return np.isfinite(values).sum(axis)


_sd = partial(np.nanstd, ddof=1)
_STATISTICS: dict[str, Callable[..., Any]] = {
    "sum": np.nansum,
    "mean": np.nanmean,
    "sd": _sd,
    "population sd": np.nanstd,
    "variance": partial(np.nanvar, ddof=1),
    "standard error": lambda values, axis: _sd(values, axis) / np.sqrt(_count(values, axis)),
}
# A row of data often equals one of these, so they count only under a name.
_IF_NAMED: dict[str, Callable[..., Any]] = {
    "median": np.nanmedian,
    "min": np.nanmin,
    "max": np.nanmax,
    "count": _count,
}


def without_closing_rows(columns: list[Column], options: ReadOptions, log: ReadLog) -> list[Column]:
    """The columns without the last rows that summarise them."""
    size = len(columns[0].cells)
    labels = [next(filter(None, row)) for row in zip(*(c.cells for c in columns), strict=True)]
    tail = range(max(1, size - MOST_SUMMARIES), size)
    once = {n: not is_number(labels[n]) and labels.count(labels[n]) == 1 for n in tail}
    names = [label if once.get(n, True) else "" for n, label in enumerate(labels)]
    numeric = [column for column in columns if column.numeric]
    if not numeric:
        return columns
    values, units = (each.T for each in _numbers(numeric))
    start, chance = _closing(names, values, units, least=3)
    words = [bool(_is_word(label)) for label in labels[: start + 1]]
    odd = len(numeric) > 1 and words[-1] and not any(words[:-1])
    # In a frame, a row of numbers alone may be the centre of a design.
    bare = options.layout != "frame" and all(c.numeric or not any(c.cells[start:]) for c in columns)
    if chance > (_ODD_ONE if odd else _CERTAIN) or not (names[start] or bare):
        named = (n for n in tail if _is_total(names[n]) and all(map(is_statistic, names[n:])))
        if (start := next(named, size)) == size:
            return columns
        # Unless the table is wide its labels are data, and "Average" may be a grade.
        wide = len(numeric) > 1 and options.layout in (None, "wide") and not options.group
        known = np.flatnonzero(np.isfinite(values[start]))[:, None]
        matches = [_match(values[:, c], units[:, c], start, start, names[start]) for c in known]
        if not wide and 2 * matches.count(None) > len(matches):
            if columns[0] not in [find(name, columns, "text") for name in options.text]:
                message = (
                    f"line {columns[0].lines[start]} ({quoted(names[start])}) does not sum up the "
                    f"rows above, so it is kept. Delete it, or give --text {columns[0].flag}."
                )
                warnings.warn(message, AbcgWarning, stacklevel=2)
            return columns
    for n in range(start, size):
        label = quoted(names[n]) if names[n] else "a summary"
        log.aside.append(f"line {columns[0].lines[n]} ({label})")
    log.suspect = True
    return [column.take(range(start)) for column in columns]


def summary_columns(columns: list[Column]) -> list[Column]:
    """Those that close the table with summaries, or else one that sums up all the others."""
    if len(columns) < 3:
        return []
    values, units = _numbers(columns)
    names, places = [column.name for column in columns], list(range(len(columns)))
    telling = (np.isfinite(values).sum(axis=0) > 2).sum() > 2  # three rows of three numbers
    largest = int(np.nansum(abs(values), axis=1).argmax())
    for last in (places[-1], 0, largest, *(n for n in places if _is_total(names[n]))):
        order = [*places[:last], *places[last + 1 :], last]
        start, chance = _closing([names[n] for n in order], values[order], units[order], least=2)
        found = [columns[n] for n in order[start:]]
        if chance == 0 or (chance < _CERTAIN and telling):
            return found
        if chance < _DOUBTFUL and telling:
            raise AbcgError(
                f"{found[0]} could be a total or a mean of the others. If so, give --ignore "
                f"{' '.join(c.flag for c in found)}. If not, name the data with --columns."
            )
    return []


def _numbers(columns: list[Column]) -> tuple[Array, Array]:
    """Each cell's value and the unit of its last digit, both (columns, rows)."""
    digits = [[_decimals(literal) for literal in column.literals] for column in columns]
    return np.array([column.values for column in columns]), 0.1 ** np.array(digits)


def _decimals(literal: str) -> float:
    if literal == "nan":
        return np.nan
    return 15 if "e" in literal.lower() else len(literal.partition(".")[2])


def _closing(names: Sequence[str], values: Array, units: Array, least: int) -> tuple[int, float]:
    """Where the summaries start on the first axis, and the chance that they are none."""
    # In a table of statistics, such as a mean and an sd for each group, those are the data.
    most = 1 if is_statistic(names[0]) else MOST_SUMMARIES
    for start in range(max(1, len(names) - most), len(names)):
        named, first = (
            is_statistic(names[start]),
            _match(values, units, start, start, names[start]),
        )
        if named and first and all(names[start:]):
            return start, 0
        if start < least or not (first and (named or first[0] in ("sum", "mean"))):
            continue
        found = [_match(values, units, start, n, names[n]) for n in range(start, len(names))]
        if len(chances := dict(filter(None, found))) == len(found):
            return start, max(float(np.prod(list(chances.values()))), 1e-300)
    return len(names), 1


def _match(values: Array, units: Array, start: int, item: int, label: str) -> Statistic | None:
    """The statistic of `values[:start]` that `values[item]` is, to rounding, and its chance."""
    known = np.isfinite(values[item]) & np.isfinite(values[:start]).any(axis=0)
    if start < 2 or not known.any():
        return None
    parts, given = values[:start, known], values[item, known]
    statistics = _STATISTICS | (_IF_NAMED if is_statistic(label) else {})
    with warnings.catch_warnings(action="ignore"):  # about the sd of one value
        unit = np.fmin(units[item, known], np.nanmin(units[:start, known], axis=0))
        unit = np.fmax(unit, 1e-9 * abs(given))
        for name in ("sum", "mean") if _is_total(label) else statistics:
            error = abs(statistics[name](parts, axis=0) - given)
            # The parts may have been rounded after they were summed, unless they are whole.
            slack = (1 + (unit < 1) * (start if name == "sum" else 1)) * unit / 2
            if (error <= 1.001 * slack).all():
                # A normal density at its centre is one over 2.5 sds.
                span = 2.5 * np.nanstd(parts, axis=0)
                if name == "sum":
                    span = np.fmax(span, abs(given - np.nanmean(parts, axis=0)))
                return name, float(np.prod(np.fmin(1, np.fmax(unit, 2 * error.max()) / span)))
    return None
