"""A table of millions of rows, which must be a plain rectangle below its header.

Arrow splits it and converts its plain numbers. All else goes by the usual rules: the header is
found in the first lines, and a column is judged by a sample that holds each of its odd cells.
"""

import io
import re
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from abcg.errors import AbcgError
from abcg.graph.node import Array
from abcg.graph.settings import require_memory
from abcg.io import binary
from abcg.io.encodings import decode
from abcg.io.tables.cells import MISSING, ReadLog, Typed, is_nearly_number, quoted, value_of
from abcg.io.tables.columns import Column, find
from abcg.io.tables.grid import TooLarge, as_text, read_text
from abcg.io.tables.header import name_columns
from abcg.io.tables.options import ReadOptions
from abcg.io.tables.totals import MOST_SUMMARIES, is_statistic

HEAD, SAMPLED = 1_000_000, 500  # bytes in which the header is sought; plain numbers of each form
BYTES_FOR_A_NUMBER = 4  # of the file, for each 32 of memory, as measured
_WHOLE = "-?(0|[1-9][0-9]{0,14})"
_FORMS = [
    f"^{_WHOLE}{rest}$" for rest in ("", r"\.[0-9]+", ",[0-9]+", r"(\.[0-9]+)?e[-+]?[0-9]{1,2}")
]
_NINES = "^-?99+([.,]9*0*)?$"


class LargeColumn(Column):
    """Its cells are in Arrow, and become Python's only if they are labels."""

    def __init__(self, like: Column, text: pa.Array, lines: Array, typed: bool) -> None:
        self.name, self.position, self.missing = like.name, like.position, like.missing
        self.text, self.lines, self.typed = text, lines, typed  # type: ignore[assignment]

    @cached_property
    def cells(self) -> list[str]:  # type: ignore[override]
        coded = self.text.dictionary_encode()
        return np.array(self._python(coded.dictionary), object)[coded.indices.to_numpy()].tolist()

    @cached_property
    def distinct(self) -> int:
        return len(pc.unique(self.text))

    @property
    def repeats(self) -> bool:
        return 1 < self.distinct < len(self.text)

    def take(self, rows: Sequence[int]) -> "LargeColumn":
        return LargeColumn(self, self.text.take(rows), np.take(self.lines, rows), self.typed)

    def some(self, rows: Sequence[int] | Array) -> Column:
        cells, lines = self._python(self.text.take(rows)), np.asarray(self.lines)[rows].tolist()
        return Column(self.name, self.position, cells, lines, self.missing)

    @cached_property
    def sample(self) -> Column:
        sample = self.some(self._rows)
        words = [word for word in sample.words if not is_nearly_number(word)]
        absent = [cell for cell in sample.cells if cell.lower() in self.missing]
        other, empty = (
            pc.sum(pc.is_in(self.text, pa.array(own, self.text.type))).as_py()
            for own in (words, absent)
        )
        sample.numeric = 2 * other <= len(self.text) - empty > 0
        return sample

    def parsed(self, parse: Callable[[Column], Array]) -> Array:
        values, rows, careful = self._plain.copy(), self._rows, parse(self.sample)
        rest = np.isnan(values)
        if not (rest[rows] | (values[rows] == careful)).all():  # as where a mark groups thousands
            rest[:] = True
            careful = parse(self.some(rows := self._firsts(rest)))
        values[rest] = careful[pc.index_in(self.text.filter(rest), self.text.take(rows)).to_numpy()]
        return values

    @cached_property
    def _forms(self) -> list[Array]:
        return [_matches(self.text, form) for form in _FORMS]

    @cached_property
    def _plain(self) -> Array:
        """NaN where a cell is no plain number, or may stand for a missing one."""
        plain = np.any(self._forms, axis=0) & ~_matches(self.text, _NINES)
        values, text = np.full(len(plain), np.nan), self.text.filter(plain)
        values[plain] = pc.replace_substring(text, ",", ".").cast(pa.float64()).to_numpy()
        codes = [value for value in map(value_of, self.missing) if isinstance(value, float)]
        return np.where(np.isin(values, codes), np.nan, values)

    @cached_property
    def _rows(self) -> Array:
        """Those of the sample: each odd cell, some plain ones of each form, and the extremes."""
        odd = np.isnan(self._plain)
        rows = [self._firsts(odd), *(np.flatnonzero(own)[:SAMPLED] for own in self._forms)]
        ends = [] if odd.all() else [np.nanargmin(self._plain), np.nanargmax(self._plain)]
        return np.union1d(np.concatenate(rows), np.array(ends, int))

    def _firsts(self, among: Array) -> Array:
        codes = self.text.filter(among).dictionary_encode().indices.to_numpy()
        return np.flatnonzero(among)[np.unique(codes, return_index=True)[1]]

    def _python(self, text: pa.Array) -> list[str]:
        return (
            [Typed(cell) if cell else "" for cell in text.to_pylist()]
            if self.typed
            else text.to_pylist()
        )


def read_columns(
    path: Path, options: ReadOptions, log: ReadLog, beyond: TooLarge
) -> tuple[list[Column], str | None]:
    """And the delimiter, if it is text. A workbook stays ``beyond`` the limit."""
    size = path.stat().st_size
    require_memory(f"its {size:,} bytes", size // BYTES_FOR_A_NUMBER, "keep only what you need")
    content = path.read_bytes()
    if (kind := binary.binary_format(content)) == binary.WORKBOOK:
        raise beyond
    if kind:
        log.form.append(kind)
        return _of_a_frame(content, kind, options), None
    text, encoding = decode(content, options.encoding)
    content = text.encode()
    del text
    end = re.compile(rb"[\r\n]").search(content, HEAD)
    grid = read_text(content[: end.start()] if end else content, options, encoding)
    log.form.append(grid.description)
    head = name_columns(grid, options, log)
    width = max(len(row.cells) for row in grid.rows if row.line >= head[0].lines[0])
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in grid.rows)
    cells, lines = _split(content, str(grid.delimiter), head[0].lines[0], width)
    filled = np.any([pc.not_equal(own, "").to_numpy(False) for own in cells], axis=0)
    lines = lines[filled]
    columns = [
        LargeColumn(own, cells[margin + own.position - 1].filter(filled), lines, False)
        for own in head
        if margin + own.position <= width
    ]
    if columns[0] not in [find(name, list(columns), "text") for name in options.text]:
        _require_only_data(columns[0])
    return list(columns), grid.delimiter


def _split(content: bytes, delimiter: str, first: int, width: int) -> tuple[list[pa.Array], Array]:
    """The cells by column, and each row's line."""
    names, uneven, blank = [str(index) for index in range(width)], [], []

    def refuse(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.strip():
            blank.append(row.number - first)
            return "skip"
        uneven.append(row)
        return "error"

    try:
        table = pyarrow.csv.read_csv(
            io.BytesIO(content),
            pyarrow.csv.ReadOptions(use_threads=False, skip_rows=first - 1, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, ignore_empty_lines=False, invalid_row_handler=refuse
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except (pa.ArrowException, ValueError):
        where = f"line {uneven[0].number} does not" if uneven else "some line does not"
        raise AbcgError(
            f"in a table so large, every line of data must have its {width} cells, and {where}. "
            "Correct it, or save the table as Parquet."
        ) from None
    lines = first + np.delete(np.arange(len(table) + len(blank)), blank)
    return [pc.utf8_trim_whitespace(own.combine_chunks()) for own in table.columns], lines


def _of_a_frame(content: bytes, kind: str, options: ReadOptions) -> list[Column]:
    table, columns = binary.frame(content, kind), list[Column]()
    missing = MISSING | {marker.strip().lower() for marker in options.missing}
    for position, (name, own) in enumerate(table.items(), 1):
        if typed := own.dtype.kind in "fiu":
            text = pa.array(own, from_pandas=True).cast(pa.large_string()).fill_null("")
        else:
            codes, distinct = own.factorize()
            text = pa.array([*map(as_text, distinct), ""], pa.large_string())
            text = text.take(codes % len(text))
        like = Column(str(name), position, [], [], missing)
        columns.append(LargeColumn(like, text, np.arange(len(table)) + 2, typed))
    return columns


def _require_only_data(first: LargeColumn) -> None:
    """A small table's comments and closing totals are told by tests that would take too long."""
    marked = _matches(first.text, "^#") & ~_matches(first.text, "^#N/A$")
    suspects = [] if marked.all() else np.flatnonzero(marked)[:1].tolist()
    for row in range(max(0, len(marked) - MOST_SUMMARIES), len(marked)):
        cell = first.text[row]
        if is_statistic(cell.as_py()) and pc.sum(pc.equal(first.text, cell)).as_py() == 1:
            suspects.append(row)
    for row in suspects:
        raise AbcgError(
            f"line {first.lines[row]} ({quoted(first.text[row].as_py())}) may be a comment or a "
            f"summary. Delete it or, if it is data, give --text {first.flag}."
        )


def _matches(text: pa.Array, pattern: str) -> Array:
    return pc.match_substring_regex(text, pattern).to_numpy(False)
