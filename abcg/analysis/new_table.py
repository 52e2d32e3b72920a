"""A model on another table than its own, which may have other groups and lack the responses."""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from abcg.errors import AbcgError
from abcg.graph import binding, structure
from abcg.graph.frame import Frame
from abcg.graph.hidden.folding import hidden_nodes
from abcg.graph.labelled import dataset, table_columns
from abcg.graph.model import Model
from abcg.graph.node import Node, Plate
from abcg.graph.simulator import Simulator


def prepared(
    model: Model, table: Any = None, for_prediction: bool = False
) -> tuple[Simulator, pd.DataFrame | None]:
    """Make the simulator of the model on ``table``, or else on the model's own data.

    A response that the table lacks is missing in every row. The table is returned too, with each
    column also under the name by which the model reads it. ``for_prediction``, the data also
    carry the derived values by row on which they do not depend.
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
    moved = moved_to(model, table)
    frame = moved._frame
    assert frame is not None
    simulator = _simulator_without_absent_responses(moved, frame, for_prediction)
    aliased = {
        alias: frame.table[name] for alias, name in frame.aliases.items() if name in frame.names
    }
    return simulator, frame.table.assign(**aliased).reset_index(drop=True)


def moved_to(model: Model, table: Any) -> Model:
    """Copy a model on a table, with ``table`` in the place of that. None leaves it its own."""
    assert model._frame is not None
    frame = frame_like(model, model._frame.table if table is None else table)
    moved = copy(model)
    moved._frame = frame
    if table is not None:
        _regroup(moved, frame)
        frame.crossing = _crossing(model)
        declared = binding.with_optional_parents(model.nodes, model._frame)
        frame.derived_by_row = set(hidden_nodes(model._frame, declared))
    return moved


def frame_like(model: Model, table: Any) -> Frame:
    """Make a frame of ``table``, whose columns go by the names that the model has given its own."""
    assert model._frame is not None
    frame = Frame(table)
    frame.aliases = model._frame.aliases
    return frame


def stored_form(simulator: Simulator) -> tuple[xr.Dataset, xr.Dataset]:
    """Lay out a model's data and its constants, as the groups of a run have them."""

    def laid_out(nodes: Iterable[Node]) -> xr.Dataset:
        values = {node.name: simulator.known[node.name][0] for node in nodes}
        return dataset(simulator, values, lead=())

    data = laid_out(simulator.of_kind("observed"))
    covariates = laid_out(simulator.of_kind("covariate"))
    return data, table_columns(simulator).merge(covariates)


def _simulator_without_absent_responses(
    model: Model, frame: Frame, for_prediction: bool
) -> Simulator:
    """Make the simulator of a model whose table may lack some responses altogether.

    A model refuses such a table. So it is given zeros, which are then made missing.
    """
    responses = [name for node in model.nodes.values() for name in node.responses]
    absent = [
        name for name in responses if name not in frame.names or frame.table[name].isna().all()
    ]
    frame.table[absent] = 0.0
    frame.names = list(frame.table.columns)
    simulator = Simulator(model, for_prediction=for_prediction)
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
