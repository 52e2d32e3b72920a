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

from abcg.analysis import prediction
from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.io.loading import load_model

_FIRST_LABEL = 10**9  # of a marked index, so that one that has been reset is not taken for it
_MARK = "abcg_row"
_ROUNDING = 1e-9  # of a column's largest value


class Preparation:
    """That of one function, known from the table that was fitted.

    `inputs` and `responses` are the prepared columns that the model reads. `fitted` is the prepared
    table, indexed by each row's place in `table`, or None if rows are merged or split.
    """

    def __init__(self, spec: str, table: pd.DataFrame, options: Mapping[str, Any]) -> None:
        self.spec = spec
        self.options = options
        self.table = table.reset_index(drop=True)
        model = self._model(self.table)
        self.unmarked = _table_of(model)
        self.inputs, self.responses = _columns_in_use(model)
        self.fitted: pd.DataFrame | None = None
        self._follow: Callable[[pd.DataFrame], pd.DataFrame] = self._by_index
        for follow in (self._by_index, self._by_column, self._by_order):
            with suppress(AbcgError):
                self._follow = follow
                prepared = self.apply(self.table)
                if self._is_alike(prepared, self.unmarked):
                    self.fitted = prepared
                    break

    def apply(self, table: pd.DataFrame) -> pd.DataFrame:
        """The prepared rows of a table, each indexed by its place there."""
        prepared = self._follow(table.reset_index(drop=True))
        places = prepared.index
        if not (places.is_unique and places.isin(range(len(table))).all()):
            raise AbcgError("it merges or splits rows")
        return prepared.set_axis(places.astype(int))

    def _by_index(self, table: pd.DataFrame) -> pd.DataFrame:
        prepared = self._prepared(table.set_axis(table.index + _FIRST_LABEL))
        if prepared.index.dtype.kind != "i":
            raise AbcgError("it replaces the table's index")
        return prepared.set_axis(prepared.index - _FIRST_LABEL)

    def _by_column(self, table: pd.DataFrame) -> pd.DataFrame:
        prepared = self._prepared(table.assign(**{_MARK: table.index}))
        if _MARK not in prepared:
            raise AbcgError("it keeps only some columns")
        return prepared.set_index(_MARK).rename_axis(None)

    def _by_order(self, table: pd.DataFrame) -> pd.DataFrame:
        """For a function that makes a new table. It must keep every row, and their order."""
        prepared = self._prepared(table)
        backwards = self._prepared(table[::-1].reset_index(drop=True))
        if len(prepared) != len(table) or not self._is_alike(prepared, backwards[::-1]):
            raise AbcgError("it makes a new table, in another order")
        return prepared.reset_index(drop=True)

    def _is_alike(self, one: pd.DataFrame, other: pd.DataFrame) -> bool:
        names = [*self.inputs, *self.responses]
        return all(name in one and name in other and same(one[name], other[name]) for name in names)

    def _prepared(self, table: pd.DataFrame) -> pd.DataFrame:
        return _table_of(self._model(table))

    def _model(self, table: pd.DataFrame) -> Model:
        """What the function has to say, it says when the model is built for use."""
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
            return load_model(self.spec, table, self.options)


def same(one: pd.Series, other: pd.Series) -> bool:
    """Whether two columns have the same values in the same order, but for rounding."""
    if len(one) != len(other) or not np.array_equal(one.isna(), other.isna()):
        return False
    one, other = one.dropna(), other.dropna()
    if one.dtype.kind == "f" and other.dtype.kind == "f":
        largest = np.abs(one[np.isfinite(one)].to_numpy(float)).max(initial=0)
        return np.allclose(one.to_numpy(float), other.to_numpy(float), 0, _ROUNDING * largest)
    return one.tolist() == other.tolist()


def _table_of(model: Model) -> pd.DataFrame:
    return pd.DataFrame() if model._frame is None else model._frame.table


def _columns_in_use(model: Model) -> tuple[list[str], list[str]]:
    """The groups and the covariates that a model reads from its table, and its responses."""
    if (frame := model._frame) is None:
        return [], []
    simulator, _ = prediction.prepared(model)  # which also does without the responses

    def columns(names: list[str]) -> list[str]:
        spelled = (frame.aliases.get(name, name) for name in names if frame.has(name))
        return list(dict.fromkeys(str(frame.column("the model", name).name) for name in spelled))

    responses = columns([name for node in model.nodes.values() for name in node.responses])
    inputs = columns([*simulator.plates, *simulator.readers])
    return [name for name in inputs if name not in responses], responses
