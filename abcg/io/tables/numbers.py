"""From cells to numbers, with one decimal mark for the whole table."""

import math
import re
import shlex

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.wording import how_to_number
from abcg.io.tables.cells import NUMBER, TO_PYTHON, ReadLog, Typed, is_number, quoted, value_of
from abcg.io.tables.columns import Array, Column
from abcg.io.tables.options import ReadOptions

_MARKS = {"point": ".", "comma": ","}
is_infinite = re.compile(r"[-+−]?(inf(inity)?|∞)", re.IGNORECASE).fullmatch
_CODE = re.compile(r"(?:[-−]99+|999+)(?:[.,]9*0*)?")


def numbers_in(
    columns: list[Column], options: ReadOptions, delimiter: str | None, log: ReadLog
) -> Array:
    """Their numbers, (columns, rows), with NaN where a cell is missing."""
    decimal = options.decimal or _decimal_mark([own.sample for own in columns], delimiter)
    if delimiter:
        log.form.insert(1, f"decimal {decimal}s")
    return np.array([own.parsed(lambda c: _parse(c, options, decimal)) for own in columns])


def _decimal_mark(columns: list[Column], delimiter: str | None) -> str:
    """Return "point" or "comma". A cell such as 1,234 fits both, so others must decide."""
    certain: dict[str, str] = {}  # a cell that fits this mark alone
    ambiguous: dict[str, str] = {}  # a cell that has this mark, and fits both
    groups_thousands = False
    for column in columns:
        for index, cell in enumerate(column.cells):
            marks = [name for name, mark in _MARKS.items() if mark in cell]
            if not marks or isinstance(cell, Typed) or not is_number(cell):
                continue
            fits = [name for name in _MARKS if NUMBER[name].fullmatch(cell)]
            seen, mark = (certain, fits[0]) if len(fits) == 1 else (ambiguous, marks[0])
            if mark not in seen:
                seen[mark] = column.holds(index)
            groups_thousands |= len(marks) == 2 or cell.count(_MARKS[marks[0]]) > 1

    seen = certain if groups_thousands else ambiguous | certain
    if len(seen) == 2:
        raise AbcgError(
            f"{seen['point']} and {seen['comma']}. Use one decimal mark; "
            "if the other separates thousands, give --decimal point or --decimal comma."
        )
    if certain:
        return next(iter(certain))
    # Semicolons go with decimal commas, and other delimiters with points.
    usual = "comma" if delimiter == ";" else "point"
    for mark, place in ambiguous.items():
        if mark != usual:
            raise AbcgError(
                f"{place}, where the {mark} could mark decimals or thousands. "
                "Give --decimal point or --decimal comma."
            )
        return mark
    return "point"


def _parse(column: Column, options: ReadOptions, decimal: str) -> Array:
    fits, table = NUMBER[decimal].fullmatch, TO_PYTHON[decimal]
    values = np.full(len(column.cells), np.nan)
    for index, cell in enumerate(column.cells):
        if cell.lower() in column.missing:
            continue
        if options.layout == "frame" and is_infinite(cell):
            values[index] = -math.inf if cell[0] in "-−" else math.inf
            continue
        text = cell if isinstance(cell, Typed) else cell.translate(table) if fits(cell) else "nan"
        values[index] = float(text)
        if not math.isfinite(values[index]):
            other_mark = is_number(cell) and not fits(cell)
            kind = f"number with a decimal {decimal}" if other_mark else "finite number"
            remedy = _remedy(column, index, options)
            raise AbcgError(f"{column.holds(index)}, which is not a {kind}. {remedy}.")
    codes = [value for value in map(value_of, options.missing) if isinstance(value, float)]
    values[np.isin(values, codes)] = np.nan
    if "none" not in map(str.lower, options.missing):
        _refuse_codes(column, values)
    return values


def _remedy(column: Column, index: int, options: ReadOptions) -> str:
    if index == 0 and not column.name:
        return f"If that line holds the names, give --header {column.lines[0]}; if not, correct it"
    if column.words == column.filled and not column.numeric:
        return how_to_number(column.key, dict.fromkeys(column.words))
    mark = shlex.quote(quoted(column.cells[index])[1:-1])
    labels = f". For a column of labels, give --text {column.flag}" * (options.layout == "frame")
    return f"Correct it or, if it stands for a missing value, give --missing={mark}{labels}"


def _refuse_codes(column: Column, values: Array) -> None:
    """Stop at a -999 or its like that lies far from the rest of its column."""
    coded = np.array([bool(_CODE.fullmatch(cell)) for cell in column.cells]) & ~np.isnan(values)
    rest = values[~coded & np.isfinite(values)]
    far = (abs(values) > 2 * abs(rest).max(initial=0)) | ((values < 0) & (rest >= 0).all())
    for index in np.flatnonzero(coded & far & (rest.size > 0 or values < 0)).tolist():
        raise AbcgError(
            f"{column.holds(index)}, which looks like a code for a missing value. If it is "
            f"one, give --missing {values[index]:.15g}. If it was measured, give --missing none."
        )
