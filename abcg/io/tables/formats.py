"""Which format a file has, going by its first bytes, and so which library reads it."""

import re
from pathlib import Path

from abcg.errors import AbcgError
from abcg.graph.settings import require_memory
from abcg.io.tables import datasets, workbook
from abcg.io.tables.delimited import read_text
from abcg.io.tables.grid import Source
from abcg.io.tables.options import ReadOptions

BYTES_FOR_A_CELL = 8  # of a file, by which the memory that it needs is foreseen
_SIGNATURES = {
    rb"PK\x03\x04": workbook.KIND,
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0": datasets.STATA,
    rb"\0{12}\xc2\xea\x81\x60": datasets.SAS,
    rb"HEADER RECORD\*{7}LIB": datasets.SAS_TRANSPORT,
    rb"PAR1[\0\x15]": datasets.PARQUET,
    rb"ARROW1\0": datasets.FEATHER,
}
_FROM_R = "write.csv(table, 'table.csv') in R"
_ADVICE_FOR_OTHERS = {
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


def read_source(path: Path, options: ReadOptions) -> Source:
    """Read a file of any format into a grid of cells."""
    content = _content(path)
    kind = _binary_format(content)
    if kind is None:
        return read_text(content, options)
    try:
        if kind == workbook.KIND:
            return workbook.read_workbook(content, options)
        return datasets.read_dataset(content, kind, options)
    except (AbcgError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:  # These libraries have no error class for a broken file.
        raise AbcgError(f"it is not a readable {kind}. Save it again, or as CSV.") from error


def _content(path: Path) -> bytes:
    """The bytes of a file, once it is known that memory will hold its table."""
    try:
        size = path.stat().st_size
        remedy = "keep only the rows and columns that you need."
        require_memory(f"its {size:,} bytes", size // BYTES_FOR_A_CELL, remedy)
        return path.read_bytes()
    except OSError as error:
        raise AbcgError(f"{error.strerror}. Check the path.") from None


def _binary_format(content: bytes) -> str | None:
    """The name of a format that is read here, or None for what may be text."""
    for signature, advice in _ADVICE_FOR_OTHERS.items():
        if re.match(signature, content, re.DOTALL):
            raise AbcgError(f"it is {advice}.")
    return next((name for start, name in _SIGNATURES.items() if re.match(start, content)), None)
