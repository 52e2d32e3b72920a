"""From columns to a data frame. Each column gets a type, and none gets a role."""

import re
import shlex
from typing import TYPE_CHECKING, Any

import numpy as np

from abcg.errors import AbcgError
from abcg.io.tables.cells import Account, counted, is_nearly_number, listed, quoted, tidy
from abcg.io.tables.columns import Column, by_name, find, warn_of_two_spellings
from abcg.io.tables.numbers import decimal_mark, parse
from abcg.io.tables.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

_loses_digits = re.compile(r"0\d+|\d{16,}").fullmatch  # as a number: 007, or a long barcode
_is_whole = re.compile(r"[-+−]?\d{1,15}").fullmatch


def as_frame(
    columns: list[Column], options: ReadOptions, delimiter: str | None
) -> tuple["pd.DataFrame", Account]:
    import pandas as pd  # It is slow to import, and groups do without it.

    aside = {find(name, columns, "ignore"): "ignored" for name in options.ignore}
    verbatim = [find(name, columns, "text") for name in options.text]
    first, has_header = columns[0], any(column.name for column in columns)
    if has_header and first.name in ("", "Unnamed: 0") and first.whole and not first.repeats:
        aside.setdefault(first, "index")
    kept = [find(name, columns, "columns") for name in options.columns]
    kept = kept or [column for column in columns if column not in aside]
    if not kept:
        raise AbcgError("--ignore leaves no column. Give fewer.")
    numeric = [column for column in kept if column not in verbatim and _holds_numbers(column)]
    decimal = options.decimal or decimal_mark(numeric, delimiter)

    def typed(column: Column) -> Any:
        if column in verbatim:
            return [tidy(cell) or None for cell in column.cells]
        if column not in numeric:
            return _words(column)
        values = parse(column, options, decimal)
        whole = all(map(_is_whole, column.cells)) and not np.isnan(values).any()
        return values.astype(np.int64) if whole else values

    frame = pd.DataFrame({name: typed(column) for name, column in by_name(kept).items()})
    names = (quoted(c.key) + ("" if c in numeric else " (text)") for c in kept)
    contents = [
        f"{counted(len(frame), 'row')} of {counted(len(kept), 'column')}: {listed(names, 20)}"
    ]
    if absent := [
        f"{count:,} in {quoted(str(n))}" for n, count in frame.isna().sum().items() if count
    ]:
        contents.append(f"missing: {listed(absent)}")
    unused = [f"{c} ({aside.get(c, 'not chosen')})" for c in columns if c not in kept]
    return frame, Account("a frame", decimal, contents, unused)


def _holds_numbers(column: Column) -> bool:
    """Labels such as 007 and 12b are text. A stray word among numbers is a mistake."""
    if not column.filled:
        return "none" not in map(str.lower, column.cells)
    if not column.words:
        return not (column.whole and any(map(_loses_digits, column.filled)))
    if not column.numeric or len(column.words) == len(column.filled):
        return False
    for word in column.words:
        if column.has_fractions or is_nearly_number(word) or not re.match(r"[^#]*\d", word):
            raise AbcgError(
                f"{column.at(column.cells.index(word))} holds {quoted(word)} among numbers. "
                f"Correct it, give --missing={shlex.quote(word[:40])} if it stands for a missing "
                f"value, or give --text {column.flag} for a column of labels."
            )
    return False


def _words(column: Column) -> list[Any]:
    lower = [cell.lower() for cell in column.cells]
    if column.filled and set(map(str.lower, column.filled)) <= {"true", "false"}:
        return [{"true": True, "false": False}.get(cell, np.nan) for cell in lower]
    if column.repeats:
        warn_of_two_spellings(column)
    absent = column.missing - {"none"}  # In a column of words, it is a treatment like any other.
    names = {cell: None if cell.lower() in absent else tidy(cell) for cell in set(column.cells)}
    return [names[cell] for cell in column.cells]
