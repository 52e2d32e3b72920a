"""Simulate responses at a run's draws: for the fitted rows, for new rows, and for new groups.

A group that the run knows, by its label, keeps its posterior draws. Any other is drawn from the
population, afresh for each draw, given whatever lies above it. Hidden states are drawn through the
fitted rows of their groups too, by ``paths/``.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from abcg.analysis import unseen
from abcg.analysis.new_table import prepared, stored_form
from abcg.analysis.paths.drawing import HiddenRows
from abcg.analysis.paths.series import PredictedSeries
from abcg.analysis.rows import as_rows
from abcg.errors import AbcgError, AbcgWarning
from abcg.graph import structure
from abcg.graph.labelled import require_draws
from abcg.graph.model import Model
from abcg.graph.node import Node
from abcg.graph.settings import require_memory, whole_number
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator, root_seed
from abcg.graph.values import Array, Values
from abcg.inference import FORMAT_VERSION, same_model, ties
from abcg.likelihood.protocol import Completion

NEW_GROUP = "new_group"


def predict(
    run: xr.DataTree,
    model: Model,
    table: pd.DataFrame | None = None,
    *,
    draws: int = 1000,
    seed: int | None = None,
    given_data: bool = False,
) -> xr.Dataset:
    """Simulate the responses of ``table``, by default the model's own, at ``draws`` of the run.

    The table needs the columns that the model reads, but not the responses. For a model on arrays,
    leave it out: build the model on data that have the groups and the lengths that you want.

    With ``given_data``, the responses that the table holds are taken as observed. A series goes on
    from them, and a group that the run does not know gets its own parameters from them. A hidden
    state is then drawn given all its group's data, earlier and later, the fitted rows included.

    The result has a variable for each response, each state, and each derived node that has a value
    for each row. They are by ``draw`` and ``row``, with any components last. The rows keep the
    table's order. Their coordinates give the group, the columns in use, and ``new_group``.
    """
    return Prediction(run, model, table, draws, seed, given_data).by_row()


class Prediction:
    """The simulations behind ``predict``, whose arguments it takes, as the model arranges them.

    Attributes:
        simulator: the model on the rows to be predicted, and on the fitted rows of their states.
        table: those rows, or None for a model on arrays.
        new: by plate, whether the run does not know each group.
        simulated: each observed node, (draws, groups, *shape).
        replicates: for data of states, the same with fresh draws in place of any given values.
        hidden: each state, and each derived node by row: (draws, rows, *components).
        warnings: those that were raised, for a picture of the prediction to show.
    """

    def __init__(
        self,
        run: Any,
        model: Any,
        table: Any,
        draws: int,
        seed: int | None,
        given_data: bool = False,
    ) -> None:
        if "posterior" not in getattr(run, "children", ()):
            raise AbcgError("a prediction needs a run, as abcg.gibbs or abcg.load returns it")
        self.seed = root_seed(seed)
        self.draws = whole_number("draws", draws)
        self.given_data = given_data
        self.new: dict[str, Array] = {}
        self.simulated: Values = {}
        self.replicates: Values = {}
        self.hidden: Values = {}
        self.warnings: list[str] = []

        self.series = PredictedSeries(model, table, given_data)
        self.simulator, self.table = prepared(model, self.series.table, for_prediction=True)
        # A likelihood and the fingerprint know the data without the values that only report.
        self._as_fitted = self.simulator
        if any(node.process for node in self.simulator.of_kind("observed")):
            self._as_fitted, _ = prepared(model, self.series.table)
            self._as_fitted.executor = self.simulator.executor
        if table is not None and not model._frame.table.equals(table):
            ties.require_fit_for_new_rows(generator(0), prepared(model, for_prediction=True)[0])
        self._require_room_and_draws(run)
        self._warn(unseen.problems(run, model, self.simulator))
        self._new_series = unseen.new_series(run, self.simulator)

        rng = generator(self.seed)
        with self.simulator.executor.recording() as record:
            values = self._parameters(rng, run["posterior"].to_dataset(), self.draws)
            self._warn(same_model.problems(run, self._as_fitted, self._redrawn_parameters()))
            self._warn(self.series.problems(run, self._as_fitted, values))
            self._simulate(rng, run, values)
        record.require_most_to_work()
        failures = [failed.describe(function) for function, failed in record.failed.items()]
        self._warn([f"{failure}. Their predictions are NaN" for failure in failures])

    def by_row(self) -> xr.Dataset:
        """Lay the result out by draw and row: the table's rows, then any data given as arrays."""
        described, rows_of = self._described_rows()
        variables: Values = {}
        for node in self.simulator.of_kind("observed"):
            is_real = self._is_not_padding(node)
            for name, response in self._responses(node):
                variables[name] = _spread(response[:, is_real], rows_of[node.name], len(described))
        for name, value in self.hidden.items():
            variables[name] = _spread(value, np.arange(value.shape[1]), len(described))

        result = xr.Dataset(attrs={"format_version": FORMAT_VERSION, "seed": str(self.seed)})
        for name, value in variables.items():
            components = [f"{name}_dim_{axis}" for axis in range(value.ndim - 2)]
            result[_unreserved(name)] = (("draw", "row", *components), value)
        columns = {
            name: ("row", _as_plain_array(column))
            for name, column in described.items()
            if name not in result
        }
        result = result.assign_coords(columns)
        if self.series.history:
            result = result.isel(row=self.series.history.places)
        return result.assign_coords({dim: np.arange(size) for dim, size in result.sizes.items()})

    def _require_room_and_draws(self, run: xr.DataTree) -> None:
        """Refuse a prediction that memory cannot hold, or for which the run lacks a parameter."""
        size = 0
        for node in self.simulator.of_kind("observed"):
            states = node.process.states if node.process else ()
            components = sum(math.prod(state.step.shape) for state in states)
            size += self.simulator.known[node.name].size * (1 + components)
        require_memory(f"{self.draws:,} draws", self.draws * size, "ask for fewer draws or rows")
        for node in self.simulator.of_kind("parameter"):
            require_draws(run, node.name)

    def _simulate(self, rng: np.random.Generator, run: xr.DataTree, values: Values) -> None:
        """Fill in ``simulated``, ``replicates`` and ``hidden``, at the parameters' draws."""
        completed: dict[str, Completion] = {}
        if self.given_data:
            from abcg.analysis.conditioning import given_the_data  # slow to import

            to_fit = self.series.groups_to_fit(run, self._as_fitted, self.new)
            with threadpool_limits(1):
                values, completed = given_the_data(rng, run, self._as_fitted, values, to_fit)

        for node in self.simulator.of_kind("observed"):
            completion = completed.get(node.name)
            hidden = HiddenRows(self.simulator, node, values, self.draws) if node.process else None
            paths: Values = {}
            if hidden:
                paths = completion.paths if completion else hidden.simulated_paths(rng)
                self.hidden |= hidden.by_table_row(paths)
            if completion and not self.series.has_states:
                self.simulated[node.name] = completion.data
                continue
            if hidden and paths:
                fresh = hidden.data(rng, paths)
            else:
                as_fitted = self._as_fitted.nodes[node.name]
                fresh = self._as_fitted.draw(as_fitted, rng, self.draws, values)
            self.simulated[node.name] = fresh
            if paths:
                self.replicates[node.name] = fresh
            if completion:
                is_fresh = self.series.to_draw_afresh(node)
                self.simulated[node.name] = np.where(is_fresh, fresh, completion.data)
                self._warn(_lost_paths(node, paths))
                self._warn(_doubtful_paths(self.simulator, node, completion))

    def _warn(self, problems: list[str]) -> None:
        self.warnings += problems
        for problem in problems:
            warnings.warn(problem, AbcgWarning, stacklevel=4)

    def _parameters(self, rng: np.random.Generator, posterior: xr.Dataset, draws: int) -> Values:
        """Pick draws of the run, draw each new group from its population, and fill in ``new``."""
        simulator = self.simulator
        values = dict(simulator.known)
        total = posterior.sizes["chain"] * posterior.sizes["draw"]
        picked = np.resize(rng.permutation(total), draws)
        for node in simulator.of_kind("parameter"):
            fitted = _draws_of(posterior, node)[picked]
            if node.plate is None:
                values[node.name] = fitted[:, None]
                continue
            index_of = {
                str(label): index for index, label in enumerate(posterior[node.plate].values)
            }
            labels = simulator.plates[node.plate].labels
            in_the_run = np.array([index_of.get(str(label), -1) for label in labels])
            is_new = in_the_run < 0
            self.new[node.plate] = is_new
            values[node.name] = fitted[:, in_the_run]
            if is_new.any():
                fresh = simulator.draw(node, rng, draws, values)
                mask = is_new.reshape(-1, *(1,) * len(node.shape))
                values[node.name] = np.where(mask, fresh, values[node.name])
        return values

    def _redrawn_parameters(self) -> list[Node]:
        """List the parameters that some new group has drawn from its population."""
        plates = [plate for plate, is_new in self.new.items() if is_new.any()]
        return [node for node in self.simulator.of_kind("parameter") if node.plate in plates]

    def _described_rows(self) -> tuple[pd.DataFrame, dict[str, Array]]:
        """Return what is known of each row of the result, and the rows of each node's values."""
        tables: list[pd.DataFrame] = []
        if self.table is not None:
            names = [*self.simulator.plates, *self.simulator.columns_read]
            used = [name for name in dict.fromkeys(names) if name in self.table]
            tables.append(self.table[used].rename(columns=_unreserved).assign(**{NEW_GROUP: False}))
        rows_of = {}
        for node in self.simulator.of_kind("observed"):
            is_real = self._is_not_padding(node)
            is_new = self._is_in_a_new_group(node, is_real)
            if node.rows is not None:
                rows_of[node.name] = node.rows[is_real]
                tables[0].loc[rows_of[node.name][is_new], NEW_GROUP] = True
            else:
                rows_of[node.name] = sum(map(len, tables)) + np.arange(is_real.sum())
                data, constants = stored_form(self.simulator)
                rows = as_rows(data[node.name], constants)[is_real.ravel()]
                tables.append(rows.rename(columns=_unreserved).assign(**{NEW_GROUP: is_new}))
        return pd.concat(tables, ignore_index=True), rows_of

    def _is_not_padding(self, node: Node) -> Array:
        """Mark the values of one response that lie within their group's length."""
        shape = node.shape[1:] if node.has_response_axis else node.shape
        is_real = np.ones((self.simulator.count(node.plate), *shape), bool)
        if node.lengths is not None:
            is_real &= np.arange(shape[-1]) < node.lengths.reshape(-1, *(1,) * len(shape))
        return is_real

    def _is_in_a_new_group(self, node: Node, is_real: Array) -> Array:
        """Say, for each value that is not padding, whether the run lacks one of its groups."""
        view = self.simulator.by_row
        plate = view.nodes[node.name].plate
        is_new = np.zeros(view.count(plate), bool)
        new = self._new_series | self.new
        for outer in new.keys() & structure.lineage(view.plates, plate):
            is_new |= new[outer][view.enclosing(plate, outer)]
        return is_new if node.crossed else is_new[np.nonzero(is_real)[0]]

    def _responses(self, node: Node) -> Iterator[tuple[str, Array]]:
        """Yield the name and the simulations of each of a node's responses."""
        simulated = self.simulated[node.name]
        if node.has_response_axis:
            yield from zip(node.responses, np.moveaxis(simulated, 2, 0), strict=True)
        else:
            yield node.name, simulated


def _lost_paths(node: Node, paths: Values) -> list[str]:
    """Warn if some draws of the run have no path that could have given a group's data."""
    if not paths:
        return []
    assert node.rows is not None
    name, path = next(iter(paths.items()))
    is_lost = ~np.isfinite(path[:, node.rows >= 0]).reshape(len(path), -1).all(axis=1)
    if not is_lost.any():
        return []
    return [
        f"at {is_lost.sum():,} of {len(path):,} draws, no path of '{name}' was found that could "
        f"give the data of '{node.name}'. Those predictions are NaN. Check any new responses, and "
        "that the run's posterior is near enough"
    ]


def _doubtful_paths(simulator: Simulator, node: Node, completion: Completion) -> list[str]:
    """Warn if the paths fall short of some rows, and name the first of those."""
    if completion.doubtful_rows is None or not completion.doubtful_rows.any():
        return []
    assert node.process is not None and node.process.clock is not None
    group, row = np.argwhere(completion.doubtful_rows)[0]
    time = node.process.clock.time
    place = f"{time} {node.columns[time][group, row]:g}"
    if node.plate:
        place += f" of {node.plate} {simulator.plates[node.plate].labels[group]}"
    return [
        f"few simulated paths come near {completion.doubtful_rows.sum():,} of the rows of "
        f"'{node.name}', as at {place}, so the states there and soon after may be off by half an "
        "sd or more. Check those responses, or give the data or the steps a noise with longer tails"
    ]


def _spread(values: Array, rows: Array, count: int) -> Array:
    """Put (draws, rows, ...) in these of so many rows, with NaN in any others.

    Values that fill every row keep their type, so that counts stay whole.
    """
    shape = (len(values), count, *values.shape[2:])
    spread = np.empty_like(values) if values.shape == shape else np.full(shape, np.nan)
    spread[:, rows] = values
    return spread


def _draws_of(posterior: xr.Dataset, node: Node) -> Array:
    """Return a parameter's draws in all chains: (draws, groups, *shape), or (draws, *shape)."""
    value = posterior[node.name].transpose("chain", "draw", ...)
    if node.plate is None:
        fits = value.shape[2:] == node.shape
    else:
        fits = value.shape[3:] == node.shape and node.plate in value.dims
    if not fits:
        raise AbcgError(f"'{node.name}' has another shape in the run; is it from this model?")
    return value.to_numpy().reshape(-1, *value.shape[2:])


def _unreserved(name: str) -> str:
    """Add an underscore to a column's name, if the prediction needs that name for itself."""
    return f"{name}_" if name in ("draw", "row", NEW_GROUP) else name


def _as_plain_array(column: pd.Series) -> Array:
    """Turn a column into numbers, truth values or text, which NetCDF can store."""
    values = column.astype(object).infer_objects().to_numpy()
    return values if values.dtype.kind in "bif" else values.astype(str)
