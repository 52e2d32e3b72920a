"""Tables as people save them, read into one array per group or into a data frame.

    file -> rows of cells -> named columns -> a layout -> groups, or else a frame
        grid           header, totals    kinds, layout

Each stage settles what the file shows. Where two readings are plausible it stops, and names the
cell and the option that decides. docs/data-files.md states every rule.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abcg.errors import AbcgError
from abcg.io.files import StrPath
from abcg.io.tables.cells import listed
from abcg.io.tables.columns import Array, select_rows
from abcg.io.tables.frame import as_frame
from abcg.io.tables.grid import read_grid
from abcg.io.tables.groups import as_groups
from abcg.io.tables.header import name_columns
from abcg.io.tables.options import ReadOptions
from abcg.io.tables.totals import without_closing_rows

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["ReadOptions", "Reading", "read", "read_frame", "read_table"]


@dataclass(frozen=True)
class Reading:
    """What a file holds, as a dict of groups or as a frame, and how it was read."""

    data: Any
    notes: list[str]


def read_table(path: StrPath, **options: Any) -> dict[str, Array]:
    """Read a table, as text or .xlsx, into one array of observations per group.

    The options are the table flags of `abcg fit`: `layout` ("wide", "long" or "rows"), `group`,
    `value`, `columns`, `ignore`, `where`, `header`, `delimiter`, `decimal`, `encoding`, `sheet`,
    `missing`, `text` and `gaps`. Missing values at either end of a group are dropped. One inside a
    group is an error unless `gaps="drop"`.
    """
    return read(path, **options).data


def read_frame(path: StrPath, **options: Any) -> "pd.DataFrame":
    """Read a table, as text or .xlsx, into a data frame for `abcg.Model(table)`.

    No column is given a role, and missing values stay in place as NaN. The options are `columns`,
    `ignore`, `header`, `delimiter`, `decimal`, `encoding`, `sheet`, `missing`, `text` (columns to
    keep as they are written) and `where` (the rows to keep, such as `{"sex": "F"}`).
    """
    if options.pop("layout", None) not in (None, "frame"):
        raise AbcgError("a frame has no other layout. For groups, use abcg.read_table.")
    return read(path, layout="frame", **options).data


def read(path: StrPath, **options: Any) -> Reading:
    """As `read_table` or, with `layout="frame"`, as `read_frame`, with an account of it."""
    checked = ReadOptions.of(**options)
    try:
        return _read(Path(path), checked)
    except AbcgError as error:
        raise AbcgError(f"{path}: {error}") from None


def _read(path: Path, options: ReadOptions) -> Reading:
    grid = read_grid(path, options)
    columns, header, aside = name_columns(grid, options)
    columns, closing = without_closing_rows(columns, bare=options.layout != "frame")
    aside += closing
    rows, columns = len(columns[0].cells), select_rows(columns, options.where)
    if others := rows - len(columns[0].cells):
        aside.append(f"{others:,} of {rows:,} rows (--where)")
    data: Any
    if options.layout == "frame":
        data, account = as_frame(columns, options, grid.delimiter)
    else:
        data, account = as_groups(columns, options, grid.delimiter, totalled=bool(closing))

    form = [grid.description, *([f"decimal {account.decimal}s"] if grid.delimiter else [])]
    form.append(f"header on line {header}" if header else "no header")
    lines = [", ".join(form), *account.contents]
    if aside := aside + account.aside:
        lines.append(f"set aside: {listed(aside)}")
    return Reading(data, [f"Read {path} as {account.shape}", *(f"  {line}" for line in lines)])
