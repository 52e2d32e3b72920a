"""From cells to numbers, with one decimal mark for the whole table."""

import math
import re
import shlex

import numpy as np

from abcg.errors import AbcgError
from abcg.io.tables.cells import NUMBER, TO_PYTHON, Typed, is_number, quoted, value_of
from abcg.io.tables.columns import Array, Column
from abcg.io.tables.options import ReadOptions

_MARKS = {"point": ".", "comma": ","}
_PLAIN = re.compile(r"-?\d{1,3}")
_CODE = re.compile(r"(?:[-−]99+|999+)(?:[.,]9*0*)?")

Place = tuple[Column, int]


def decimal_mark(columns: list[Column], delimiter: str | None) -> str:
    """Return "point" or "comma". A cell such as 1,234 fits both, so others must decide."""
    proof: dict[str, Place] = {}  # a cell that fits this mark alone
    doubt: dict[str, Place] = {}  # a cell that has this mark, and fits both
    groups_thousands = small_integers = False
    for column in columns:
        for index, cell in enumerate(column.cells):
            marks = [name for name, mark in _MARKS.items() if mark in cell]
            if not marks:
                small_integers = small_integers or bool(_PLAIN.fullmatch(cell))
            if not marks or isinstance(cell, Typed) or not is_number(cell):
                continue
            if cell in column.missing:
                continue
            fits = [name for name in _MARKS if NUMBER[name].fullmatch(cell)]
            (proof if len(fits) == 1 else doubt).setdefault(
                fits[0] if len(fits) == 1 else marks[0], (column, index)
            )
            groups_thousands |= len(marks) == 2 or cell.count(_MARKS[marks[0]]) > 1

    seen = proof if groups_thousands else doubt | proof
    if len(seen) == 2:
        raise AbcgError(
            f"{_show(seen['point'])} and {_show(seen['comma'])}. Use one decimal mark throughout; "
            "if the other separates thousands, give --decimal point or --decimal comma."
        )
    if proof:
        return next(iter(proof))
    # Semicolons go with decimal commas, and other delimiters with points.
    usual = "comma" if delimiter == ";" else "point"
    for mark, place in doubt.items():
        if mark != usual and (small_integers or delimiter == ","):
            raise AbcgError(
                f"{_show(place)}, where the {mark} could mark decimals or thousands. "
                "Give --decimal point or --decimal comma."
            )
        return mark
    return "point"


def parse(column: Column, options: ReadOptions, decimal: str) -> Array:
    """The column's numbers, with NaN where a cell is missing."""
    fits, table = NUMBER[decimal].fullmatch, TO_PYTHON[decimal]
    numbers = []
    for index, cell in enumerate(column.cells):
        if cell.lower() in column.missing:
            numbers.append(math.nan)
            continue
        text = cell if isinstance(cell, Typed) else cell.translate(table) if fits(cell) else "nan"
        numbers.append(float(text))
        if not math.isfinite(numbers[-1]):
            other_mark = is_number(cell) and not fits(cell)
            kind = f"number with a decimal {decimal}" if other_mark else "finite number"
            raise AbcgError(
                f"{_show((column, index))}, which is not a {kind}. Correct it or, if it stands "
                f"for a missing value, give --missing={shlex.quote(quoted(cell)[1:-1])}."
            )
    values = np.array(numbers)
    values[np.isin(values, [v for v in map(value_of, options.missing) if isinstance(v, float)])] = (
        np.nan
    )
    if "none" not in map(str.lower, options.missing):
        _refuse_codes(column, values)
    return values


def _refuse_codes(column: Column, values: Array) -> None:
    """Stop at a -999 or its like that lies far from the rest of its column."""
    coded = np.array([bool(_CODE.fullmatch(cell)) for cell in column.cells]) & ~np.isnan(values)
    rest = values[~coded & ~np.isnan(values)]
    far = (abs(values) > 2 * abs(rest).max(initial=0)) | ((values < 0) & (rest >= 0).all())
    for index in np.flatnonzero(coded & far & (rest.size > 0 or values < 0)).tolist():
        raise AbcgError(
            f"{_show((column, index))}, which looks like a code for a missing value. If it is "
            f"one, give --missing {values[index]:.15g}. If it was measured, give --missing none."
        )


def _show(place: Place) -> str:
    column, index = place
    return f"{column.at(index)} holds {quoted(column.cells[index])}"
