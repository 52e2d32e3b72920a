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
    result = xr.Dataset(variables)
    counted = {dim: np.arange(size) for dim, size in result.sizes.items() if dim not in coords}
    return result.assign_coords(counted | coords)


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
