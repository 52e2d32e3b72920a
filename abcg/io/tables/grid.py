"""The rows of a file as a rectangle of cells, whatever its format."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from abcg.graph.settings import require_memory
from abcg.io.tables.cells import is_number
from abcg.io.tables.columns import Column
from abcg.io.tables.options import ReadOptions
from abcg.io.tables.store import BATCH, TEXT, CellStore, Indices, Mask, ShapeTest

Record = tuple[int, int, list[str]]  # the first and the last line of a row, and its cells


@dataclass(frozen=True, eq=False)
class Grid:
    """Rows of cells. Short rows are padded with empty cells, and masks are (rows, columns)."""

    store: CellStore
    index: Indices  # (rows, columns): the place of each cell in the store
    lengths: Indices  # the cells that each row has in the file, empty ones included
    lines: Indices  # where each row starts, from 1
    last_lines: Indices  # where it ends, which is later if a cell holds a line break

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.index)

    def take(self, rows: Indices | Mask | slice) -> "Grid":
        """The same grid with only these rows."""
        return Grid(
            self.store,
            self.index[rows],
            self.lengths[rows],
            self.lines[rows],
            self.last_lines[rows],
        )

    def without_empty_rows(self) -> "Grid":
        """The same grid with only the rows in which something is written."""
        used = np.asarray(self.written.any(axis=1))
        return self if used.all() else self.take(used)

    def without_margin(self) -> "Grid":
        """The grid from its first used column, since a table need not start in column A."""
        margin = int(self.written.any(axis=0).argmax()) if self.size else 0
        return replace(self, index=self.index[:, margin:], lengths=self.lengths - margin)

    def test_shapes(self, test: ShapeTest) -> Mask:
        """Which cells pass a test that does not depend on their digits. See `store`."""
        return self.store.by_shape(test)[self.store.shape_of[self.index]]

    @cached_property
    def written(self) -> Mask:
        """The cells that are not empty."""
        return self.test_shapes(bool)

    @cached_property
    def numbers(self) -> Mask:
        """The cells that are numbers, with either decimal mark."""
        return self.test_shapes(is_number)

    @cached_property
    def missing(self) -> Mask:
        """The cells that are empty, or are marked as missing."""
        return self.store.missing[self.index]

    @cached_property
    def widths(self) -> Indices:
        """The number of cells in each row, up to its last that is not empty."""
        return self.index.shape[1] - self.written[:, ::-1].argmax(axis=1)

    def row(self, row: int) -> list[str]:
        """The text of each cell in a row, counted from 0."""
        return self.store.texts(self.index[row, : self.lengths[row]])

    def column(self, place: int, name: str = "") -> Column:
        """The column at a place, from 0."""
        return Column(name, place + 1, self.store, self.index[:, place], self.lines)


@dataclass(frozen=True)
class Source:
    """The rows of a file that are not empty, and what its format says about them."""

    grid: Grid
    description: str
    delimiter: str | None = None  # only text has one
    header: int | None = None  # its line, where the format says so
    hides_empty_cells: bool = False  # whether a short row may lack other cells than its last


class TypedNumber(str):
    """A number that a workbook holds as one. It has a decimal point whatever text cells have."""


def collect(records: Iterable[Record], options: ReadOptions, typed: bool = False) -> Grid:
    """Gather rows into a grid, in batches. With `typed`, cells may be `TypedNumber`s."""
    lines = array("i")
    last_lines = array("i")
    lengths = array("i")
    batches: list[pa.Array] = []
    typed_batches: list[Mask] = []
    pending = [""]  # The store's first cell pads the short rows.

    def store_pending() -> None:
        batches.append(pc.utf8_trim_whitespace(pa.array(pending, TEXT)))
        if typed:
            typed_batches.append(np.array([type(cell) is TypedNumber for cell in pending], bool))
        else:
            typed_batches.append(np.zeros(len(pending), bool))
        pending.clear()

    for line, last_line, cells in records:
        if len(pending) >= BATCH:
            store_pending()
        pending += cells
        lines.append(line)
        last_lines.append(last_line)
        lengths.append(len(cells))
    if pending:
        store_pending()

    store = CellStore(batches, np.concatenate(typed_batches), options)
    batches.clear()
    index = _padded_index(np.asarray(lengths))
    grid = Grid(store, index, np.asarray(lengths), np.asarray(lines), np.asarray(last_lines))
    return grid.without_empty_rows()


def _padded_index(lengths: Indices) -> Indices:
    """The cells of rows of these lengths, numbered from 1, with 0 beyond the end of a row."""
    width = int(lengths.max(initial=1))
    what = f"its {len(lengths):,} rows of up to {width:,} cells"
    require_memory(what, len(lengths) * width, "keep only the rows and columns that you need.")
    index = np.zeros((len(lengths), width), np.min_scalar_type(len(lengths) * width))
    index[np.arange(width) < lengths[:, None]] = np.arange(1, lengths.sum() + 1, dtype=index.dtype)
    return index
