"""Keep the rows that the option `where` asks for."""

from decimal import Decimal

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.wording import first_few
from abcg.io.tables.cells import quoted, tidy, value_of
from abcg.io.tables.columns import Column, find
from abcg.io.tables.log import ReadLog
from abcg.io.tables.options import ReadOptions
from abcg.io.tables.store import Mask


def select_rows(columns: list[Column], options: ReadOptions, log: ReadLog) -> list[Column]:
    """The rows that have, in each column named, one of the values given for it."""
    if not options.where:
        return columns
    verbatim = {find(name, columns, "text") for name in options.text}
    group = find(options.group, columns, "group") if options.group else None
    matches: dict[Column, Mask] = {}
    for name, value in options.where:
        column = find(name, columns, "where")
        if column in verbatim:
            found = _same_text(column, value)
        elif column.holds_numbers and column is not group:
            found = _same_number(column, value)
        else:
            found = _same_label(column, value)
        if not found.any():
            held = first_few(map(quoted, column.labels), 20)
            raise AbcgError(f"{column} never holds {quoted(value)}, only {held}. Correct --where.")
        matches[column] = matches.get(column, found) | found
    rows = np.flatnonzero(np.all(list(matches.values()), axis=0))
    if not rows.size:
        raise AbcgError("no row meets every --where. Give fewer of them.")
    others = columns[0].size - rows.size
    if others:
        log.form.append(f"without {others:,} of {columns[0].size:,} rows (--where)")
    return [column.take(rows) for column in columns]


def _same_text(column: Column, value: str) -> Mask:
    name = tidy(value)
    return column.test_texts(lambda cell: tidy(cell) == name)


def _same_label(column: Column, value: str) -> Mask:
    """The cells with this text or, if there are none, with this text in another case."""
    exact = _same_text(column, value)
    if exact.any():
        return exact
    return column.test_texts(lambda cell: cell.casefold() == value.casefold())


def _same_number(column: Column, value: str) -> Mask:
    """The cells with this number, however they write it. One that is written alike shows which."""
    alike = _same_label(column, value)
    values = column.values
    if alike.any():
        return alike | (values == values[alike.argmax()])
    number = value_of(value)
    return values == float(number) if isinstance(number, Decimal) else alike
