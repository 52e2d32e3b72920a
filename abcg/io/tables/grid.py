"""From a file to rows of cells."""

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

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.wording import first_few
from abcg.io import binary
from abcg.io.encodings import decode
from abcg.io.tables.cells import NUMBER, Row, Typed, is_number, quoted
from abcg.io.tables.options import DELIMITERS, ReadOptions

MAX_BYTES = 50_000_000
MAX_CELLS = 5_000_000
_SAMPLE = 200


@dataclass
class Grid:
    """The rows that are not empty, their cells trimmed. Only text has a delimiter."""

    rows: list[Row]
    description: str
    delimiter: str | None = None
    header: int | None = None  # its line, where the format says so
    holes: bool = False  # whether a short row may lack other cells than its last


class TooLarge(AbcgError):
    """To be gone through cell by cell."""


def read_grid(path: Path, options: ReadOptions) -> Grid:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise AbcgError(f"{error.strerror}. Check the path.") from None
    _check_size(len(content), MAX_BYTES, "bytes")
    if kind := binary.binary_format(content):
        return _read_binary(content, kind, options.sheet)
    return read_text(content, options)


def _check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise TooLarge(f"it is beyond the limit of {limit:,} {unit}. Save it as CSV or Parquet.")


def _collect(rows: Iterable[Row]) -> list[Row]:
    kept, width, seen = [], 0, 0
    for row in rows:
        seen += len(row.cells) or 1
        if any(row.cells):
            kept.append(row)
            width = max(width, len(row.cells))
        _check_size(max(seen, width * len(kept)), MAX_CELLS, "cells")
    return kept


def read_text(content: bytes, options: ReadOptions, was: str | None = None) -> Grid:
    """The content is in UTF-8 if it ``was`` in some encoding."""
    text, encoding = (content.decode(), was) if was else decode(content, options.encoding)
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
    # In a frame that is not aligned in columns, nothing suggests an empty cell.
    plain = options.layout == "frame" and not re.search(r"(?m)^[ \t]+\S|[ \t]{2}\S", text)
    holes = delimiter == " " and not (plain or options.delimiter)
    return Grid(rows, f"{encoding}, {separator}", delimiter, holes=holes)


def _split(lines: list[str], delimiter: str, runs: bool = True) -> Iterator[Row]:
    if delimiter == " " and runs:
        lines = [re.sub("^# +", "#", line.replace("\t", " ").strip(" \n")) + "\n" for line in lines]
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


def _read_binary(content: bytes, kind: str, wanted: str | None) -> Grid:
    try:
        if is_workbook := kind == binary.WORKBOOK:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
            _check_size(unpacked, MAX_BYTES, "bytes, once unpacked")
        else:
            _check_size((table := binary.frame(content, kind)).size, MAX_CELLS, "cells")
        with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
            found = binary.sheets(content, wanted) if is_workbook else {"": binary.rows(table)}
            sheets = {
                name: _collect(Row(n, [*map(as_text, row)]) for n, row in enumerate(rows, 1))
                for name, rows in found.items()
            }
    except AbcgError:
        raise
    except Exception as error:  # These libraries have no error class for a broken file.
        raise AbcgError(f"it is not a readable {kind}. Save it again, or as CSV.") from error
    if not is_workbook:
        return Grid(sheets[""], kind, header=1)
    filled = [name for name, rows in sheets.items() if _widths(rows)] or list(sheets)[:1]
    if len(filled) != 1:
        raise AbcgError(
            f"the sheets {first_few(map(quoted, filled), 8)} hold numbers. Give --sheet NAME."
        )
    return Grid(sheets[filled[0]], f"workbook, sheet {quoted(filled[0])}")


def as_text(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return Typed(str(value).removesuffix(".0"))
    if isinstance(value, bytes):
        return decode(value, None)[0].strip()
    return "" if value is None else str(value).strip()
