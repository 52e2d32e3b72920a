"""A table as CSV, Markdown and aligned text. In each, a user's text stays text."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from abcg.io.files import atomic_write
from abcg.io.spreadsheets import guarded, unguarded
from abcg.studies.latex import fits_the_page, tabular

Row = dict[str, Any]  # cells by the name of their column

# Any other column holds numbers. Going by the name keeps a study called 007 from becoming 7.
_TEXT_COLUMNS = {
    *("experiment", "variant", "reading", "method", "parameter", "series", "note", "warnings"),
    *("claim", "source", "published", "measured", "verdict", "rule", "published_error"),
    *("group", "variable", "model", "quantity", "settings", "data"),
    *("ran", "baseline", "status", "message"),
}
_LOCATIONS = ("mean", "q2.5", "q50", "q97.5")  # columns that are rounded by their row's sd
# Columns whose names start with one of these are rounded by their Monte Carlo error, `<name>_se`.
_MEASURES = ("bias", "rmse", "coverage", "width", "wasserstein")
# With a sweep's columns, these say what a row is about. Each part of a divided table has them.
_ROW_LABELS = ("method", "baseline", "replicate", "parameter", "group")
MOST_ROWS_SHOWN = 1000  # of a long table, anywhere but in its CSV file
_ROWS_AT_ONCE = 10_000  # of a CSV file that is written as its rows are made
_NUMBER = re.compile(r"-?[0-9.]+(e[+-]?[0-9]+)?")
_FIXED_POINT_SDS = (1e-8, 1e9)  # beyond these, an estimate would have too many digits
_NARROWEST_COLUMN = 3  # Markdown needs three dashes under a header
# What Markdown would take for formatting or a link. An underscore inside a word is neither.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])|:(?=//)")


@dataclass(frozen=True)
class ResultTable:
    """A table whose rows map column names to cells. An absent, None or NaN cell is empty."""

    columns: tuple[str, ...]
    rows: list[Row]
    # The columns that hold a sweep's values. Those are text, and are never rounded.
    swept: tuple[str, ...] = ()
    digits: int = 8  # the significant digits of a number in the CSV file
    # Rows that only the CSV file gets. They are made as it is written, and are never all in memory.
    further_rows: Iterator[Row] | None = field(default=None, compare=False)
    # The columns of each part, if LaTeX is to show the table in parts even where it would fit.
    page_parts: tuple[tuple[str, ...], ...] = ()

    def is_number(self, column: str) -> bool:
        """Whether a column holds numbers, rather than text."""
        return column not in _TEXT_COLUMNS and column not in self.swept

    def shown(self) -> tuple[list[str], list[list[str]]]:
        """Return the header and the rounded cells for a reader, less the empty columns."""
        cells = {name: [_shown(row, name) for row in self.rows] for name in self.columns}
        header = [name for name in self.columns if any(cells[name]) or not self.rows]
        return header, [list(row) for row in zip(*(cells[name] for name in header), strict=True)]


def _is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def _shown(row: Row, column: str) -> str:
    """Round a cell. An estimate keeps the digits that its error makes worth reading."""
    cell = row.get(column)
    if column in _LOCATIONS and "q50" in row:
        return _to_the_digits_of(row.get("sd"), 3, cell)
    if column.partition("_")[0] in _MEASURES:
        return _to_the_digits_of(row.get(f"{column.removesuffix('_se')}_se"), 2, cell)
    return _rounded(cell)


def _to_the_digits_of(error: float | None, digits: int, cell: Any) -> str:
    """Round a number to the decimal place at which its `error` has so many significant digits."""
    if _is_empty(cell) or not error or not _FIXED_POINT_SDS[0] < error < _FIXED_POINT_SDS[1]:
        return _rounded(cell)
    decimals = max(digits - 1 - math.floor(math.log10(error)), 0)
    return f"{cell:z,.{decimals}f}"


def _rounded(cell: Any) -> str:
    """Return text on one line, and a number with three or four significant digits."""
    if _is_empty(cell):
        return ""
    if isinstance(cell, str):
        return " ".join(cell.split())
    if isinstance(cell, int) or 1000 <= abs(cell) < 1e9:
        return f"{cell:,.0f}"
    return f"{cell:#.4g}" if abs(cell) >= 1 else f"{cell:#.3g}"


def _stored(cell: Any, digits: int) -> str:
    """Return a cell as a CSV file holds it."""
    if _is_empty(cell):
        return ""
    if isinstance(cell, str):
        return guarded(cell)
    return str(cell) if isinstance(cell, int) else repr(float(f"{cell:.{digits}g}"))


def to_csv(table: ResultTable, digits: int | None = None) -> str:
    """Return the table as CSV, with so many significant `digits` if not the table's own."""
    return "".join(_csv_pieces(table, digits or table.digits))


def _csv_pieces(table: ResultTable, digits: int) -> Iterator[str]:
    """Yield the text of a CSV file, some thousands of lines at a time."""

    def stored(row: Row, column: str) -> str:
        cell = row.get(column)
        if column in table.swept and _NUMBER.fullmatch(str(cell)):
            return str(cell)  # -1 is a number to a spreadsheet too, and needs no guard
        return _stored(cell, digits)

    yield _csv_lines([[_stored(column, digits) for column in table.columns]])
    rows = itertools.chain(table.rows, table.further_rows or ())
    while batch := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        yield _csv_lines([stored(row, column) for column in table.columns] for row in batch)


def _csv_lines(rows: Iterable[list[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def read_csv(path: Path, swept: tuple[str, ...] = ()) -> ResultTable:
    """Read back a table that `write` wrote. `swept` are its columns of a sweep's values."""
    with path.open(newline="", encoding="utf-8") as stream:
        reader = csv.DictReader(stream)
        table = ResultTable(tuple(reader.fieldnames or ()), [], swept)
        for row in reader:
            table.rows.append({c: _parsed(cell, table.is_number(c)) for c, cell in row.items()})
    return table


def _parsed(cell: str, is_number: bool) -> Any:
    """Undo `_stored`."""
    if not is_number:
        return unguarded(cell)
    if not cell:
        return None
    return int(cell) if cell.isdigit() else float(cell)


def _padded(table: ResultTable, header: list[str], rows: list[list[str]]) -> list[list[str]]:
    """Return the header and the rows, with each cell as wide as its column."""
    widths = [max(_NARROWEST_COLUMN, *map(len, cells)) for cells in zip(header, *rows, strict=True)]
    return [
        [
            cell.rjust(width) if table.is_number(name) else cell.ljust(width)
            for name, width, cell in zip(header, widths, row, strict=True)
        ]
        for row in (header, *rows)
    ]


def to_text(table: ResultTable) -> str:
    """Return the table in aligned columns, for a terminal."""
    return "\n".join("  ".join(row).rstrip() for row in _padded(table, *table.shown()))


def to_markdown(table: ResultTable) -> str:
    """Return the table as Markdown, with its numbers aligned to the right."""

    def escape(cell: str) -> str:
        return _MARKDOWN.sub(r"\\\g<0>", cell).replace("&", "&amp;").replace("<", "&lt;")

    header, rows = table.shown()
    titles = [escape(name) if name in table.swept else name for name in header]
    escaped = replace(table, swept=tuple(map(escape, table.swept)))
    top, *body = _padded(escaped, titles, [[escape(cell) for cell in row] for row in rows])
    rule = [
        "-" * (len(cell) - 1) + (":" if table.is_number(name) else "-")
        for name, cell in zip(header, top, strict=True)
    ]
    lines = "".join(f"| {' | '.join(row)} |\n" for row in (top, rule, *body))
    return lines + _note_of_further_rows(table)


def to_latex(table: ResultTable) -> str:
    """Return the table as LaTeX, for `\\input`. A sweep's is divided to fit a page's width."""
    parts = []
    for part in _page_parts(table):
        header, rows = part.shown()
        for columns in _across_pages(header, rows, table.swept):
            numeric = [table.is_number(name) for name in columns]
            parts.append(tabular(columns, _cells_in(columns, header, rows), numeric))
    return "\\medskip\n".join(parts) + _note_of_further_rows(table)


def _page_parts(table: ResultTable) -> Iterator[ResultTable]:
    """Yield the parts that a table asks for, or else the whole of it."""
    if not table.page_parts:
        yield table
    for columns in table.page_parts:
        # Rows that differ only in the columns of another part appear once.
        distinct = {tuple(str(row.get(name)) for name in columns): row for row in table.rows}
        yield ResultTable(columns, list(distinct.values()), table.swept)


def _across_pages(
    header: list[str], rows: list[list[str]], swept: tuple[str, ...]
) -> list[list[str]]:
    """Divide the columns of a sweep's table into sets that fit a page, each with the rows' labels.

    A measure stays beside its Monte Carlo error.
    """
    if not swept or fits_the_page(header, rows):
        return [header]
    labels = [name for name in header if name in swept or name in _ROW_LABELS]
    others = (name for name in header if name not in labels)
    parts: list[list[str]] = []
    for _, together in itertools.groupby(others, lambda name: name.removesuffix("_se")):
        names = list(together)
        widened = parts[-1] + names if parts else []
        if widened and fits_the_page(widened, _cells_in(widened, header, rows)):
            parts[-1] = widened
        else:
            parts.append(labels + names)
    return parts or [header]


def _cells_in(columns: list[str], header: list[str], rows: list[list[str]]) -> list[list[str]]:
    places = [header.index(name) for name in columns]
    return [[row[place] for place in places] for row in rows]


def _note_of_further_rows(table: ResultTable) -> str:
    if table.further_rows is None:
        return ""
    return f"\nThese are the first {len(table.rows):,} rows. The CSV file has them all.\n"


def write(table: ResultTable, stem: Path) -> None:
    """Write the table as .csv, .md and .tex. `stem` is their path without the suffix."""
    atomic_write(stem.with_suffix(".csv"), map(str.encode, _csv_pieces(table, table.digits)))
    atomic_write(stem.with_suffix(".md"), to_markdown(table).encode())
    atomic_write(stem.with_suffix(".tex"), to_latex(table).encode())


def with_errors_in_brackets(table: ResultTable, columns: Iterable[str]) -> ResultTable:
    """Return some columns for a reader, with Monte Carlo errors as in `0.12 (0.03)`."""
    columns = tuple(columns)
    rows = [dict(row) for row in table.rows]
    for row, column in itertools.product(rows, columns):
        error = _shown(row, f"{column}_se")
        if error:
            row[column] = f"{_shown(row, column)} ({error})"
    plain = [{column: row.get(column) for column in columns} for row in rows]
    return ResultTable(columns, plain, table.swept)


def long_table(columns: tuple[str, ...], rows: Iterable[Row], **settings: Any) -> ResultTable:
    """Return a table that may have millions of rows, of which a reader is shown the first."""
    rows = iter(rows)
    first = list(itertools.islice(rows, MOST_ROWS_SHOWN))
    following = next(rows, None)
    further = None if following is None else itertools.chain([following], rows)
    return ResultTable(columns, first, further_rows=further, **settings)
