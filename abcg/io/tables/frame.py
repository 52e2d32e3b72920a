"""From columns to a data frame. Each column gets a type, and none gets a role."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.wording import counted, first_few
from abcg.io.tables.cells import ReadLog, is_nearly_number, quoted, tidy
from abcg.io.tables.columns import Column, by_name, find, warn_of_two_spellings
from abcg.io.tables.numbers import is_infinite, numbers_in
from abcg.io.tables.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

_loses_digits = re.compile(r"0\d+|\d{16,}").fullmatch  # as a number: 007, or a long barcode
_is_whole = re.compile(r"[-+−]?\d{1,15}").fullmatch


def as_frame(
    columns: list[Column], options: ReadOptions, delimiter: str | None, log: ReadLog
) -> "pd.DataFrame":
    import pandas as pd  # It is slow to import, and groups do without it.

    ignored = [find(name, columns, "ignore") for name in options.ignore]
    verbatim = [find(name, columns, "text") for name in options.text]
    kept = [find(name, columns, "columns") for name in options.columns]
    first, has_header = columns[0], any(column.name for column in columns)
    if has_header and first.name in ("", "Unnamed: 0") and first.sample.whole and not first.repeats:
        log.aside += [f"{first} (index)"] * (not kept and first not in ignored)
        ignored.append(first)
    kept = kept or [column for column in columns if column not in ignored]
    if not kept:
        raise AbcgError("--ignore leaves no column. Give fewer.")
    numeric = [c for c in kept if c not in verbatim and _holds_numbers(c.sample)]
    numbers = dict(zip(numeric, numbers_in(numeric, options, delimiter, log), strict=True))

    def typed(column: Column) -> Any:
        if column in verbatim:
            return [tidy(cell) or None for cell in column.cells]
        if column not in numeric:
            return _words(column)
        values = numbers[column]
        whole = all(map(_is_whole, column.sample.cells)) and not np.isnan(values).any()
        return values.astype(np.int64) if whole else values

    frame = pd.DataFrame({name: typed(column) for name, column in by_name(kept).items()})
    names = (quoted(c.key) + ("" if c in numeric else " (text)") for c in kept)
    size = f"{counted(len(frame), 'row')} of {counted(len(kept), 'column')}"
    log.shape, log.contents = "a frame", [f"{size}: {first_few(names, 20)}"]
    if absent := [f"{k:,} in {quoted(str(n))}" for n, k in frame.isna().sum().items() if k]:
        log.contents.append(f"missing: {first_few(absent, 8)}")
    return frame


def _holds_numbers(column: Column) -> bool:
    """Labels such as 007 and 12b are text. A stray word among numbers is a mistake."""
    if not column.filled:
        return "none" not in map(str.lower, column.cells)
    words = [word for word in column.words if not is_infinite(word)]
    if not words:
        return not (column.whole and any(map(_loses_digits, column.filled)))
    if not column.numeric or column.words == column.filled:
        return False
    stray = any(is_nearly_number(word) or not re.match(r"[^#]*\d", word) for word in words)
    return stray or column.has_fractions


def _words(column: Column) -> list[Any]:
    lower = [cell.lower() for cell in column.cells]
    if column.filled and set(map(str.lower, column.filled)) <= {"true", "false"}:
        return [{"true": True, "false": False}.get(cell, np.nan) for cell in lower]
    if column.repeats:
        warn_of_two_spellings(column)
    absent = column.missing - {"none"}  # In a column of words, it is a treatment like any other.
    names = {cell: None if cell.lower() in absent else tidy(cell) for cell in set(column.cells)}
    return [names[cell] for cell in column.cells]
