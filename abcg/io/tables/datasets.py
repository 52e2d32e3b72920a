"""Files whose columns have names and types: those of Stata and SAS, Parquet and Feather."""

import io
import warnings
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.settings import require_memory
from abcg.io.tables.cells import quoted
from abcg.io.tables.grid import Grid, Source
from abcg.io.tables.options import ReadOptions
from abcg.io.tables.store import TEXT, CellStore
from abcg.io.tables.workbook import as_text

if TYPE_CHECKING:
    import pandas as pd

STATA = "Stata file"
SAS = "SAS file"
SAS_TRANSPORT = "SAS transport file"
PARQUET = "Parquet file"
FEATHER = "Feather file"
_LARGEST_WHOLE_FLOAT = 1e16  # Beyond it, a float has lost digits and is written with an exponent.


def read_dataset(content: bytes, kind: str, options: ReadOptions) -> Source:
    """Read such a file into a grid like any other, whose first row holds the names."""
    if kind in (PARQUET, FEATHER):
        columns = _read_with_arrow(content, kind)
    else:
        columns = _read_with_readstat(content, kind, options.encoding)
    if not columns or columns[0].empty:
        raise AbcgError("it holds no rows. Save or export the table again.")
    rows = len(columns[0]) + 1  # with the names
    width = len(columns)
    remedy = "keep only the rows and columns that you need."
    require_memory(f"its {rows - 1:,} rows of {width:,} cells", rows * width, remedy)

    batches = []
    typed = np.zeros((width, rows), bool)
    for place, column in enumerate(columns):
        text, typed[place, 1:] = _as_cells(column, options.encoding)
        batches += [pa.array([str(column.name).strip()], TEXT), text]
    store = CellStore(batches, typed.ravel(), options)
    index = np.arange(typed.size, dtype=np.min_scalar_type(typed.size)).reshape(width, rows).T
    lines = np.arange(1, rows + 1)
    grid = Grid(store, index, np.full(rows, width), lines, lines)
    return Source(grid.without_empty_rows(), kind, header=1)


def _read_with_arrow(content: bytes, kind: str) -> "list[pd.Series]":
    """The columns, led by those levels of pandas' index that add something to them."""
    import pandas as pd

    read = pd.read_parquet if kind == PARQUET else pd.read_feather
    table = read(io.BytesIO(content))
    stored = _levels_and_columns(table)
    # One gap turns integers into floats, which merges long ones. The nullable types keep them,
    # but serve only these columns, since they would turn an index of periods into numbers.
    rounded = [place for place, column in enumerate(stored) if _may_be_rounded(column)]
    if rounded:
        exact = _levels_and_columns(read(io.BytesIO(content), dtype_backend="numpy_nullable"))
        for place in rounded:
            stored[place] = exact[place]

    levels = stored[: table.index.nlevels]
    columns = stored[table.index.nlevels :]
    if table.index.names == [None] and levels[0].dtype.kind in "iu":  # It numbers the rows.
        return columns
    return [level for level in levels if not _is_among(level, columns)] + columns


def _levels_and_columns(table: "pd.DataFrame") -> "list[pd.Series]":
    """Each level of a frame's index, and then each of its columns."""
    import pandas as pd

    levels = [
        pd.Series(table.index.get_level_values(place), name="" if name is None else name)
        for place, name in enumerate(table.index.names)
    ]
    return levels + [column for _, column in table.reset_index(drop=True).items()]


def _may_be_rounded(column: "pd.Series") -> bool:
    """Whether a column may be long integers that a gap has turned into floats."""
    return column.dtype == np.float64 and column.hasnans and column.abs().max() >= 2**53


def _is_among(level: "pd.Series", columns: "list[pd.Series]") -> bool:
    """Whether a level of the index is also one of the columns."""
    namesakes = (column for column in columns if column.name == level.name)
    return any(column.astype(str).equals(level.astype(str)) for column in namesakes)


def _read_with_readstat(content: bytes, kind: str, encoding: str | None) -> "list[pd.Series]":
    """The columns, with the labels of their values where they have any."""
    import pyreadstat

    readers: dict[str, Any] = {
        STATA: pyreadstat.read_dta,
        SAS: pyreadstat.read_sas7bdat,
        SAS_TRANSPORT: pyreadstat.read_xport,
    }
    try:
        table, metadata = readers[kind](io.BytesIO(content), encoding=encoding)
    except UnicodeError:
        raise AbcgError(
            f"the text in this {kind} is not {encoding or 'UTF-8'}. "
            "Name its encoding, as in --encoding cp1252."
        ) from None
    columns = []
    for name, column in table.items():
        if metadata.readstat_variable_types[name] == "float":
            column = column.astype(np.float32)  # so that 4.1 is not 4.099999904632568
        if labels := metadata.variable_value_labels.get(name):
            column = _labelled(column, labels)
        columns.append(column)
    return columns


def _labelled(column: "pd.Series", labels: dict[Any, str]) -> "pd.Series":
    """The labels in place of the numbers, unless that would merge two of them."""
    values = column.dropna().unique().tolist()
    named: dict[str, Any] = {}
    for value in values:
        label = as_text(labels.get(value, value))
        other = named.setdefault(label, value)
        if other != value:
            message = (
                f"column {quoted(str(column.name))} labels both {other:g} and {value:g} as "
                f"{quoted(label)}, so it is read as its numbers. If some of them stand for a "
                "missing value, name them with --missing."
            )
            warnings.warn(message, AbcgWarning, stacklevel=2)
            return column
    if not any(value in labels for value in values):
        return column
    return column.map({value: label for label, value in named.items()})


def _as_cells(column: "pd.Series", encoding: str | None) -> tuple[pa.Array, bool]:
    """The text of a column's cells, and whether they are numbers by their type."""
    if column.dtype.kind in "fiu":
        numbers = pa.chunked_array(pa.array(column, from_pandas=True)).combine_chunks()
        return _numbers_as_text(numbers).fill_null(""), True
    if column.dtype == object:
        column = column.map(lambda value: _as_scalar(value, encoding), na_action="ignore")
    codes, distinct = column.factorize()  # A missing value has the code -1.
    values = distinct.tolist()
    typed = all(type(value) in (int, float, Decimal) for value in values)
    cells = pa.array([*map(as_text, values), ""], TEXT)
    return cells.take(codes % len(cells)), typed


def _as_scalar(value: object, encoding: str | None) -> object:
    """Bytes and collections as text, and any other value as it is."""
    if isinstance(value, bytes):
        return value.decode(encoding or "utf-8", "backslashreplace")
    return str(value) if isinstance(value, list | dict | np.ndarray) else value


def _numbers_as_text(numbers: pa.Array) -> pa.Array:
    """Numbers as cells, with the whole ones written in full."""
    if pa.types.is_integer(numbers.type):
        return numbers.cast(TEXT)
    if pa.types.is_float16(numbers.type):
        numbers = numbers.cast(pa.float32())
    # Arrow would write a whole number of eleven digits, such as an identifier, with an exponent.
    small = pc.less(pc.abs(numbers), _LARGEST_WHOLE_FLOAT)
    whole = pc.and_(small, pc.equal(numbers, pc.floor(numbers)))
    integers = pc.if_else(whole, numbers, None).cast(pa.int64())
    return pc.coalesce(integers.cast(TEXT), numbers.cast(TEXT))
