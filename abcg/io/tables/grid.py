"""From a file to rows of cells, with `csv` for text and openpyxl for workbooks."""

import csv
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from abcg.errors import AbcgError
from abcg.io.encodings import decode
from abcg.io.tables.cells import NUMBER, Row, Typed, is_number, listed, quoted
from abcg.io.tables.options import DELIMITERS, ReadOptions

MAX_BYTES = 50_000_000
MAX_CELLS = 5_000_000
_SAMPLE = 200


@dataclass
class Grid:
    """The rows that are not empty, their cells trimmed. A workbook has no delimiter."""

    rows: list[Row]
    description: str
    delimiter: str | None = None


def read_grid(path: Path, options: ReadOptions) -> Grid:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise AbcgError(f"{error.strerror}. Check the path.") from None
    _check_size(len(content), MAX_BYTES, "bytes")
    if content.startswith(b"PK\x03\x04"):
        return _read_workbook(content, options.sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise AbcgError("it is an old or encrypted workbook. Save it as plain .xlsx or as CSV.")
    return _read_text(content, options)


def _check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise AbcgError(
            f"it is beyond the limit of {limit:,} {unit}. "
            "Keep only the columns that you need, or pass arrays to the model in Python."
        )


def _collect(rows: Iterable[Row]) -> list[Row]:
    kept, width, seen = [], 0, 0
    for row in rows:
        seen += len(row.cells) or 1
        if any(row.cells):
            kept.append(row)
            width = max(width, len(row.cells))
        _check_size(max(seen, width * len(kept)), MAX_CELLS, "cells")
    return kept


def _read_text(content: bytes, options: ReadOptions) -> Grid:
    text, encoding = decode(content, options.encoding)
    lines = io.StringIO(text.replace("\0", ""), newline=None).readlines()
    delimiter = options.delimiter
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        delimiter, lines[0] = delimiter or declared[1], "\n"
    delimiter = delimiter or _detect_delimiter([line for line in lines if line.strip()][:_SAMPLE])
    _check_size(len(lines) + (delimiter != " ") * text.count(delimiter), MAX_CELLS, "cells")
    rows = _collect(_split(lines, delimiter))
    if delimiter == " " and len(_widths(rows)) > 1:
        # pandas writes an empty cell as two spaces in a row.
        exact = _collect(_split(lines, " ", runs=False))
        rows = exact if len(_widths(exact)) == 1 else rows
    names = {character: f"{name}s" for name, character in DELIMITERS.items()}
    split = any(len(row.cells) > 1 for row in rows)
    separator = f"separated by {names.get(delimiter, repr(delimiter))}" if split else "one column"
    return Grid(rows, f"{encoding}, {separator}", delimiter)


def _split(lines: list[str], delimiter: str, runs: bool = True) -> Iterator[Row]:
    if delimiter == " " and runs:
        # NumPy's savetxt starts its header with "# ".
        lines = [line.replace("\t", " ").removeprefix("# ").strip(" \n") + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=runs)
    start = 1
    try:
        for cells in reader:
            if reader.line_num > start and any(_swallows_a_row(c, delimiter) for c in cells):
                raise csv.Error
            yield Row(start, [cell.strip() for cell in cells])
            start = reader.line_num + 1
    except csv.Error:
        raise AbcgError(
            f"line {start} opens a quotation mark that it does not close, or has an endless cell. "
            "Correct it, or give --delimiter."
        ) from None


def _swallows_a_row(cell: str, delimiter: str) -> bool:
    later = cell.split("\n")[1:]
    return any(
        is_number(part) for line in later if delimiter in line for part in line.split(delimiter)
    )


def _widths(rows: list[Row]) -> set[int]:
    """The lengths of the rows with numbers, in the lower half so as to pass over a title."""
    return {
        len(row.cells) for row in rows[min(len(rows) // 2, 1) :] if any(map(is_number, row.cells))
    }


def _detect_delimiter(lines: list[str]) -> str:
    """The first delimiter that sets numbers free on most of the lines where any does."""
    numeric: dict[str, list[list[str]]] = {}
    for delimiter in DELIMITERS.values():
        try:
            rows = [row.cells for row in _split(lines, delimiter)]
        except AbcgError:
            rows = []
        numeric[delimiter] = [cells for cells in rows if any(map(is_number, cells))]
    most = max(map(len, numeric.values()))
    for delimiter, rows in numeric.items():
        split = sum(len(cells) > 1 for cells in rows)
        if delimiter == "," and _commas_are_decimal(lines):
            continue
        # Spaces also set free the numbers in a title or a name, which tells in a short table.
        if 2 * len(rows) + 1 >= most and split > (len(rows) / 2 if delimiter == " " else 0):
            return delimiter
    # A single column, a table of words, or a quotation mark left open, which is reported later.
    present = (mark for mark in "\t;|," if lines and mark in lines[-1])
    return "\t" if numeric["\t"] else next(present, ",")


def _commas_are_decimal(lines: list[str]) -> bool:
    """With a decimal comma, "1,5 2,5" is two cells, and so is "x" above "1,5" one column."""
    lines = [re.sub(r'"[^"]*"', "text", line) for line in lines]
    words = [line.split() for line in lines]
    with_comma = [word for word in itertools.chain(*words) if "," in word]
    return all(
        NUMBER["comma"].fullmatch(word) and word[0] != "," != word[-1] for word in with_comma
    ) and (bool(with_comma) and ("," not in lines[0] or all(len(line) > 1 for line in words)))


def _read_workbook(content: bytes, wanted: str | None) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        _check_size(unpacked, MAX_BYTES, "bytes, once unpacked")
        with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
            sheets = _sheets(content, wanted)
    except AbcgError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a broken file.
        raise AbcgError("it is not a readable .xlsx workbook. Save it again, or as CSV.") from error
    filled = [name for name, rows in sheets.items() if _widths(rows)] or list(sheets)[:1]
    if len(filled) != 1:
        raise AbcgError(
            f"the sheets {listed(map(quoted, filled))} hold numbers. Give --sheet NAME."
        )
    return Grid(sheets[filled[0]], f"workbook, sheet {quoted(filled[0])}")


def _sheets(content: bytes, wanted: str | None) -> dict[str, list[Row]]:
    import openpyxl  # It is slow to import, and most tables are text.

    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        for data_only in (True, False)
    )
    names = [sheet.title for sheet in values.worksheets]
    if wanted is not None and wanted not in names:
        raise AbcgError(f"it has no sheet {wanted!r}, only {listed(map(quoted, names))}.")
    visible = [name for name in names if values[name].sheet_state == "visible"]
    return {
        name: _collect(_sheet_rows(values[name], formulas[name]))
        for name in ([wanted] if wanted else visible)
    }


def _sheet_rows(values: Any, formulas: Any) -> Iterator[Row]:
    # Programs often record a wrong size for the sheet.
    values.reset_dimensions()
    formulas.reset_dimensions()
    for line, (cells, sources) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        for cell, source in zip(cells, sources, strict=True):
            if source.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise AbcgError(
                    f"cell {source.coordinate} is a formula that was never computed. "
                    "Open the workbook in a spreadsheet and save it."
                )
        yield Row(line, [_as_text(cell.value) for cell in cells])


def _as_text(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Typed(repr(value).removesuffix(".0"))
    return "" if value is None else str(value).strip()
