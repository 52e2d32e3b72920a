"""A sheet of an .xlsx workbook, read by openpyxl."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from abcg.errors import AbcgError
from abcg.graph.settings import require_memory
from abcg.graph.wording import first_few
from abcg.io.tables.cells import quoted
from abcg.io.tables.grid import Grid, Record, Source, TypedNumber, collect
from abcg.io.tables.options import ReadOptions

KIND = ".xlsx workbook"
BYTES_FOR_A_CELL = 16  # of the unpacked workbook, by which the memory that it needs is foreseen
# openpyxl reports this mark wherever the file does not mention it, so it is sought in the XML.
_COMPUTE_ON_LOADING = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](1|true)""")


def read_workbook(content: bytes, options: ReadOptions) -> Source:
    """The sheet that the options name, or else the one visible sheet that holds numbers."""
    with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
        grids = _sheets(content, options)
    filled = [name for name, grid in grids.items() if _holds_data(grid)] or list(grids)[:1]
    if len(filled) != 1:
        raise AbcgError(
            f"the sheets {first_few(map(quoted, filled), 8)} hold numbers. Give --sheet NAME."
        )
    return Source(grids[filled[0]], f"workbook, sheet {quoted(filled[0])}")


def _holds_data(grid: Grid) -> bool:
    """Whether a sheet has numbers, other than in a title above further rows."""
    return bool(grid.numbers[1:].any() if grid.size > 1 else grid.numbers.any())


def _sheets(content: bytes, options: ReadOptions) -> dict[str, Grid]:
    """The grid of each sheet that may be meant: the one that is named, or all visible ones."""
    import openpyxl  # It is slow to import, and most tables are text.

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        what = f"its {size:,} bytes, once unpacked,"
        require_memory(what, size // BYTES_FOR_A_CELL, "save the sheet as CSV.")
        settings = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        uncomputed = any(_COMPUTE_ON_LOADING.search(archive.read(name)) for name in settings)
    values = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)

    names = [sheet.title for sheet in values.worksheets]
    if options.sheet is None:
        chosen = [name for name in names if values[name].sheet_state == "visible"]
    elif options.sheet in names:
        chosen = [options.sheet]
    else:
        known = first_few(map(repr, names), 8)
        raise AbcgError(f"it has no sheet {options.sheet!r}, only {known}.")
    return {
        name: collect(_records(values[name], formulas[name], uncomputed), options, typed=True)
        for name in chosen
    }


def _records(values: Any, formulas: Any, uncomputed: bool) -> Iterator[Record]:
    """The rows of a sheet that is open twice, for its stored values and for its formulas.

    A program that computes no formula stores nothing for it, or else stores 0 and marks the
    workbook as `uncomputed`.
    """
    # Programs often record a wrong size for the sheet.
    values.reset_dimensions()
    formulas.reset_dimensions()
    for line, (cells, sources) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        for cell, source in zip(cells, sources, strict=True):
            nothing_stored = cell.value is None and cell.data_type == "n"
            if source.data_type == "f" and (nothing_stored or (uncomputed and _is_zero(cell))):
                raise AbcgError(
                    f"cell {source.coordinate} is a formula that was never computed, in sheet "
                    f"{quoted(values.title)}. Open the workbook in a spreadsheet, recalculate it "
                    "and save it."
                )
        texts = [as_text(cell.value) for cell in cells]
        if any(texts):
            yield line, line, texts


def _is_zero(cell: Any) -> bool:
    """Whether a cell stores 0, which openpyxl turns into midnight under a date's format."""
    return cell.value in (0, "0", datetime.time(0), datetime.timedelta(0))


def as_text(value: object) -> str:
    """A value of Python's as the cell of a table."""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return TypedNumber(str(value).removesuffix(".0"))
    return "" if value is None else str(value).strip()
