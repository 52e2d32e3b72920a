"""Text tables, which Python's `csv` splits.

The delimiter is the one that sets numbers free: that leaves cells which are numbers and no more.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from abcg.errors import AbcgError
from abcg.io.encodings import decode
from abcg.io.spreadsheets import unguarded
from abcg.io.tables.cells import NUMBER, is_number
from abcg.io.tables.grid import Grid, Record, Source, collect
from abcg.io.tables.options import DELIMITERS, ReadOptions

SAMPLED_LINES = 200  # from which the delimiter is chosen
_DECLARED = re.compile(r'"?sep=(.)"?\s*')  # Excel's first line
_ALIGNED = re.compile(rb"[ \t\r\n][ \t]\S")  # a cell that spaces have pushed into its column
_GUARD = re.compile(rb"'\s*[=+\-@]")  # the apostrophe before text that is like a formula
_END_OF_FILE = b"\x1a"  # as DOS marks it


def read_text(content: bytes, options: ReadOptions) -> Source:
    """Decode a text file and split it, finding its delimiter unless that is given."""
    utf8, encoding = _as_utf8(content.removesuffix(_END_OF_FILE), options.encoding)
    declared = _DECLARED.fullmatch(next(_lines(utf8), ""))

    def lines() -> Iterator[str]:
        """The lines from the start. One that declares the delimiter is blank, and still counts."""
        rest = _lines(utf8)
        return itertools.chain(["\n"], itertools.islice(rest, 1, None)) if declared else rest

    delimiter = options.delimiter or (declared[1] if declared else _likely_delimiter(lines()))
    records = _records(lines(), delimiter)
    grid = collect(_without_guards(records) if _GUARD.search(utf8) else records, options)
    hides_empty_cells = False
    if delimiter == " ":
        if _is_ragged(grid):  # pandas writes an empty cell as two spaces in a row.
            exact = collect(_records(lines(), " ", merge_spaces=False), options)
            grid = grid if _is_ragged(exact) else exact
        # In a frame that is not aligned in columns, nothing suggests an empty cell.
        unaligned_frame = options.layout == "frame" and not _ALIGNED.search(b"\n" + utf8)
        hides_empty_cells = not (unaligned_frame or options.delimiter)
    description = _describe(grid, delimiter, encoding, options)
    return Source(grid, description, delimiter, hides_empty_cells=hides_empty_cells)


def _describe(grid: Grid, delimiter: str, encoding: str, options: ReadOptions) -> str:
    """The encoding and the delimiter, in words for the log."""
    names = {character: f"{name}s" for name, character in DELIMITERS.items()}
    separator = f"separated by {names.get(delimiter, repr(delimiter))}"
    if grid.lengths.max(initial=1) == 1:
        separator = "one column"
    if not options.encoding and not encoding.lower().startswith(("utf", "ascii")):
        encoding += " (a guess: if names look wrong, give --encoding)"
    return f"{encoding}, {separator}"


def _as_utf8(content: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The text in UTF-8, whose lines can be read again and again with no copy, and its encoding."""
    text, encoding = decode(content, encoding)
    utf8 = text.encode().replace(b"\0", b"")
    return (content if utf8 == content else utf8), encoding


def _lines(utf8: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(utf8), "utf-8", newline=None)


def _records(lines: Iterable[str], delimiter: str, merge_spaces: bool = True) -> Iterator[Record]:
    """Split lines into rows. With `merge_spaces`, a run of spaces counts as one."""
    if delimiter == " " and merge_spaces:
        lines = map(_with_plain_spaces, lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=merge_spaces)
    line = 1
    try:
        for cells in reader:
            last_line = reader.line_num
            if last_line > line and _swallows_a_row(cells, delimiter):
                raise csv.Error
            yield line, last_line, cells
            line = last_line + 1
    except csv.Error:
        raise AbcgError(
            f"line {line} opens a quotation mark that it does not close, or has an endless cell. "
            "Correct it, or give --delimiter."
        ) from None


def _without_guards(records: Iterable[Record]) -> Iterator[Record]:
    """The rows with their text as it was before it was guarded. In '+' the marks are quotes."""
    for line, last_line, cells in records:
        yield line, last_line, [cell if cell.endswith("'") else unguarded(cell) for cell in cells]


def _with_plain_spaces(line: str) -> str:
    """A line whose cells only spaces separate. A # before the first is no cell of its own."""
    line = line.replace("\t", " ").strip(" \n")
    return f"#{line[1:].lstrip(' ')}\n" if line.startswith("# ") else f"{line}\n"


def _swallows_a_row(cells: list[str], delimiter: str) -> bool:
    """Whether the later lines of a quoted cell look like rows of data."""
    for cell in cells:
        if delimiter in cell:
            for line in cell.split("\n")[1:]:
                if delimiter in line and any(map(is_number, line.split(delimiter))):
                    return True
    return False


def _is_ragged(grid: Grid) -> bool:
    """Whether the rows with numbers differ in length. The first may be a title."""
    below = grid.take(slice(1, None))
    return len(np.unique(below.lengths[below.numbers.any(axis=1)])) > 1


def _likely_delimiter(all_lines: Iterable[str]) -> str:
    """The first delimiter that sets numbers free on most of the lines where any does."""
    lines = list(itertools.islice(filter(str.strip, all_lines), SAMPLED_LINES))
    lengths = {mark: _lengths_of_numeric_rows(lines, mark) for mark in DELIMITERS.values()}
    most = max(map(len, lengths.values()))
    for delimiter, found in lengths.items():
        if delimiter == "," and _commas_are_decimal(lines):
            continue
        split = sum(length > 1 for length in found)
        # Spaces also set free the numbers in a title or a name, which tells in a short table.
        needed = len(found) / 2 if delimiter == " " else 0
        if 2 * len(found) + 1 >= most and split > needed:
            return delimiter
    # A single column, a table of words, or a quotation mark left open, which is reported later.
    if lengths["\t"]:
        return "\t"
    present = (mark for mark in "\t;|," if lines and mark in lines[-1])
    return next(present, ",")


def _lengths_of_numeric_rows(lines: list[str], delimiter: str) -> list[int]:
    """The number of cells in each row where this delimiter sets a number free."""
    try:
        rows = (cells for _, _, cells in _records(lines, delimiter))
        return [len(cells) for cells in rows if any(map(is_number, map(str.strip, cells)))]
    except AbcgError:
        return []


def _commas_are_decimal(lines: list[str]) -> bool:
    """Whether "1,5 2,5" is two cells here, and "x" above "1,5" one column."""
    lines = [re.sub(r'"[^"]*"', "text", line) for line in lines]
    words = [line.split() for line in lines]
    with_comma = [word for word in itertools.chain(*words) if "," in word]
    if not with_comma or not all(map(_has_decimal_comma, with_comma)):
        return False
    return "," not in lines[0] or all(len(line) > 1 for line in words)


def _has_decimal_comma(word: str) -> bool:
    return bool(NUMBER["comma"].fullmatch(word)) and word == word.strip(",")
