"""Simulate responses at a run's draws: for the fitted rows, for new rows, and for new groups.

A group that the run knows, by its label, keeps its posterior draws. Any other is drawn from the
population, afresh for each draw, given whatever lies above it.
"""

import warnings
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from abcg.analysis import unseen
from abcg.analysis.rows import as_rows
from abcg.errors import AbcgError, AbcgWarning
from abcg.graph import binding, structure
from abcg.graph.frame import Frame
from abcg.graph.hidden.folding import hidden_nodes
from abcg.graph.labelled import dataset, require_draws, table_columns
from abcg.graph.model import Model
from abcg.graph.node import Node, Plate
from abcg.graph.settings import require_memory, whole_number
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator, root_seed
from abcg.graph.values import Array, Values
from abcg.inference import FORMAT_VERSION, same_model, ties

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
    from them, and a group that the run does not know gets its own parameters from them.

    The result has a variable for each response, by ``draw`` and ``row``. The rows keep the table's
    order. Their coordinates give the group, the columns in use, and ``new_group``.
    """
    return Prediction(run, model, table, draws, seed, given_data).by_row()


class Prediction:
    """The simulations behind ``predict``, whose arguments it takes, as the model arranges them.

    Attributes:
        simulator: the model on the rows to be predicted.
        table: those rows, or None for a model on arrays.
        new: by plate, whether the run does not know each group.
        simulated: each observed node, (draws, groups, *shape).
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
        draws = whole_number("draws", draws)
        self.simulator, self.table = prepared(model, table)
        self.new: dict[str, Array] = {}
        self.warnings: list[str] = []
        simulator = self.simulator
        if table is not None and not model._frame.table.equals(table):
            ties.require_fit_for_new_rows(generator(0), prepared(model)[0])
        size = sum(simulator.known[node.name].size for node in simulator.of_kind("observed"))
        require_memory(f"{draws:,} draws", draws * size, "ask for fewer draws or rows")
        for node in simulator.of_kind("parameter"):
            require_draws(run, node.name)
        self._warn(unseen.problems(run, model, simulator))

        rng = generator(self.seed)
        with simulator.executor.recording() as record:
            values = self._parameters(rng, run["posterior"].to_dataset(), draws)
            self._warn(same_model.problems(run, simulator, self._redrawn_parameters()))
            if given_data:
                from abcg.analysis.conditioning import given_the_data  # slow to import

                with threadpool_limits(1):
                    self.simulated = given_the_data(rng, run, simulator, values, self.new)
            else:
                self.simulated = {
                    node.name: simulator.draw(node, rng, draws, values)
                    for node in simulator.of_kind("observed")
                }
        record.require_most_to_work()
        failures = [failed.describe(function) for function, failed in record.failed.items()]
        self._warn([f"{failure}. Their predictions are NaN" for failure in failures])

    def by_row(self) -> xr.Dataset:
        """Lay the result out by draw and row: the table's rows, then any data given as arrays."""
        described, rows_of = self._described_rows()
        result = xr.Dataset(attrs={"format_version": FORMAT_VERSION, "seed": str(self.seed)})
        for node in self.simulator.of_kind("observed"):
            is_real = self._is_not_padding(node)
            for name, response in self._responses(node):
                values = response[:, is_real]
                shape = (len(values), len(described))
                # A response that fills every row keeps its type, so that counts stay whole.
                by_row = np.empty_like(values) if values.shape == shape else np.full(shape, np.nan)
                by_row[:, rows_of[node.name]] = values
                result[_unreserved(name)] = (("draw", "row"), by_row)
        columns = {
            name: ("row", _as_plain_array(column))
            for name, column in described.items()
            if name not in result
        }
        indices = {dim: np.arange(size) for dim, size in result.sizes.items()}
        return result.assign_coords(columns | indices)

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
            names = [*self.simulator.plates, *self.simulator.readers]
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
        for outer in self.new.keys() & structure.lineage(view.plates, plate):
            is_new |= self.new[outer][view.enclosing(plate, outer)]
        return is_new if node.crossed else is_new[np.nonzero(is_real)[0]]

    def _responses(self, node: Node) -> Iterator[tuple[str, Array]]:
        """Yield the name and the simulations of each of a node's responses."""
        simulated = self.simulated[node.name]
        if node.has_response_axis:
            yield from zip(node.responses, np.moveaxis(simulated, 2, 0), strict=True)
        else:
            yield node.name, simulated


def prepared(model: Model, table: Any = None) -> tuple[Simulator, pd.DataFrame | None]:
    """Make the simulator of the model on ``table``, or else on the model's own data.

    A response that the table lacks is missing in every row. The table is returned too, with each
    column also under the name by which the model reads it.
    """
    if not isinstance(model, Model):
        raise AbcgError(f"expected an abcg.Model, not {type(model).__name__}; call its function")
    if model._frame is None:
        if table is not None:
            raise AbcgError(
                "only a model on a table takes new rows. Build this one on data with the groups "
                "and the lengths that you want, and give no table"
            )
        return Simulator(model), None
    frame = Frame(model._frame.table if table is None else table)
    frame.aliases = model._frame.aliases
    moved = copy(model)
    moved._frame = frame
    if table is not None:
        _regroup(moved, frame)
        frame.crossing = _crossing(model)
        declared = binding.with_optional_parents(model.nodes, model._frame)
        frame.derived_by_row = set(hidden_nodes(model._frame, declared))
    simulator = _simulator_without_absent_responses(moved, frame)
    aliased = {
        alias: frame.table[name] for alias, name in frame.aliases.items() if name in frame.names
    }
    return simulator, frame.table.assign(**aliased).reset_index(drop=True)


def stored_form(simulator: Simulator) -> tuple[xr.Dataset, xr.Dataset]:
    """Lay out a model's data and its constants, as the groups of a run have them."""

    def laid_out(nodes: Iterable[Node]) -> xr.Dataset:
        values = {node.name: simulator.known[node.name][0] for node in nodes}
        return dataset(simulator, values, lead=())

    data = laid_out(simulator.of_kind("observed"))
    covariates = laid_out(simulator.of_kind("covariate"))
    return data, table_columns(simulator).merge(covariates)


def _simulator_without_absent_responses(model: Model, frame: Frame) -> Simulator:
    """Make the simulator of a model whose table may lack some responses altogether.

    A model refuses such a table. So it is given zeros, which are then made missing.
    """
    responses = [name for node in model.nodes.values() for name in node.responses]
    absent = [
        name for name in responses if name not in frame.names or frame.table[name].isna().all()
    ]
    frame.table[absent] = 0.0
    frame.names = list(frame.table.columns)
    simulator = Simulator(model)
    for node in simulator.of_kind("observed"):
        is_absent = np.isin(node.responses, absent)
        if node.value is not None and is_absent.any():
            mask = is_absent[:, None] if node.has_response_axis else is_absent
            simulator = simulator.with_nodes(
                [replace(node, value=np.where(mask, np.nan, node.value))]
            )
    return simulator


def _crossing(model: Model) -> set[tuple[str | None, str]]:
    """Find the pairs of plates of which neither lies in the other, in the model's own table."""
    plates = prepared(model)[0].plates
    return {
        (one, other)
        for one, other in combinations(plates, 2)
        if one not in structure.lineage(plates, other)
        and other not in structure.lineage(plates, one)
    }


def _regroup(model: Model, frame: Frame) -> None:
    """Carry what was given by group, and not in a column, over to the groups of a new table."""
    # Data that were given as arrays have no rows in the new table.
    nodes = {
        name: node
        for name, node in model.nodes.items()
        if node.kind != "observed" or node.responses
    }
    plates = dict(model.plates)
    for name, plate in model.plates.items():
        if not frame.has(name):
            continue
        labels = frame.groups("the model", name)[0]
        index_of = {label: index for index, label in enumerate(plate.labels)}
        new_labels = [label for label in labels if label not in index_of]
        covariates = [
            node for node in nodes.values() if node.plate == name and node.kind == "covariate"
        ]
        if new_labels and (covariates or plate.within):
            lacking = covariates[0].name if covariates else plate.within
            raise AbcgError(
                f"the model has no '{lacking}' for {name} {new_labels[0]}; "
                "make that a column of the table"
            )
        old_groups = [index_of.get(label, 0) for label in labels]
        for node in covariates:
            nodes[node.name] = replace(node, value=np.asarray(node.value)[old_groups])
        outer = {
            outer_plate: enclosing[old_groups]
            for outer_plate, enclosing in plate.outer.items()
            if not frame.has(outer_plate)
        }
        plates[name] = Plate(labels, outer)
    model.nodes = nodes
    model.plates = plates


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
