"""Which decimal mark a table has. A cell such as 1,234 fits both, so others must decide."""

import re

from abcg.errors import AbcgError
from abcg.io.tables.cells import is_number, needs_decimal_comma, needs_decimal_point
from abcg.io.tables.columns import Column, first_true
from abcg.io.tables.store import ShapeTest

_NEEDS: dict[str, ShapeTest] = {"point": needs_decimal_point, "comma": needs_decimal_comma}
# A mark before three digits, which may be decimals or may complete a thousand.
_COULD_BE_EITHER: dict[str, ShapeTest] = {
    "point": re.compile(r"[-+−]?[1-9]\d{0,2}\.\d{3}").fullmatch,
    "comma": re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}").fullmatch,
}
_is_bare_integer = re.compile(r"[-+−]?\d+").fullmatch


def decimal_mark(columns: list[Column], delimiter: str | None, one_quantity: bool) -> str:
    """Find whether the decimal mark of these columns is a "point" or a "comma".

    With `one_quantity` they all measure the same thing, so their cells can be held side by side.
    """
    certain = _examples(columns, _NEEDS)
    doubtful = _examples(columns, _COULD_BE_EITHER)
    # Once a cell such as 1,234.5 shows that thousands are marked, 1,234 is no sign of decimals.
    seen = certain if _example(columns, _groups_thousands) else doubtful | certain
    if len(seen) == 2:
        raise AbcgError(
            f"{seen['point']} and {seen['comma']}. Use one decimal mark; "
            "if the other separates thousands, give --decimal point or --decimal comma."
        )
    if certain:
        return next(iter(certain))
    if not doubtful:
        return "point"
    ((mark, place),) = doubtful.items()
    quantities = [columns] if one_quantity else [[column] for column in columns]
    like_thousands = (_looks_like_thousands(mark, quantity, delimiter) for quantity in quantities)
    if _is_unusual(mark, columns, delimiter) or any(like_thousands):
        raise AbcgError(
            f"{place}, where the {mark} could mark decimals or thousands. "
            "Give --decimal point or --decimal comma."
        )
    return mark


def _is_unusual(mark: str, columns: list[Column], delimiter: str | None) -> bool:
    """Whether the rest of the file speaks against this decimal mark.

    Semicolons go with decimal commas, and other delimiters with points. Cells that are not
    read, such as those of an ignored column, may show the other mark.
    """
    if mark != ("comma" if delimiter == ";" else "point"):
        return True
    store = columns[0].store
    other = "comma" if mark == "point" else "point"
    return bool((store.by_shape(_NEEDS[other])[store.shape_of] & ~store.typed).any())


def _looks_like_thousands(mark: str, columns: list[Column], delimiter: str | None) -> bool:
    """Whether one quantity has cells like both 1.250 and 980.

    A program that writes three decimals would have written 980.000. One that drops closing zeros
    does write 1.125 beside 980, which is believed only between commas, where thousands are rare.
    """
    if not (_example(columns, _COULD_BE_EITHER[mark]) and _example(columns, _is_bare_integer)):
        return False
    return delimiter != "," or any(
        (column.test_shapes(_COULD_BE_EITHER[mark]) & column.test_texts(_ends_in_zero)).any()
        for column in columns
    )


def _ends_in_zero(cell: str) -> bool:
    return cell.endswith("0")


def _groups_thousands(cell: str) -> bool:
    """Whether a number has two marks, of which one must separate thousands."""
    return cell.count(".") + cell.count(",") > 1 and bool(is_number(cell))


def _examples(columns: list[Column], tests: dict[str, ShapeTest]) -> dict[str, str]:
    """An example for each mark whose test some cell passes."""
    found = {mark: _example(columns, test) for mark, test in tests.items()}
    return {mark: place for mark, place in found.items() if place}


def _example(columns: list[Column], test: ShapeTest) -> str | None:
    """Where the first number that passes a test stands, and what it is."""
    for column in columns:
        if (row := first_true(column.written_numbers & column.test_shapes(test))) is not None:
            return column.describe_cell(row)
    return None
