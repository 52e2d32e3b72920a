"""Simulate responses at a run's draws: for the fitted rows, for new rows, and for new groups.

A group that the run knows, by its label, keeps its posterior draws. Any other is drawn from the
population, afresh for each draw, given whatever lies above it.
"""

import warnings
from collections.abc import Iterator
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
from abcg.graph import structure
from abcg.graph.frame import Frame
from abcg.graph.labelled import dataset, require_draws, table_columns
from abcg.graph.model import Model
from abcg.graph.node import Array, Node, Plate, Values
from abcg.graph.settings import require_memory, whole_number
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator, root_seed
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
    """``simulated`` has each observed node, shaped (draws, groups, *shape)."""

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
        self.seed, draws = root_seed(seed), whole_number("draws", draws)
        simulator, self.table = prepared(model, table)
        self.simulator = simulator
        if table is not None and not model._frame.table.equals(table):
            ties.require_fit_for_new_rows(generator(0), prepared(model)[0])
        observed = simulator.of_kind("observed")
        cells = sum(simulator.known[node.name].size for node in observed)
        require_memory(f"{draws:,} draws", draws * cells, "ask for fewer draws or rows")
        self.new: dict[str, Array] = {}  # by plate, whether each group is unknown to the run
        for node in simulator.of_kind("parameter"):
            require_draws(run, node.name)
        self.warnings: list[str] = []
        self._warn(unseen.problems(run, model, simulator))
        rng = generator(self.seed)
        with simulator.executor.recording() as record:
            values = self._parameters(rng, run["posterior"].to_dataset(), draws)
            with_new_groups = [plate for plate, new in self.new.items() if new.any()]
            redrawn = [n for n in simulator.of_kind("parameter") if n.plate in with_new_groups]
            self._warn(same_model.problems(run, simulator, redrawn))
            if given_data:
                from abcg.analysis.conditioning import given_the_data  # slow to import

                with threadpool_limits(1):
                    self.simulated = given_the_data(rng, run, simulator, values, self.new)
            else:
                self.simulated = {n.name: simulator.draw(n, rng, draws, values) for n in observed}
        record.require_most_to_work()
        failures = [failed.describe(owner) for owner, failed in record.failed.items()]
        self._warn([f"{failure}. Their predictions are NaN" for failure in failures])

    def _warn(self, problems: list[str]) -> None:
        """Raise each as a warning, and keep it for a picture of the prediction."""
        self.warnings += problems
        for problem in problems:
            warnings.warn(problem, AbcgWarning, stacklevel=4)

    def _parameters(self, rng: np.random.Generator, posterior: xr.Dataset, draws: int) -> Values:
        simulator, values = self.simulator, dict(self.simulator.known)
        total = posterior.sizes["chain"] * posterior.sizes["draw"]
        picked = np.resize(rng.permutation(total), draws)
        for node in simulator.of_kind("parameter"):
            fitted = _draws_of(posterior, node)[picked]
            if node.plate is None:
                values[node.name] = fitted[:, None]
                continue
            place = {str(label): i for i, label in enumerate(posterior[node.plate].values)}
            at = np.array([place.get(str(g), -1) for g in simulator.plates[node.plate].labels])
            new = self.new[node.plate] = at < 0
            values[node.name] = fitted[:, at]
            if new.any():
                fresh = simulator.draw(node, rng, draws, values)
                mask = new.reshape(-1, *(1,) * len(node.shape))
                values[node.name] = np.where(mask, fresh, values[node.name])
        return values

    def by_row(self) -> xr.Dataset:
        """The rows of the table, and then the values of any data that came as arrays."""
        tables: list[pd.DataFrame] = []
        if self.table is not None:
            names = [*self.simulator.plates, *self.simulator.readers]
            used = [name for name in dict.fromkeys(names) if name in self.table]
            tables.append(self.table[used].rename(columns=_free).assign(**{NEW_GROUP: False}))
        placed: list[tuple[str, Array, Array]] = []
        for node in self.simulator.of_kind("observed"):
            inside = self._inside(node)
            new = self._is_new(node, inside)
            if node.rows is not None:
                rows = node.rows[inside]
                tables[0].loc[rows[new], NEW_GROUP] = True
            else:
                rows = sum(map(len, tables)) + np.arange(inside.sum())
                data, constants = stored_form(self.simulator)
                own = as_rows(data[node.name], constants)[inside.ravel()]
                tables.append(own.rename(columns=_free).assign(**{NEW_GROUP: new}))
            placed += [(name, rows, part[:, inside]) for name, part in self._responses(node)]
        known = pd.concat(tables, ignore_index=True)
        result = xr.Dataset(attrs={"format_version": FORMAT_VERSION, "seed": str(self.seed)})
        for name, rows, part in placed:
            shape = (len(part), len(known))
            whole = np.empty_like(part) if part.shape == shape else np.full(shape, np.nan)
            whole[:, rows] = part
            result[_free(name)] = (("draw", "row"), whole)
        coords = {n: ("row", _plain(c)) for n, c in known.items() if n not in result}
        return result.assign_coords(coords | {d: np.arange(n) for d, n in result.sizes.items()})

    def _inside(self, node: Node) -> Array:
        """Which values of one response are not padding."""
        own = node.shape[node.has_response_axis :]
        inside = np.ones((self.simulator.count(node.plate), *own), bool)
        if node.lengths is not None:
            inside &= np.arange(own[-1]) < node.lengths.reshape(-1, *(1,) * len(own))
        return inside

    def _is_new(self, node: Node, inside: Array) -> Array:
        """For each value, whether the run does not know one of its groups."""
        view = self.simulator.by_row
        plate = view.nodes[node.name].plate
        new = np.zeros(view.count(plate), bool)
        for outer in self.new.keys() & structure.lineage(view.plates, plate):
            new |= self.new[outer][view.enclosing(plate, outer)]
        return new if node.crossed else new[np.nonzero(inside)[0]]

    def _responses(self, node: Node) -> Iterator[tuple[str, Array]]:
        if node.has_response_axis:
            yield from zip(
                node.responses, np.moveaxis(self.simulated[node.name], 2, 0), strict=True
            )
        else:
            yield node.name, self.simulated[node.name]


def prepared(model: Model, table: Any = None) -> tuple[Simulator, pd.DataFrame | None]:
    """The model on ``table``, or on its own, and that table with its columns' other names.

    A response that the table lacks is missing in every row.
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
    moved, frame = copy(model), Frame(model._frame.table if table is None else table)
    moved._frame, frame.aliases = frame, model._frame.aliases
    if table is not None:
        _regroup(moved, frame)
        frame.crossing = _crossing(model)
    responses = [name for node in moved.nodes.values() for name in node.responses]
    absent = [r for r in responses if r not in frame.names or frame.table[r].isna().all()]
    frame.table[absent] = 0.0
    frame.names = list(frame.table.columns)
    simulator = Simulator(moved)
    for node in simulator.of_kind("observed"):
        if node.value is not None and (gone := np.isin(node.responses, absent)).any():
            blank = np.where(gone[:, None] if node.has_response_axis else gone, np.nan, node.value)
            simulator = simulator.with_nodes([replace(node, value=blank)])
    named = {new: frame.table[old] for new, old in frame.aliases.items() if old in frame.names}
    return simulator, frame.table.assign(**named).reset_index(drop=True)


def stored_form(simulator: Simulator) -> tuple[xr.Dataset, xr.Dataset]:
    """The data and the constants, as the groups of a run have them."""
    data, covariates = (
        dataset(simulator, {n.name: simulator.known[n.name][0] for n in nodes}, lead=())
        for nodes in (simulator.of_kind("observed"), simulator.of_kind("covariate"))
    )
    return data, table_columns(simulator).merge(covariates)


def _crossing(model: Model) -> set[tuple[str | None, str]]:
    """The pairs of plates of which neither lies in the other, in the model's own table."""
    plates = prepared(model)[0].plates
    return {
        (one, other)
        for one, other in combinations(plates, 2)
        if one not in structure.lineage(plates, other)
        and other not in structure.lineage(plates, one)
    }


def _regroup(model: Model, frame: Frame) -> None:
    """Carry what was given by group, and not in a column, over to the groups of a new table."""
    nodes = {n: v for n, v in model.nodes.items() if v.kind != "observed" or v.responses}
    plates = dict(model.plates)
    for name, old in model.plates.items():
        if not frame.has(name):
            continue
        labels, place = frame.groups("the model", name)[0], {g: i for i, g in enumerate(old.labels)}
        given = [n for n in nodes.values() if n.plate == name and n.kind == "covariate"]
        if (given or old.within) and (new := [g for g in labels if g not in place]):
            raise AbcgError(
                f"the model has no '{given[0].name if given else old.within}' for {name} {new[0]}; "
                "make that a column of the table"
            )
        at = [place.get(label, 0) for label in labels]
        nodes |= {n.name: replace(n, value=np.asarray(n.value)[at]) for n in given}
        plates[name] = Plate(
            labels, {up: i[at] for up, i in old.outer.items() if not frame.has(up)}
        )
    model.nodes, model.plates = nodes, plates


def _draws_of(posterior: xr.Dataset, node: Node) -> Array:
    """Those of all chains, (draws, [groups,] *shape)."""
    value = posterior[node.name].transpose("chain", "draw", ...)
    grouped = node.plate is not None
    if value.shape[2 + grouped :] != node.shape or (grouped and node.plate not in value.dims):
        raise AbcgError(f"'{node.name}' has another shape in the run; is it from this model?")
    return value.to_numpy().reshape(-1, *value.shape[2:])


def _free(name: str) -> str:
    """A column's name, unless the prediction needs it for itself."""
    return f"{name}_" if name in ("draw", "row", NEW_GROUP) else name


def _plain(column: pd.Series) -> Array:
    values = column.astype(object).infer_objects().to_numpy()
    return values if values.dtype.kind in "bif" else values.astype(str)
