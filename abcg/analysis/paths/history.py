"""Put the rows to be predicted among the fitted rows of their groups.

A new row at a fitted time may be the fitted row again, with or without its responses. It then
takes that row's place, so that no response counts twice. Any other new row is added.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from abcg.analysis.new_table import frame_like, prepared
from abcg.analysis.paths.steps import columns_of_states
from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array
from abcg.graph.wording import counted

SAME_TIME = 1e-12  # times are one if they differ by less than this share of their size
SAME_VALUE = 1e-6  # and so are covariates and responses, which a file may have rounded
SAME_SMALL_VALUE = 1e-2  # of itself, for a value that is far below its column's largest
OWNER = "the model"  # for a frame's messages


class History(NamedTuple):
    """The rows to be predicted and the fitted rows of their groups, as one table."""

    table: pd.DataFrame
    places: Array  # where each row to be predicted lies in the table
    is_fitted: Array  # by row of the table: whether it is a fitted row, or has the place of one
    is_blank: Array  # by row of the table: whether it was asked for with no response
    warnings: list[str]


def with_states(simulator: Simulator) -> list[Node]:
    """List the observed nodes that depend on hidden states."""
    return [node for node in simulator.of_kind("observed") if node.has_states]


def joined(model: Model, table: pd.DataFrame, given_data: bool) -> History:
    """Join ``table`` to the rows that its groups have in the model's own table."""
    assert model._frame is not None
    simulator, _ = prepared(model, for_prediction=True)
    fitted = _TableRows(model, simulator, model._frame.table)
    new = _TableRows(model, simulator, table, like=fitted)
    pairs = _PairsOfRows(new, fitted)
    chosen = pairs.chosen(given_data)
    if given_data:
        pairs.require_same_steps(chosen)

    repeats = chosen[pairs.is_repeat[chosen]]
    responses = new.responses.copy()
    held = fitted.responses[pairs.fitted_row[repeats]]
    responses[pairs.new_row[repeats]] = np.where(
        np.isnan(held), responses[pairs.new_row[repeats]], held
    )
    # A row keeps the fitted one's place, since the first row of a time gives a step its covariates.
    rank = len(fitted.responses) + np.arange(len(responses))
    rank[pairs.new_row[chosen]] = pairs.fitted_row[chosen]
    kept = np.setdiff1d(fitted.in_the_groups_of(new), rank)
    ranks = np.r_[kept, rank]
    order = np.argsort(ranks)
    whole = _stacked(fitted.table_with(fitted.responses).iloc[kept], new.table_with(responses))
    return History(
        table=whole.iloc[order].reset_index(drop=True),
        places=np.argsort(order)[len(kept) :],
        is_fitted=ranks[order] < len(fitted.responses),
        is_blank=np.r_[np.zeros(len(kept), bool), np.isnan(new.responses).all(axis=1)][order],
        warnings=pairs.conflicts(chosen) if given_data else [],
    )


class _TableRows:
    """One table, in the terms of the model's ``simulator``. Each array has an entry for each row.

    Its labels and times are spelt ``like`` those of another, where they are the same.

    Attributes:
        keys: the groups and the times of the states, by which rows are paired.
        covariates: every column that the model reads, and the labels of all its groups.
        responses: (rows, responses), with NaN for those that are missing.
    """

    def __init__(
        self,
        model: Model,
        simulator: Simulator,
        table: pd.DataFrame,
        like: "_TableRows | None" = None,
    ) -> None:
        self.frame = frame_like(model, table)
        self.series = with_states(simulator)
        self.labels: dict[str, dict[str, object]] = {}  # by plate, and then by the label as text
        self.covariates = {name: self.frame.covariate(OWNER, name) for name in simulator.readers}
        for plate in filter(self.frame.has, simulator.plates):
            self._read_labels(plate, like.labels[plate] if like else {})
        times = {_time_of(node) for node in self.series}
        for time in times if like else ():
            assert like is not None
            self.covariates[time] = _snapped(self.covariates[time], like.covariates[time])
            self._put(time, self.covariates[time])
        plates = [node.plate for node in self.series if node.plate]
        self.keys = pd.DataFrame(
            {plate: self.covariates[plate] for plate in plates}
            | {time: self.covariates[time].astype(float) for time in sorted(times)}
        )
        self.response_names = [name for node in model.nodes.values() for name in node.responses]
        self.responses = np.column_stack([self._response(name) for name in self.response_names])

    def table_with(self, responses: Array) -> pd.DataFrame:
        """Return the table with these responses."""
        return self.frame.table.assign(**dict(zip(self.response_names, responses.T, strict=True)))

    def in_the_groups_of(self, other: "_TableRows") -> Array:
        """List the rows that lie in some series of the other table."""
        is_shared = np.zeros(len(self.keys), bool)
        for plate in (node.plate for node in self.series):
            is_shared |= np.isin(self.keys[plate], other.keys[plate]) if plate else True
        return np.flatnonzero(is_shared)

    def after_all_data(self) -> Array:
        """Mark the rows that come after every response of their series."""
        has_data = np.isfinite(self.responses).any(axis=1)
        is_after = np.ones(len(has_data), bool)
        for node in self.series:
            times = self.keys[_time_of(node)]
            groups = self.keys[node.plate] if node.plate else np.zeros(len(times))
            last = times.where(has_data, -np.inf).groupby(groups).transform("max")
            is_after &= (times > last).to_numpy()
        return is_after

    def _read_labels(self, plate: str, spellings: dict[str, object]) -> None:
        labels, codes = self.frame.groups(OWNER, plate)
        self.labels[plate] = {str(label): spellings.get(str(label), label) for label in labels}
        self.covariates[plate] = np.array([str(label) for label in labels])[codes]
        spelt = np.array([self.labels[plate][str(label)] for label in labels], object)
        self._put(plate, spelt[codes])

    def _put(self, name: str, values: Array) -> None:
        column = self.frame.column(OWNER, str(self.frame.aliases.get(name, name)))
        self.frame.table[column.name] = values

    def _response(self, name: str) -> Array:
        if name not in self.frame.names or self.frame.table[name].isna().all():
            return np.full(len(self.frame.table), np.nan)
        return self.frame.response(OWNER, name)


class _PairsOfRows:
    """Every pair of a new row and a fitted one that have the same group and time."""

    def __init__(self, new: _TableRows, fitted: _TableRows) -> None:
        self.new = new
        self.fitted = fitted
        numbered = [rows.keys.add_prefix("key ").reset_index() for rows in (new, fitted)]
        pairs = pd.merge(*numbered, on=list(numbered[0].columns[1:]))
        self.new_row = pairs["index_x"].to_numpy()
        self.fitted_row = pairs["index_y"].to_numpy()

        self.is_alike = np.all([self._agree_in(name) for name in new.covariates], axis=0)
        ours = new.responses[self.new_row]
        theirs = fitted.responses[self.fitted_row]
        in_both = np.isfinite(ours) & np.isfinite(theirs)
        self.shares_a_response = in_both.any(axis=1)
        # Whether the two can be one row: no covariate and no response tells them apart.
        self.is_repeat = self.is_alike & (_close(ours, theirs) | ~in_both).all(axis=1)

    def chosen(self, given_data: bool) -> Array:
        """Choose the pairs in which the new row takes the fitted one's place. No row is in two.

        Repeats with responses are served first, and then those without. A row that differs may
        take the place of one on which no given data depend, as in a scenario.
        """
        is_free = self.fitted.after_all_data()[self.fitted_row] | (not given_data)
        taken_new: set[int] = set()
        taken_fitted: set[int] = set()
        chosen = []
        for candidates in (self.is_repeat & self.shares_a_response, self.is_repeat, is_free):
            for pair in np.flatnonzero(candidates):
                if self.new_row[pair] in taken_new or self.fitted_row[pair] in taken_fitted:
                    continue
                taken_new.add(self.new_row[pair])
                taken_fitted.add(self.fitted_row[pair])
                chosen.append(pair)
        return np.array(chosen, int)

    def require_same_steps(self, chosen: Array) -> None:
        """Refuse a row that would move the state otherwise than it moved toward the fitted data."""
        is_added = ~np.isin(self.new_row, self.new_row[chosen])
        has_data_ahead = ~self.fitted.after_all_data()[self.fitted_row]
        for name in (name for node in self.new.series for name in columns_of_states(node)):
            as_fitted = np.isin(self.new_row, self.new_row[self._agree_in(name)])
            rows = self.new_row[is_added & has_data_ahead & ~as_fitted]
            if len(rows):
                raise AbcgError(
                    f"row {rows[0] + 1} of the table has a fitted time, but another value of "
                    f"'{name}', which moves the state. The fitted data did not arise under that "
                    "value. Change it only after them, or predict without given_data"
                )

    def conflicts(self, chosen: Array) -> list[str]:
        """Warn of new rows that differ in their responses alone from a fitted row."""
        is_added = ~np.isin(self.new_row, self.new_row[chosen])
        is_kept = ~np.isin(self.fitted_row, self.fitted_row[chosen])
        rows = np.unique(self.new_row[is_added & is_kept & self.is_alike & ~self.is_repeat])
        if not len(rows):
            return []
        return [
            f"the table has other responses than the fit had at the same times, in "
            f"{counted(len(rows), 'row')}, first in row {rows[0] + 1}. Both count, as separate "
            "measurements. If the new ones are corrections, fit the corrected table"
        ]

    def _agree_in(self, name: str) -> Array:
        ours = self.new.covariates[name][self.new_row]
        theirs = self.fitted.covariates[name][self.fitted_row]
        are_numbers = ours.dtype.kind in "bif" and theirs.dtype.kind in "bif"
        agree = _close(ours, theirs) if are_numbers else ours.astype(str) == theirs.astype(str)
        return np.asarray(agree.all(axis=tuple(range(1, agree.ndim))))


def _time_of(node: Node) -> str:
    assert node.process is not None and node.process.clock is not None
    return node.process.clock.time


def _snapped(times: Array, fitted: Array) -> Array:
    """Move each time that misses a fitted one only by rounding onto that one."""
    distinct = np.unique(fitted)
    nearest = distinct[np.searchsorted(distinct[:-1] + np.diff(distinct) / 2, times)]
    return np.where(np.isclose(times, nearest, rtol=SAME_TIME, atol=0), nearest, times)


def _close(ours: Array, theirs: Array) -> Array:
    """Compare two arrays whose first axis has pairs of rows, each column on its own scale."""
    theirs = theirs.astype(float)
    scale = np.abs(theirs).max(axis=0, initial=0, where=np.isfinite(theirs))
    are_whole = (ours == np.round(ours * 1.0)) & (theirs == np.round(theirs))
    # A column may span many powers of ten, and its small values are not all alike.
    of_its_own = SAME_SMALL_VALUE * np.abs(theirs) + SAME_VALUE**2 * scale
    allowed = np.minimum(SAME_VALUE * scale, of_its_own)
    return np.where(are_whole, ours == theirs, np.abs(ours - theirs) <= allowed)


def _stacked(above: pd.DataFrame, below: pd.DataFrame) -> pd.DataFrame:
    """Put one table below another. Truth values that meet numbers become numbers, not objects."""
    common = {
        name: np.result_type(above[name].to_numpy(), below[name].to_numpy())
        for name in above.columns.intersection(below.columns)
        if above[name].dtype.kind in "bif" and below[name].dtype.kind in "bif"
    }
    parts = [part.astype(common) for part in (above, below) if len(part)]
    return pd.concat(parts, ignore_index=True).infer_objects()
