"""What a model's function does to its table before it gives that to `Model`, row by row.

The function may sort, filter and change the rows in any way. To learn what became of each, it is
called on a table whose rows are marked.
"""

import io
import warnings
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout, suppress
from typing import Any

import numpy as np
import pandas as pd

from abcg.analysis import new_table
from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.io.loading import load_model

_FIRST_LABEL = 10**9  # of a marked index, so that one that has been reset is not taken for it
_MARK = "abcg_row"  # the name of the added column that numbers the rows
_ROUNDING = 1e-9  # the share of a column's largest value by which equal values may differ


class Preparation:
    """The way in which one model's function prepares its table, learned from the fitted one.

    Three ways to track the rows are tried in turn: by their index, by an added column and by their
    order. The first under which the model gets its usual values is kept.

    table
        The rows that were fitted, as the file has them.
    model_table
        What the function makes of `table` and gives to `Model`.
    inputs, responses
        The columns of `model_table` that the model reads.
    fitted
        The prepared rows, indexed by their places in `table`, or None if they cannot be tracked.
    """

    def __init__(self, spec: str, table: pd.DataFrame, options: Mapping[str, Any]) -> None:
        self.spec = spec
        self.options = options
        self.table = table.reset_index(drop=True)
        model = self._build_model(self.table)
        self.model_table = _table_of(model)
        self.inputs, self.responses = _columns_in_use(model)
        self.fitted: pd.DataFrame | None = None
        self._track_rows: Callable[[pd.DataFrame], pd.DataFrame] = self._track_by_index
        for track_rows in (self._track_by_index, self._track_by_column, self._track_by_order):
            with suppress(AbcgError):
                self._track_rows = track_rows
                prepared = self.apply(self.table)
                if self._agree_for_model(prepared, self.model_table):
                    self.fitted = prepared
                    break

    def apply(self, table: pd.DataFrame) -> pd.DataFrame:
        """The prepared rows of a table, each indexed by its place there."""
        prepared = self._track_rows(table.reset_index(drop=True))
        places = prepared.index
        if not (places.is_unique and places.isin(range(len(table))).all()):
            raise AbcgError("it merges or splits rows")
        return prepared.set_axis(places.astype(int))

    def _track_by_index(self, table: pd.DataFrame) -> pd.DataFrame:
        """Track the rows through a function that keeps the table's index."""
        prepared = self._prepare(table.set_axis(table.index + _FIRST_LABEL))
        if prepared.index.dtype.kind != "i":
            raise AbcgError("it replaces the table's index")
        return prepared.set_axis(prepared.index - _FIRST_LABEL)

    def _track_by_column(self, table: pd.DataFrame) -> pd.DataFrame:
        """Track the rows through a function that keeps columns which it does not know."""
        prepared = self._prepare(table.assign(**{_MARK: table.index}))
        if _MARK not in prepared:
            raise AbcgError("it keeps only some columns")
        return prepared.set_index(_MARK).rename_axis(None)

    def _track_by_order(self, table: pd.DataFrame) -> pd.DataFrame:
        """Track the rows through a function that makes a new table of them all, in order."""
        prepared = self._prepare(table)
        backwards = self._prepare(table[::-1].reset_index(drop=True))
        if len(prepared) != len(table) or not self._agree_for_model(prepared, backwards[::-1]):
            raise AbcgError("it makes a new table, in another order")
        return prepared.reset_index(drop=True)

    def _agree_for_model(self, one: pd.DataFrame, other: pd.DataFrame) -> bool:
        """Whether two prepared tables agree in every column that the model reads."""
        names = [*self.inputs, *self.responses]
        return all(
            name in one and name in other and same_values(one[name], other[name]) for name in names
        )

    def _prepare(self, table: pd.DataFrame) -> pd.DataFrame:
        return _table_of(self._build_model(table))

    def _build_model(self, table: pd.DataFrame) -> Model:
        """Call the function in silence. The user hears from it when the model is built for use."""
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
            return load_model(self.spec, table, self.options)


def same_values(one: pd.Series, other: pd.Series) -> bool:
    """Whether two columns have the same values in the same order, but for rounding."""
    if len(one) != len(other) or not np.array_equal(one.isna(), other.isna()):
        return False
    one = one.dropna()
    other = other.dropna()
    if one.dtype.kind == "f" and other.dtype.kind == "f":
        largest = np.abs(one[np.isfinite(one)].to_numpy(float)).max(initial=0)
        return np.allclose(one.to_numpy(float), other.to_numpy(float), 0, _ROUNDING * largest)
    return one.tolist() == other.tolist()


def _table_of(model: Model) -> pd.DataFrame:
    return pd.DataFrame() if model._frame is None else model._frame.table


def _columns_in_use(model: Model) -> tuple[list[str], list[str]]:
    """The groups and the covariates that a model reads from its table, and its responses."""
    frame = model._frame
    if frame is None:
        return [], []
    simulator, _ = new_table.prepared(model, for_prediction=True)  # it needs no responses

    def columns(names: list[str]) -> list[str]:
        spelled = (
            column
            for name in filter(frame.has, names)
            for column in frame.components(name) or [frame.behind("the model", name)]
        )
        return list(dict.fromkeys(str(frame.column("the model", name).name) for name in spelled))

    responses = columns([name for node in model.nodes.values() for name in node.responses])
    inputs = columns([*simulator.plates, *simulator.readers])
    return [name for name in inputs if name not in responses], responses
