"""The numbers of a reference table, taken from a frame, and the errors for a frame at fault."""

from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from abcg.errors import AbcgError
from abcg.graph.values import Array
from abcg.graph.wording import counted, first_few, nearest

MODEL_COLUMN = "model"
FEWEST_ROWS = 100  # of a table, or of each model in it, for some to be held out


@dataclass(frozen=True, eq=False)
class ReferenceTable:
    """The columns of a table, and the rows in which all of them are finite.

    The columns are not copied, since they may fill most of the memory. ``rows`` is in a random
    order, so that any stretch of it is a fair sample however the table was sorted.
    """

    observed: dict[str, float]  # by summary
    columns: dict[str, Array]  # of the summaries and any parameters, with all the frame's rows
    rows: Array  # positions in the frame
    failed: int  # the number of rows that were left out as not finite

    @classmethod
    def of(
        cls,
        rng: np.random.Generator,
        frame: pd.DataFrame,
        observed: Mapping[Hashable, float],
        parameters: Sequence[Hashable] = (),
    ) -> "ReferenceTable":
        """Take the summaries that are ``observed``, and the ``parameters``, from a frame."""
        _require_columns(frame, list(observed), "observed has the summary")
        _require_columns(frame, parameters, "parameters= names")
        columns = {str(name): _numbers(frame[name]) for name in [*observed, *parameters]}
        usable = np.ones(len(frame), dtype=bool)
        for column in columns.values():
            usable &= np.isfinite(column)
        values = {str(name): value for name, value in observed.items()}
        return cls(values, columns, rng.permutation(np.flatnonzero(usable)), int((~usable).sum()))

    def without(self, rows: Array) -> "ReferenceTable":
        """The same table, less the rows of a mask."""
        return replace(self, rows=self.rows[~rows[self.rows]])

    def column(self, name: str) -> Array:
        """The usable values of one column, in the order of ``rows``."""
        return self.columns[name][self.rows]

    def require_rows(self, among: Array, subject: str) -> None:
        """Refuse too few usable rows ``among`` those of a mask, which the ``subject`` describes."""
        usable = int(among[self.rows].sum())
        if usable >= FEWEST_ROWS:
            return
        message = f"{subject} has {counted(usable, 'usable row')}, and {FEWEST_ROWS} are needed"
        gaps = {name: (~np.isfinite(values[among])).sum() for name, values in self.columns.items()}
        worst = max(gaps, key=lambda name: gaps[name])
        if not gaps[worst]:
            raise AbcgError(f"{message}. Simulate more; some thousands are usual")
        raise AbcgError(
            f"{message}: '{worst}' is missing or infinite in {gaps[worst]:,} of {among.sum():,}. "
            "Leave that column out, or simulate more"
        )


def require_frame(frame: object) -> None:
    """Refuse a table that is not a frame, or that has two columns of one name."""
    if not isinstance(frame, pd.DataFrame):
        raise AbcgError(
            f"the table must be a pandas DataFrame, not {type(frame).__name__}. "
            "Read a file with pandas.read_csv or pandas.read_parquet"
        )
    repeated = [name for name, count in Counter(map(str, frame.columns)).items() if count > 1]
    if repeated:
        raise AbcgError(f"the table has several columns named '{repeated[0]}'. Rename or drop one")


def parameter_names(
    frame: pd.DataFrame, summaries: Sequence[Hashable], given: Sequence[Hashable] | None
) -> list[Hashable]:
    """The columns to infer: those that are ``given``, or else every other column of numbers."""
    if given is None:
        others = [name for name in frame.columns if name not in [*summaries, MODEL_COLUMN]]
        names = [name for name in others if _holds_numbers(frame[name])]
    else:
        names = [given] if isinstance(given, str) else list(dict.fromkeys(given))
    if both := [name for name in names if name in summaries]:
        raise AbcgError(f"'{both[0]}' is in both observed and parameters=. Take it out of one")
    if MODEL_COLUMN in frame and MODEL_COLUMN not in [*summaries, *names]:
        _require_one_model(frame[MODEL_COLUMN])
    if not names and len(frame):
        raise AbcgError(
            "there is no parameter to infer. The table needs a column of numbers that is not in "
            "observed, and parameters= must not be empty"
        )
    return names


def other_numbers(frame: pd.DataFrame, summaries: Collection[str]) -> list[Array]:
    """The columns of fractional numbers beside the summaries, which may be parameters."""
    names = [name for name in frame if str(name) not in summaries and frame[name].dtype.kind == "f"]
    return [_numbers(frame[name]) for name in names]


def model_numbers(frame: pd.DataFrame) -> tuple[Array, list[Hashable]]:
    """Each row's model as a number from zero, and the models' names in the table's order."""
    if MODEL_COLUMN not in frame:
        raise AbcgError(
            f"the table has no column '{MODEL_COLUMN}'. Add one that names the model of each row"
        )
    numbers, names = pd.factorize(frame[MODEL_COLUMN])
    if (numbers < 0).any():
        raise AbcgError(
            f"the column '{MODEL_COLUMN}' is empty in row {frame.index[numbers.argmin()]}. "
            "Name the model of every row"
        )
    if len(names) < 2:
        raise AbcgError(
            f"a choice needs two models or more, and the column '{MODEL_COLUMN}' has "
            f"{first_few(names) or 'none'}. Add the rows of another"
        )
    return numbers, names.tolist()


def _require_one_model(column: pd.Series) -> None:
    models = column.dropna().drop_duplicates().tolist()
    if len(models) > 1:
        raise AbcgError(
            f"the table has rows of several models: {first_few(models)}. Fit one, as in "
            f"table[table['{MODEL_COLUMN}'] == {models[0]!r}]; choose_model says which is likeliest"
        )


def _require_columns(frame: pd.DataFrame, names: Sequence[Hashable], source: str) -> None:
    for name in names:
        if name not in frame.columns:
            hint = nearest(str(name), map(str, frame.columns))
            raise AbcgError(f"{source} {name!r}, but the table has no such column; {hint}")


def _holds_numbers(column: pd.Series) -> bool:
    """Whether most cells that are not empty are numbers, so that one text cell hides no column."""
    if column.dtype.kind in "mMc":  # times, and complex numbers
        return False
    return bool(pd.to_numeric(column, errors="coerce").count() > column.count() / 2)


def _numbers(column: pd.Series) -> Array:
    """A column as floats, with NaN for an empty cell."""
    if column.dtype.kind not in "biuf":
        cells = column.astype(object)
        column = pd.to_numeric(cells, errors="coerce")
        is_text = (column.isna() & cells.notna()).to_numpy()
        if is_text.any():
            first = int(is_text.argmax())
            raise AbcgError(
                f"the column '{column.name}' has the text {cells.iloc[first]!r} in row "
                f"{cells.index[first]}. Put a number there, or NaN if that simulation failed"
            )
    return column.to_numpy(dtype=float, na_value=np.nan)
