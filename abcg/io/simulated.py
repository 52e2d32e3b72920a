"""`abcg.simulate_table`: a reference table as a frame, or streamed to Parquet or CSV."""

import itertools
import warnings
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.model import Model
from abcg.graph.settings import require_memory
from abcg.inference.simulated_table import SimulatedTable
from abcg.io.files import StrPath, atomic_stream, check_writable
from abcg.io.spreadsheets import guarded

# Arrow writes a number in a CSV file with the fewest digits that give it back exactly.
_WRITERS = {".parquet": pyarrow.parquet.ParquetWriter, ".csv": pyarrow.csv.CSVWriter}


def simulate_table(
    model: Model | Mapping[str, Model],
    *,
    simulations: int,
    seed: int | str | None = None,
    client: Any = None,
    checkpoint: StrPath | None = None,
    timeout: float | None = None,
    output: StrPath | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> pd.DataFrame | None:
    """Simulate a reference table from the prior, for ``fit_table`` and ``choose_model``.

    The frame has a row for each simulation, and a column for each parameter and summary. A dict of
    models by name gives so many ``simulations`` of each, and the column ``model``. A simulation
    that fails keeps its row, with NaN for its summaries, and a warning counts those. The frame's
    ``attrs`` hold the ``seed`` and the number that ``failed``.

    output, overwrite
        A ``.parquet`` or ``.csv`` file. The rows go there as they are made, and None is returned.
    client, checkpoint, timeout, progress
        As for :func:`gibbs`. A call that exceeds the ``timeout`` fails; the others change no row.
    """
    table = SimulatedTable(
        model,
        simulations=simulations,
        seed=seed,
        client=client,
        checkpoint=checkpoint,
        timeout=timeout,
        progress=progress,
    )
    frame = None
    if output is None:
        frame = as_frame(table)
    else:
        write_table(table, output, overwrite)
    for problem in table.problems:
        warnings.warn(problem, AbcgWarning, stacklevel=2)
    return frame


def as_frame(table: SimulatedTable) -> pd.DataFrame:
    """Simulate a table, and hold it whole."""
    require_memory(f"{table.rows:,} rows", _cells(table), "write them to a file, with output=")
    frame = pd.concat(table.chunks(), ignore_index=True)
    frame.attrs = {"seed": table.seed, "failed": table.failed}
    return frame


def write_table(table: SimulatedTable, path: StrPath, overwrite: bool) -> None:
    """Simulate a table into a file, which is whole or absent. Only one chunk is held at a time."""
    writer_of = _WRITERS.get(Path(path).suffix.lower())
    if writer_of is None:
        raise AbcgError(f"the table's name must end in {' or '.join(_WRITERS)}, unlike {path}")
    check_writable(path, overwrite, size=_cells(table))  # no cell takes much less than a byte
    with closing(table.chunks()) as frames:
        stored = map(_with_guarded_text, frames) if writer_of is pyarrow.csv.CSVWriter else frames
        chunks = (pa.Table.from_pandas(frame, preserve_index=False) for frame in stored)
        first = next(chunks)
        # Parquet gives these back as the frame's `attrs`.
        schema = first.schema.with_metadata({"PANDAS_ATTRS": f'{{"seed": {table.seed}}}'})
        with atomic_stream(path, overwrite) as file, writer_of(file, schema) as writer:
            for chunk in itertools.chain([first], chunks):
                writer.write_table(chunk)


def _with_guarded_text(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows with the names of their columns and models as a CSV file holds them."""
    labels = {
        name: column.map({label: guarded(str(label)) for label in column.unique()})
        for name, column in frame.select_dtypes(exclude=["number", "bool"]).items()
    }
    return frame.assign(**labels).rename(columns=guarded)


def _cells(table: SimulatedTable) -> int:
    return table.rows * (len(table.parameters) + len(table.summaries))
