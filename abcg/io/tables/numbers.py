"""From cells to numbers, with one decimal mark for the whole table."""

import re
import shlex
from decimal import Decimal

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.wording import how_to_number
from abcg.io.tables.cells import is_infinite, is_number, quoted, value_of
from abcg.io.tables.columns import Column, first_true
from abcg.io.tables.log import ReadLog
from abcg.io.tables.marks import decimal_mark
from abcg.io.tables.options import ReadOptions
from abcg.io.tables.store import Array

_is_negative = re.compile("[-−]").match
_is_code = re.compile(r"(?:[-−]99+|999+)(?:[.,]9*0*)?").fullmatch
_NINES = np.array([float(10**digits - 1) for digits in range(2, 40)])  # 99, 999 and so on
_FAR = 2  # A code for a missing value is over so many times the size of every other number.


def numbers_in(
    columns: list[Column], options: ReadOptions, delimiter: str | None, log: ReadLog
) -> Array:
    """The numbers of some columns, (columns, rows), with NaN where a cell is missing."""
    mark = options.decimal or decimal_mark(columns, delimiter, options.layout != "frame")
    if delimiter:
        log.form.insert(1, f"decimal {mark}s")
    numbers = np.empty((len(columns), columns[0].size if columns else 0))
    for place, column in enumerate(columns):
        numbers[place] = _parse(column, options, mark)
    return numbers


def _parse(column: Column, options: ReadOptions, mark: str) -> Array:
    """The numbers of one column. A cell that is neither a number nor missing is an error."""
    values = column.store.numbers(mark)[column.index]
    faulty = column.filled & ~np.isfinite(values)
    if options.layout == "frame":
        infinite = column.filled & column.test_shapes(is_infinite)
        values[infinite] = np.where(column.test_shapes(_is_negative)[infinite], -np.inf, np.inf)
        faulty &= ~infinite
    if (row := first_true(faulty)) is not None:
        other_mark = is_number(column.cell(row)) and np.isnan(values[row])
        kind = f"number with a decimal {mark}" if other_mark else "finite number"
        remedy = _remedy(column, row, options)
        raise AbcgError(f"{column.describe_cell(row)}, which is not a {kind}. {remedy}.")
    for code in map(value_of, options.missing):
        if isinstance(code, Decimal):
            values[values == float(code)] = np.nan
    if "none" not in column.store.markers:
        _refuse_codes(column, values)
    return values


def _remedy(column: Column, row: int, options: ReadOptions) -> str:
    """What the user can do about a cell that is no number."""
    if row == 0 and not column.name:
        return f"If that line holds the names, give --header {column.lines[0]}; if not, correct it"
    if column.only_words and not column.is_numeric:
        return how_to_number(column.key, column.filled_labels)
    marker = shlex.quote(quoted(column.cell(row))[1:-1])
    remedy = f"Correct it or, if it stands for a missing value, give --missing={marker}"
    if options.layout == "frame":
        remedy += f". For a column of labels, give --text {column.flag}"
    return remedy


def _refuse_codes(column: Column, values: Array) -> None:
    """Stop at a -999 or its like that lies far from the rest of its column."""
    large = np.flatnonzero(abs(values) >= _NINES[0])
    whole_parts = np.floor(abs(values[large]))
    nines = large[_NINES.take(_NINES.searchsorted(whole_parts), mode="clip") == whole_parts]
    if not nines.size:
        return
    coded = np.zeros(column.size, bool)
    coded[nines] = column.take(nines).test_texts(_is_code)
    rest = values[~coded & np.isfinite(values)]
    far = (values < 0) & (rest >= 0).all()
    if rest.size:
        far |= abs(values) > _FAR * abs(rest).max()
    if (row := first_true(coded & far)) is not None:
        raise AbcgError(
            f"{column.describe_cell(row)}, which looks like a code for a missing value. If it is "
            f"one, give --missing {values[row]:.15g}. If it was measured, give --missing none."
        )
