"""Read a reference table from its files, and the observed summaries from theirs.

Each file goes through the reader of `tables/`. What is added here is how several make one table:

- Files with the same columns are stacked, as those of a job array are.
- Sets of files with no column in common are put side by side, as parameters and summaries may be.
- The files of different models are stacked under the column `model`, whatever their parameters.
"""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from abcg.abc.reference.table import MODEL_COLUMN
from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.named import require_same_names
from abcg.graph.wording import counted, first_few, nearest
from abcg.io.table_files import TableFile
from abcg.io.tables import ParsedTable, read
from abcg.io.tables.cells import quoted
from abcg.io.tables.log import ReadLog

_ROW_NAMES = ("", "1")  # what the reader may call a first column that has no name


def read_reference_table(files: Sequence[TableFile], **options: Any) -> ParsedTable:
    """Read some files into one frame, with the reader's ``options``, and say how."""
    by_model: dict[str | None, dict[Path, pd.DataFrame]] = {}
    notes: list[str] = []
    log = ReadLog()
    files = _each_once(files)
    for path, model in files:
        parsed = _read_file(path, options)
        by_model.setdefault(model, {})[path] = parsed.data
        if not notes:
            notes += parsed.notes
        elif not set(parsed.log.aside) <= set(log.aside):
            notes.append(f"In {path}, {parsed.notes[-1].strip()}")
        log.aside += [each for each in parsed.log.aside if each not in log.aside]

    parts = []
    for model, frames in by_model.items():
        part = _joined(frames)
        if model is not None and MODEL_COLUMN in part and part[MODEL_COLUMN].nunique() > 1:
            raise AbcgError(
                f"the files given for {quoted(model)} have rows of several models, in their column "
                f"'{MODEL_COLUMN}'. Give them with no model's name."
            )
        parts.append(part if model is None else part.assign(**{MODEL_COLUMN: model}))
    if len(parts) > 1 and not all(MODEL_COLUMN in part for part in parts):
        unnamed = next(iter(by_model[None]))
        raise AbcgError(f"say which model made {unnamed} too, as in NAME={unnamed}.")
    table = parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
    if len(files) > 1:
        size = f"{counted(len(table), 'row')} of {counted(len(table.columns), 'column')}"
        notes.append(f"With {counted(len(files) - 1, 'more file')}, the table has {size}")
    return ParsedTable(table, notes, log)


def rows_of(table: pd.DataFrame, model: str) -> pd.DataFrame:
    """The rows that one model made, without the columns of the other models' parameters."""
    if MODEL_COLUMN not in table:
        raise AbcgError(
            f"the table has no column '{MODEL_COLUMN}', so it has no rows of {quoted(model)}."
        )
    names = table[MODEL_COLUMN].astype(str)
    if not (names == model).any():
        raise AbcgError(f"the table has no model {quoted(model)}; {nearest(model, names.unique())}")
    return table[names == model].drop(columns=MODEL_COLUMN).dropna(axis=1, how="all")


def require_one_model(table: pd.DataFrame, option: str) -> None:
    """Refuse to fit a table of several models. The user would name one with this ``option``."""
    names = table[MODEL_COLUMN].unique() if MODEL_COLUMN in table else ()
    if len(names) > 1:
        raise AbcgError(
            f"the table has rows of several models: {first_few(names)}. Name one with {option}."
        )


def read_observed(path: Path, **options: Any) -> dict[str, float]:
    """Read the observed summaries: one row below their names, or a column beside their names."""
    parsed = read(path, **options | {"layout": "frame"})
    if parsed.log.suspect:
        message = (
            f"in {path}, abcg set aside {first_few(parsed.log.aside)}. If that is a summary, write "
            "the file as one row below the names"
        )
        warnings.warn(message, AbcgWarning, stacklevel=2)
    frame = parsed.data
    words = list(frame.select_dtypes(exclude="number"))
    if frame.shape[1] == 2 and words == [frame.columns[0]] and len(frame) > 1:
        names = frame.iloc[:, 0]
        if names.duplicated().any():
            raise AbcgError(f"{path} has {quoted(names[names.duplicated()].iloc[0])} twice.")
        frame = pd.DataFrame([frame.iloc[:, 1].tolist()], columns=names)
    elif words[:1] == [frame.columns[0]] and words[0] in _ROW_NAMES:
        frame = frame.iloc[:, 1:]
    if len(frame) != 1:
        raise AbcgError(
            f"{path} has {counted(len(frame), 'row')}, but the observed summaries are one row, "
            "below the names of their columns."
        )
    for name in frame.select_dtypes(exclude="number"):
        raise AbcgError(
            f"{path}: the summary {quoted(name)} is {quoted(str(frame[name].iloc[0]))}, which is "
            "not a number. Correct it, or remove that column."
        )
    return {str(name): float(value) for name, value in frame.iloc[0].items()}


def _each_once(files: Sequence[TableFile]) -> list[TableFile]:
    """Drop a file that is named again, in any spelling. Two models cannot both have made one."""
    found: dict[Path, TableFile] = {}
    for file in files:
        if found.setdefault(file.path.resolve(), file).model != file.model:
            raise AbcgError(f"{file.path} is given for two models. Narrow their patterns.")
    return list(found.values())


def _read_file(path: Path, options: dict[str, Any]) -> ParsedTable:
    if path.suffix.lower() == ".parquet" and not any(map(_is_given, options.values())):
        return _read_parquet(path)
    parsed = read(path, **options | {"layout": "frame"})
    if options.get("header") != 0 and all(str(name).isdecimal() for name in parsed.data):
        raise AbcgError(
            f"{path} has no line of names. Add one, or give --header 0 to call the columns 1, 2, …"
        )
    # A model called "null" would be missing, and those called 1.1 and 1.10 would be one.
    names = parsed.data.get(MODEL_COLUMN)
    if names is not None and (names.dtype.kind == "f" or names.isna().any()):
        text = [*(options.get("text") or ()), MODEL_COLUMN]
        parsed = read(path, **options | {"layout": "frame", "text": text})
    return parsed


def _is_given(option: Any) -> bool:
    return option is not None and option != []


def _read_parquet(path: Path) -> ParsedTable:
    """Take a Parquet file as it is. The reader holds each cell as text, in ten times the memory."""
    try:
        frame = pd.read_parquet(path)
    except (pa.ArrowException, OSError) as error:
        raise AbcgError(f"{path}: it is not a readable Parquet file. Save it again.") from error
    named_levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(named_levels).reset_index(drop=True)
    columns = first_few((quoted(str(name)) for name in frame), 20)
    size = f"{counted(len(frame), 'row')} of {counted(len(frame.columns), 'column')}"
    return ParsedTable(frame, [f"Read {path} as a frame", f"  {size}: {columns}"], ReadLog())


def _joined(frames: dict[Path, pd.DataFrame]) -> pd.DataFrame:
    """Make one frame of the files of one model, or of files that name their own models."""
    if len(frames) == 1:
        return next(iter(frames.values()))
    if all(MODEL_COLUMN in frame for frame in frames.values()):
        return pd.concat(frames.values(), ignore_index=True)
    stacks: dict[Path, list[Path]] = {}  # by the first file that has their columns
    for path, frame in frames.items():
        first = next((each for each in stacks if set(frames[each]) & set(frame)), path)
        require_same_names(str(path), frame.columns, str(first), frames[first].columns)
        stacks.setdefault(first, []).append(path)
    leftmost, *others = stacks
    for other in others:
        if not _pair_up(stacks[leftmost], stacks[other], frames):
            raise AbcgError(
                f"{leftmost} and {other} have no column in common, so they would lie side by side, "
                "but their rows do not pair up. Check their names and their lengths."
            )
    stacked = [
        pd.concat([frames[path] for path in stack], ignore_index=True) for stack in stacks.values()
    ]
    return pd.concat(stacked, axis=1)


def _pair_up(left: Sequence[Path], right: Sequence[Path], frames: dict[Path, pd.DataFrame]) -> bool:
    """Whether two sets of files have the same lengths, and the same jobs' numbers if any."""
    if [len(frames[path]) for path in left] != [len(frames[path]) for path in right]:
        return False
    jobs = [_job_numbers(left), _job_numbers(right)]
    return not all(jobs) or jobs[0] == jobs[1]


def _job_numbers(paths: Sequence[Path]) -> list[tuple[int, ...]]:
    """The numbers in which the names of some files differ, in their order."""
    numbers = [map(int, re.findall(r"\d+", str(path))) for path in paths]
    varying = [place for place in zip(*numbers, strict=False) if len(set(place)) > 1]
    return list(zip(*varying, strict=True))
