"""Rows and columns that only summarise the others, such as a closing Mean and SD, or a Total.

One is known by its name, and by its arithmetic where that is unlikely to be a coincidence.
"""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from abcg.errors import AbcgError, AbcgWarning
from abcg.io.tables.arithmetic import MOST_SUMMARIES, TableItems, is_statistic, is_total
from abcg.io.tables.cells import is_number, quoted
from abcg.io.tables.columns import Column, find
from abcg.io.tables.log import ReadLog
from abcg.io.tables.options import ReadOptions
from abcg.io.tables.store import Array, Indices


@dataclass(frozen=True)
class SummaryEvidence:
    """What it takes to call a row or column a summary by its arithmetic alone.

    A chance is that of so close a match by coincidence.
    """

    certain: float = 1e-3  # below this chance, it is set aside
    doubtful: float = 1e-2  # below this, the user is asked about a column
    with_word_label: float = 0.1  # enough for a row labelled with a word, below numbered ones
    rows_above: int = 3  # the fewest rows that a closing row may summarise
    columns_beside: int = 2  # the fewest columns that a column may summarise
    rows_across: int = 3  # the fewest rows in which a column must match


_EVIDENCE = SummaryEvidence()
_MOST_DECIMALS = 15  # that a float holds

_is_word = re.compile(r"\D{2,}").fullmatch


def without_closing_rows(columns: list[Column], options: ReadOptions, log: ReadLog) -> list[Column]:
    """The columns without the last rows that summarise them."""
    numeric = [column for column in columns if column.is_numeric]
    if not numeric:
        return columns
    labels = _leading_cells(columns)
    values, decimals = _numbers(numeric)
    rows = TableItems(values.T, decimals.T, _names_of_rows(labels))
    start = _start_by_arithmetic(rows, columns, labels, options)
    if start is None:
        start = _start_by_name(rows, columns, options)
    if start is None:
        rows, start = _start_by_later_name(rows, columns)
    if start is None:
        return columns
    for row in range(start, labels.size):
        name = quoted(rows.names[row]) if rows.names[row] else "a summary"
        log.aside.append(f"line {labels.lines[row]} ({name})")
    log.suspect = True
    return [column.take(slice(start)) for column in columns]


def _leading_cells(columns: list[Column]) -> Column:
    """The first cell of each row that is not empty."""
    index = columns[-1].index
    for column in reversed(columns[:-1]):
        index = np.where(column.test_shapes(bool), column.index, index)
    return replace(columns[0], index=index)


def _names_of_rows(labels: Column) -> dict[int, str]:
    """The names of the first row and the last few. A number or a label that repeats is no name."""
    names = {0: labels.cell(0)}
    for row in range(max(1, labels.size - MOST_SUMMARIES), labels.size):
        names[row] = ""
        label = labels.cell(row)
        if not is_number(label):
            codes = labels.codes
            if np.count_nonzero(codes == codes[row]) == 1:
                names[row] = label
    return names


def _start_by_arithmetic(
    rows: TableItems, columns: list[Column], labels: Column, options: ReadOptions
) -> int | None:
    """The first of the closing rows whose numbers summarise those above, beyond coincidence."""
    start, chance = rows.closing_summaries(_EVIDENCE.rows_above)
    if start == labels.size:
        return None
    words = labels.test_shapes(_is_word)
    only_word_label = rows.values.shape[1] > 1 and words[start] and not words[:start].any()
    unlabelled = all(
        column.is_numeric or not column.test_shapes(bool)[start:].any() for column in columns
    )
    # In a frame, a row of numbers alone may be the centre of a design.
    could_summarise = rows.names[start] or (unlabelled and options.layout != "frame")
    largest_chance = _EVIDENCE.with_word_label if only_word_label else _EVIDENCE.certain
    return start if could_summarise and chance <= largest_chance else None


def _start_by_name(rows: TableItems, columns: list[Column], options: ReadOptions) -> int | None:
    """The first of the closing rows named like Total, Mean and SD, unless they must be data."""
    start = _first_named_total(rows.names)
    if start is None:
        return None
    # Unless the table is wide its labels are data, and "Average" may be a grade.
    wide = rows.values.shape[1] > 1 and options.layout in (None, "wide") and not options.group
    if wide or _mostly_adds_up(rows, start):
        return start
    first = columns[0]
    if first not in [find(name, columns, "text") for name in options.text]:
        message = (
            f"line {first.lines[start]} ({quoted(rows.names[start])}) does not sum up the "
            f"rows above, so it is kept. Delete it, or give --text {first.flag}."
        )
        warnings.warn(message, AbcgWarning, stacklevel=2)
    return None


def _start_by_later_name(rows: TableItems, columns: list[Column]) -> tuple[TableItems, int | None]:
    """Find closing rows whose names stand to the right of their numbers, as in "11.3,Total".

    A word there is more often data, so the arithmetic must bear it out. Returns the rows, under
    those names if they serve, and the first of the closing ones.
    """
    for column in columns[1:]:
        if not is_statistic(column.cell(column.size - 1)):
            continue
        renamed = replace(rows, names=_names_of_rows(column))
        start = _first_named_total(renamed.names)
        if start is None or np.isnan(rows.values[start]).all():
            continue
        if _mostly_adds_up(renamed, start):
            return renamed, start
    return rows, None


def _first_named_total(names: Mapping[int, str]) -> int | None:
    """The first row named as a sum or a mean, among the closing rows named as statistics."""
    start = None
    for row in sorted(names.keys() - {0}, reverse=True):
        if not is_statistic(names[row]):
            break
        if is_total(names[row]):
            start = row
    return start


def _mostly_adds_up(rows: TableItems, start: int) -> bool:
    """Whether a row sums up those above it in at least half of its columns."""
    matches = [
        TableItems(rows.values[:, [place]], rows.decimals[:, [place]], rows.names).match(
            start, start
        )
        for place in np.flatnonzero(np.isfinite(rows.values[start]))
    ]
    return 2 * matches.count(None) <= len(matches)


def summary_columns(columns: list[Column]) -> list[Column]:
    """The columns that close the table with summaries, or else one that sums up all the others."""
    if len(columns) <= _EVIDENCE.columns_beside:
        return []
    values, decimals = _numbers(columns)
    places = list(range(len(columns)))
    full_rows = np.isfinite(values).sum(axis=0) > _EVIDENCE.columns_beside
    enough_numbers = full_rows.sum() >= _EVIDENCE.rows_across
    largest = int(np.argmax([np.nansum(abs(column)) for column in values]))
    named = [place for place in places if is_total(columns[place].name)]
    # A total may stand anywhere, so each likely column is moved to the end in its turn.
    for last in dict.fromkeys([places[-1], 0, largest, *named]):
        order = [*places[:last], *places[last + 1 :], last]
        names = {item: columns[place].name for item, place in enumerate(order)}
        items = TableItems(values[order], decimals[order], names)
        start, chance = items.closing_summaries(_EVIDENCE.columns_beside)
        found = [columns[place] for place in order[start:]]
        if chance == 0 or (chance < _EVIDENCE.certain and enough_numbers):
            return found
        if chance < _EVIDENCE.doubtful and enough_numbers:
            flags = " ".join(column.flag for column in found)
            raise AbcgError(
                f"{found[0]} could be a total or a mean of the others. If so, give --ignore "
                f"{flags}. If not, name the data with --columns."
            )
    return []


def _numbers(columns: list[Column]) -> tuple[Array, Indices]:
    """Each cell's value and its number of decimals, both (columns, rows)."""
    values = np.empty((len(columns), columns[0].size))
    decimals = np.zeros(values.shape, np.int8)
    for place, column in enumerate(columns):
        values[place] = column.values
        counts = column.test_shapes(_decimals_after_point, np.int8)
        if column.likely_mark == "comma":
            after_comma = column.test_shapes(_decimals_after_comma, np.int8)
            counts = np.where(column.written_numbers, after_comma, counts)
        decimals[place] = np.where(np.isnan(values[place]), 0, counts)
    return values, decimals


def _decimals_after_point(cell: str) -> int:
    return _decimals(cell, ".")


def _decimals_after_comma(cell: str) -> int:
    return _decimals(cell, ",")


def _decimals(cell: str, mark: str) -> int:
    if "e" in cell.lower():
        return _MOST_DECIMALS
    return min(len(cell.partition(mark)[2]), _MOST_DECIMALS)
