"""From columns to a data frame. Each column gets a type, and none gets a role."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.wording import counted, first_few
from abcg.io.tables.cells import MISSING, quoted, tidy
from abcg.io.tables.columns import Column, by_name, find, warn_of_two_spellings
from abcg.io.tables.log import ReadLog
from abcg.io.tables.numbers import numbers_in
from abcg.io.tables.options import ReadOptions
from abcg.io.tables.store import Array

if TYPE_CHECKING:
    import pandas as pd

_is_exact_integer = re.compile(r"[-+−]?\d{1,15}").fullmatch  # a float holds all its digits
_TRUTH = {"true": True, "false": False}


def as_frame(
    columns: list[Column], options: ReadOptions, delimiter: str | None, log: ReadLog
) -> "pd.DataFrame":
    """Make a data frame in which each column is numbers, truth values or text."""
    import pandas as pd  # It is slow to import.

    kept = _kept_columns(columns, options, log)
    verbatim = {find(name, columns, "text") for name in options.text}
    numeric = [column for column in kept if column not in verbatim and column.holds_numbers]
    numbers = dict(zip(numeric, numbers_in(numeric, options, delimiter, log), strict=True))

    data: dict[str, Any] = {}
    for name, column in by_name(kept).items():
        if column in numbers:
            data[name] = _integers_if_all(column, numbers[column])
        else:
            meanings = _verbatim(column) if column in verbatim else _words(column)
            data[name] = pd.Series(meanings).array.take(column.codes)
    frame = pd.DataFrame(data)
    _log_contents(frame, kept, numeric, log)
    return frame


def _log_contents(
    frame: "pd.DataFrame", kept: list[Column], numeric: list[Column], log: ReadLog
) -> None:
    """Note the frame's size, which of its columns are text, and where values are missing."""
    names = (quoted(column.key) + ("" if column in numeric else " (text)") for column in kept)
    size = f"{counted(len(frame), 'row')} of {counted(len(kept), 'column')}"
    log.shape = "a frame"
    log.contents = [f"{size}: {first_few(names, 20)}"]
    gaps = frame.isna().sum()
    absent = [f"{count:,} in {quoted(str(name))}" for name, count in gaps.items() if count]
    if absent:
        log.contents.append(f"missing: {first_few(absent, 8)}")


def _kept_columns(columns: list[Column], options: ReadOptions, log: ReadLog) -> list[Column]:
    """The columns that are asked for, or else all but the ignored ones and the row numbers."""
    ignored = {find(name, columns, "ignore") for name in options.ignore}
    if options.columns:
        return [find(name, columns, "columns") for name in options.columns]
    first = columns[0]
    unnamed = first.name in ("", "Unnamed: 0") and any(column.name for column in columns)
    is_index = unnamed and first.is_whole and (bool(log.later_headers) or not first.repeats)
    if is_index and first not in ignored:
        log.aside.append(f"{first} (index)")
        ignored.add(first)
    kept = [column for column in columns if column not in ignored]
    if not kept:
        raise AbcgError("--ignore leaves no column. Give fewer.")
    return kept


def _integers_if_all(column: Column, values: Array) -> Any:
    """The values as integers if every cell is written as one, and else as they are."""
    whole = column.test_shapes(_is_exact_integer).all() and not np.isnan(values).any()
    return values.astype(np.int64) if whole else values


def _verbatim(column: Column) -> list[Any]:
    """What each distinct cell stands for under the option `text`: itself, or a gap if empty."""
    return [tidy(text) or None for text in column.labels]


def _words(column: Column) -> list[Any]:
    """What each distinct cell of a column of words stands for: a truth value, a label or a gap."""
    texts = column.labels
    if column.filled_count and all(label.lower() in _TRUTH for label in column.filled_labels):
        return [_TRUTH.get(text.lower(), np.nan) for text in texts]
    if column.repeats:
        warn_of_two_spellings(column)
    # In a column of words, "none" is a treatment like any other.
    absent = (MISSING | column.store.markers) - {"none"}
    return [None if text.lower() in absent else tidy(text) for text in texts]
