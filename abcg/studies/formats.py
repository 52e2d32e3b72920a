"""A table as CSV, Markdown and aligned text. In each, a user's text stays text."""

import csv
import io
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from abcg.io.files import atomic_write
from abcg.studies.latex import tabular

Row = dict[str, Any]  # cells by the name of their column

# Any other column holds numbers. Going by the name keeps a study called 007 from becoming 7.
_TEXT_COLUMNS = {
    *("experiment", "variant", "reading", "method", "parameter", "series", "note", "warnings"),
    *("claim", "source", "published", "measured", "verdict", "rule", "published_error"),
    *("group", "variable", "model", "quantity", "settings", "data"),
}
_LOCATIONS = ("mean", "q2.5", "q50", "q97.5")  # columns that are rounded by their row's sd
_FIXED_POINT_SDS = (1e-8, 1e9)  # beyond these, an estimate would have too many digits
_NARROWEST_COLUMN = 3  # Markdown needs three dashes under a header
# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
_FORMULA = re.compile(r"^(?='*\s*[=+\-@]|'*[\t\r])")
# What Markdown would take for formatting or a link. An underscore inside a word is neither.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])|:(?=//)")


@dataclass(frozen=True)
class ResultTable:
    """A table whose rows map column names to cells. An absent, None or NaN cell is empty."""

    columns: tuple[str, ...]
    rows: list[Row]

    def shown(self) -> tuple[list[str], list[list[str]]]:
        """Return the header and the rounded cells for a reader, less the empty columns."""
        cells = {name: [_shown(row, name) for row in self.rows] for name in self.columns}
        header = [name for name in self.columns if any(cells[name]) or not self.rows]
        return header, [list(row) for row in zip(*(cells[name] for name in header), strict=True)]


def is_number(column: str) -> bool:
    """Whether the column of this name holds numbers, rather than text."""
    return column not in _TEXT_COLUMNS


def _is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def _shown(row: Row, column: str) -> str:
    """Round a cell. An estimate keeps the digits that its sd makes worth reading, however large."""
    cell = row.get(column)
    sd = row.get("sd") or 0
    is_estimate = column in _LOCATIONS and "q50" in row and not _is_empty(cell)
    if is_estimate and _FIXED_POINT_SDS[0] < sd < _FIXED_POINT_SDS[1]:
        decimals = max(2 - math.floor(math.log10(sd)), 0)
        return f"{cell:z,.{decimals}f}"
    return _rounded(cell)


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
        return _FORMULA.sub("'", cell)
    return str(cell) if isinstance(cell, int) else repr(float(f"{cell:.{digits}g}"))


def to_csv(table: ResultTable, digits: int = 8) -> str:
    """Return the whole table as CSV, with so many significant `digits`."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_stored(name, digits) for name in table.columns)
    writer.writerows(
        [_stored(row.get(name), digits) for name in table.columns] for row in table.rows
    )
    return text.getvalue()


def read_csv(path: Path) -> ResultTable:
    """Read back a table that `to_csv` wrote."""
    with path.open(newline="", encoding="utf-8") as stream:
        reader = csv.DictReader(stream)
        rows = [{column: _parsed(column, cell) for column, cell in row.items()} for row in reader]
        return ResultTable(tuple(reader.fieldnames or ()), rows)


def _parsed(column: str, cell: str) -> Any:
    """Undo `_stored`."""
    if not is_number(column):
        is_guarded = cell.startswith("'") and _FORMULA.match(cell)
        return cell[1:] if is_guarded else cell
    if not cell:
        return None
    return int(cell) if cell.isdigit() else float(cell)


def _padded(header: list[str], rows: list[list[str]]) -> list[list[str]]:
    """Return the header and the rows, with each cell as wide as its column."""
    widths = [
        max(_NARROWEST_COLUMN, *map(len, column)) for column in zip(header, *rows, strict=True)
    ]
    return [
        [
            cell.rjust(width) if is_number(name) else cell.ljust(width)
            for name, width, cell in zip(header, widths, row, strict=True)
        ]
        for row in (header, *rows)
    ]


def to_text(table: ResultTable) -> str:
    """Return the table in aligned columns, for a terminal."""
    return "\n".join("  ".join(row).rstrip() for row in _padded(*table.shown()))


def to_markdown(table: ResultTable) -> str:
    """Return the table as Markdown, with its numbers aligned to the right."""

    def escape(cell: str) -> str:
        return _MARKDOWN.sub(r"\\\g<0>", cell).replace("&", "&amp;").replace("<", "&lt;")

    header, rows = table.shown()
    top, *body = _padded(header, [[escape(cell) for cell in row] for row in rows])
    rule = [
        "-" * (len(cell) - 1) + (":" if is_number(name) else "-")
        for name, cell in zip(header, top, strict=True)
    ]
    return "".join(f"| {' | '.join(row)} |\n" for row in (top, rule, *body))


def to_latex(table: ResultTable) -> str:
    """Return the table as LaTeX, for `\\input`."""
    header, rows = table.shown()
    return tabular(header, rows, [is_number(name) for name in header])


def write(table: ResultTable, stem: Path) -> None:
    """Write the table as .csv, .md and .tex. `stem` is their path without the suffix."""
    for suffix, convert in ((".csv", to_csv), (".md", to_markdown), (".tex", to_latex)):
        atomic_write(stem.with_suffix(suffix), convert(table).encode())
