"""Read a table, as people save one, into an array for each group or into a data frame.

Every file, whatever its format or size, takes the way that `_read` lays out. Take this one:

    Yields in 2024
    row;north;south
    1;4,2;5,1
    2;3,9;4,8
    3;4,4;5,6
    Mean;4,17;5,17

1. `formats` looks at the first bytes, and hands the file to `delimited` (text), `workbook` (.xlsx)
   or `datasets` (Stata, SAS, Parquet, Feather). Each makes a `Grid` of cells, all still text.
   Here the delimiter is found to be a semicolon.
2. `body` asks `header` which line holds the names, drops titles, footnotes and comments, and cuts
   the rest into named `Column`s. Here line 2 is the header, and line 1 is set aside.
3. `totals` drops the closing rows that summarise the others, which `arithmetic` recognises.
   Here that is the mean.
4. `selection` keeps the rows that the option `where` asks for.
5. `layout` gives the columns their roles, from what `kinds` says that each may be. Here "row"
   only numbers the rows, so the table is wide: each other column is a group. A frame has no
   roles, and skips this step.
6. `numbers` converts the cells, with the one decimal mark that `marks` finds. Here it is a comma.
7. `groups` makes the arrays, {"north": [4.2, 3.9, 4.4], "south": [5.1, 4.8, 5.6]}, or else
   `frame` makes the data frame. `times` tells `groups` where a series lacks a row.

A step decides only what the file shows. Where two readings are plausible it stops, and names the
cell and the option that decides. What it sets aside, it notes in the `log` for the user.

The steps share `options` (what the user said), `cells` (what one cell holds), `columns` and `grid`
(views of many cells), and `store`, which holds the text and makes tests quick for millions.
"""

import logging
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.wording import first_few
from abcg.io.encodings import CODE_PAGE
from abcg.io.files import StrPath
from abcg.io.tables.body import name_columns
from abcg.io.tables.columns import Column, find, refuse_two_encodings
from abcg.io.tables.formats import read_source
from abcg.io.tables.frame import as_frame
from abcg.io.tables.groups import as_groups
from abcg.io.tables.log import ReadLog
from abcg.io.tables.options import ReadOptions
from abcg.io.tables.selection import select_rows
from abcg.io.tables.store import Array
from abcg.io.tables.totals import without_closing_rows

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["ParsedTable", "ReadOptions", "read", "read_frame", "read_table"]


class ParsedTable(NamedTuple):
    """What a file holds, as a dict of groups or as a frame, and how it was read."""

    data: Any
    notes: list[str]
    log: ReadLog


def read_table(path: StrPath, **options: Any) -> dict[str, Array]:
    """Read a table into one array of observations per group.

    The options are the table flags of `abcg fit`: `layout` ("wide", "long" or "rows"), `group`,
    `value`, `columns`, `ignore`, `where`, `header`, `delimiter`, `decimal`, `encoding`, `sheet`,
    `missing`, `text` and `gaps`. Missing values at either end of a group are dropped. One inside a
    group, or a time that it skips, is an error unless `gaps="drop"`. With `gaps="keep"`, those
    before a group's last value stay in their places, as NaN.
    """
    return _read_and_report(path, **options)


def read_frame(path: StrPath, **options: Any) -> "pd.DataFrame":
    """Read a table into a data frame for `abcg.Model(table)`.

    No column is given a role, and missing values stay in place as NaN. The options are `columns`,
    `ignore`, `header`, `delimiter`, `decimal`, `encoding`, `sheet`, `missing`, `text` (columns to
    keep as they are written) and `where` (the rows to keep, such as `{"sex": "F"}`).
    """
    if options.pop("layout", None) not in (None, "frame"):
        raise AbcgError("a frame has no other layout. For groups, use abcg.read_table.")
    return _read_and_report(path, layout="frame", **options)


def read(path: StrPath, **options: Any) -> ParsedTable:
    """Read a table as `read_table` or, with `layout="frame"`, as `read_frame`, and say how."""
    checked = ReadOptions.of(**options)
    log = ReadLog()
    try:
        data = _read(Path(path), checked, log)
    except AbcgError as error:
        raise AbcgError(f"{path}: {error}") from None
    except MemoryError:
        raise AbcgError(
            f"{path}: there is not enough memory to read it. "
            "Keep only the rows and columns that you need, or allow the job more memory."
        ) from None
    lines = [", ".join(log.form), *log.contents]
    if log.aside:
        lines.append(f"set aside: {first_few(log.aside, 8)}")
    notes = [f"Read {path} as {log.shape}", *(f"  {line}" for line in lines)]
    return ParsedTable(data, notes, log)


def _read_and_report(path: StrPath, **options: Any) -> Any:
    """Read a table, and log what was set aside. If that looked like data, warn instead."""
    data, notes, log = read(path, **options)
    if log.suspect:
        warnings.warn(f"{path}: {notes[-1].strip()}", AbcgWarning, stacklevel=3)
    elif log.aside:
        logging.getLogger("abcg").warning("%s: %s", path, notes[-1].strip())
    return data


def _read(path: Path, options: ReadOptions, log: ReadLog) -> Any:
    """Take a file through the steps that this module's docstring describes."""
    all_rows, delimiter = _named_columns(path, options, log)
    columns = without_closing_rows(all_rows, options, log)
    totalled = columns[0].size < all_rows[0].size
    columns = select_rows(columns, options, log)
    if options.layout == "frame":
        return as_frame(columns, options, delimiter, log)
    return as_groups(columns, options, delimiter, log, totalled)


def _named_columns(
    path: Path, options: ReadOptions, log: ReadLog
) -> tuple[list[Column], str | None]:
    """The columns below the header, and the delimiter if the file is text."""
    source = read_source(path, options)
    log.form.append(source.description)
    columns = name_columns(source, options, log)
    named_code_pages = [options.encoding] if source.delimiter and options.encoding else []
    ignored = [find(name, columns, "ignore") for name in options.ignore]
    for column in columns:
        if column not in ignored:
            refuse_two_encodings(column, [CODE_PAGE, *named_code_pages])
    return columns, source.delimiter
