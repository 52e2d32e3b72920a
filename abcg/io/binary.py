"""Tables that are not text, told apart by their first bytes, as rows of Python's values."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from abcg.errors import AbcgError
from abcg.graph.wording import first_few

if TYPE_CHECKING:
    import pandas as pd

WORKBOOK = ".xlsx workbook"
_SIGNATURES = {
    rb"PK\x03\x04": WORKBOOK,
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0": "Stata file",
    rb"\0{12}\xc2\xea\x81\x60": "SAS file",
    rb"HEADER RECORD\*{7}LIB": "SAS transport file",
    rb"PAR1[\0\x15]": "Parquet file",
    rb"ARROW1\0": "Feather file",
}
_FROM_R = "write.csv(table, 'table.csv') in R"
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted workbook. Save it as plain .xlsx or as CSV",
    rb"PK.{28}mimetypeapplication/vnd.oasis": "an OpenDocument file. Save it as .xlsx or as CSV",
    rb"\$FL[23]@": "an SPSS file. In SPSS, choose File > Export > CSV Data",
    rb"RD[XAB]\d\n|[XB]\n\0\0\0": f"an R file. Export the table with {_FROM_R}",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": f"compressed. Unpack it or, if R saved it, use {_FROM_R}",
    rb"MATLAB \d": "a MATLAB file. Export the table with writetable",
    rb"\x89HDF|CDF[\x01\x02]": "an HDF5 or NetCDF file. In Python, export its table with to_csv",
    rb"SQLite format": "an SQLite database. Export the table with sqlite3 -header -csv",
    rb"\x93NUMPY|\x80[\x02-\x05]": "a NumPy file or a pickle. In Python, save it again as CSV",
}

Rows = Iterator[Sequence[Any]]


def binary_format(content: bytes) -> str | None:
    """The name of a format that is read here, or None for what may be text."""
    for signature, advice in _UNREAD.items():
        if re.match(signature, content, re.DOTALL):
            raise AbcgError(f"it is {advice}.")
    return next((name for start, name in _SIGNATURES.items() if re.match(start, content)), None)


def sheets(content: bytes, wanted: str | None) -> dict[str, Rows]:
    """The `wanted` sheet of a workbook, or each visible one."""
    import openpyxl  # It is slow to import, and most tables are text.

    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        for data_only in (True, False)
    )
    names = [sheet.title for sheet in values.worksheets]
    if wanted is not None and wanted not in names:
        raise AbcgError(f"it has no sheet {wanted!r}, only {first_few(map(repr, names), 8)}.")
    chosen = [wanted] if wanted else [n for n in names if values[n].sheet_state == "visible"]
    return {name: _sheet_rows(values[name], formulas[name]) for name in chosen}


def _sheet_rows(values: Any, formulas: Any) -> Rows:
    # Programs often record a wrong size for the sheet.
    values.reset_dimensions()
    formulas.reset_dimensions()
    for cells, sources in zip(values.rows, formulas.rows, strict=True):
        for cell, source in zip(cells, sources, strict=True):
            if source.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise AbcgError(
                    f"cell {source.coordinate} is a formula that was never computed. "
                    "Open the workbook in a spreadsheet and save it."
                )
        yield [cell.value for cell in cells]


def frame(content: bytes, kind: str) -> "pd.DataFrame":
    """Of any format but a workbook."""
    import pandas as pd

    file = io.BytesIO(content)
    try:
        with warnings.catch_warnings(action="ignore"):
            if kind == "SAS transport file":  # pandas reads a zero as a tiny number
                table = pd.read_sas(file, format="xport").replace(16.0**-65, 0)
            elif kind == "SAS file":
                table = pd.read_sas(file, format="sas7bdat")
            else:
                table = getattr(pd, f"read_{kind.split()[0].lower()}")(file)
    except Exception as error:  # pandas has no error class for a broken file.
        raise AbcgError(f"it is not a readable {kind}. Save it again, or as CSV.") from error
    return table.reset_index(drop=table.index.names == [None])


def rows(table: "pd.DataFrame") -> Rows:
    """Its names, and then its rows."""
    import pandas as pd

    yield list(map(str, table.columns))
    for row in zip(*(column.array for _, column in table.items()), strict=True):
        yield [None if pd.isna(value) is True else value for value in row]
