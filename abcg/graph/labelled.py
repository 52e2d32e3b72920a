"""A model's values as xarray data with named axes, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from abcg.errors import AbcgError
from abcg.graph.node import Array, Values
from abcg.graph.simulator import Simulator


def dataset(
    simulator: Simulator,
    arrays: Mapping[str, Array],
    lead: tuple[str, ...] = ("chain", "draw"),
    plates: Mapping[str, str | None] | None = None,
) -> xr.Dataset:
    """Name the axes of arrays shaped (*lead, groups, *shape). By default they are nodes."""
    variables, coords = {}, {}
    for name, array in arrays.items():
        plate = simulator.nodes[name].plate if plates is None else plates[name]
        own = [f"{name}_dim_{axis}" for axis in range(array.ndim - len(lead) - 1)]
        if plate is None:
            variables[name] = ([*lead, *own], array.squeeze(len(lead)))
        else:
            variables[name] = ([*lead, plate, *own], array)
            coords[plate] = _labels(simulator.plates[plate].labels)
        if plates is None and simulator.nodes[name].several:
            coords[own[0]] = _labels(simulator.nodes[name].responses)
    result = xr.Dataset(variables)
    counted = {dim: np.arange(size) for dim, size in result.sizes.items() if dim not in coords}
    return result.assign_coords(counted | coords)


def table_columns(simulator: Simulator) -> xr.Dataset:
    """The columns that the model reads, laid out like the node nearest the data that reads each."""
    variables = {}
    for name, node in simulator.readers.items():
        if name in simulator.plates:  # its values are that plate's labels
            continue
        column, dims = node.columns[name], [] if node.plate is None else [node.plate]
        column = column.astype(np.int8) if column.dtype.kind == "b" else column
        if node.rows is not None:
            dims.append(f"{node.name}_dim_{int(node.several)}")
            if node.lengths is not None:
                padding = "" if column.dtype.kind == "U" else np.nan
                column = np.where(node.rows < 0, padding, column)
        variables[name] = (dims, column[0] if node.plate is None else column)
    result = xr.Dataset(variables)
    used = {name: plate for name, plate in simulator.plates.items() if name in result.dims}
    return result.assign_coords({name: _labels(plate.labels) for name, plate in used.items()})


def posterior_rows(simulator: Simulator, tree: xr.DataTree) -> Values:
    """The draws of all chains as rows of the model's parameters."""
    found = {}
    for node in simulator.of_kind("parameter"):
        if node.name not in tree["posterior"]:
            raise AbcgError(f"the run has no draws of '{node.name}'; is it from this model?")
        value = tree["posterior"][node.name].to_numpy()
        found[node.name] = value.reshape(-1, simulator.count(node.plate), *node.shape)
    return found


def _labels(labels: Sequence[Any]) -> Array:
    whole = all(isinstance(label, int | np.integer) for label in labels)
    return np.array(labels if whole else [str(label) for label in labels])
