"""A model's values as xarray data with named axes, and back."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from abcg.errors import AbcgError
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values

# The names that a run makes from the name of a node, which is the pattern's group.
_AXIS_NAME = r"(.*)_dim_\d"
_STATISTIC_NAME = "(?:distance|outcome|accepted)_(.*)"


class _NoPath(str):
    """A name, such as `mg/L`, that denies having a slash, since a DataTree would refuse it."""

    def __contains__(self, part: object) -> bool:
        return part != "/" and str.__contains__(self, str(part))


def tree_name(name: str) -> str:
    """Make a name acceptable to a DataTree, even if it has a slash.

    Reach such a variable through a dataset or an array, because ``tree[...]`` takes paths.
    """
    return _NoPath(name) if "/" in name else name


def plate_of(variable: xr.DataArray) -> str | None:
    """The name of the dimension that holds a stored variable's groups, if it has one."""
    others = ["chain", "draw", *(f"{variable.name}_dim_{axis}" for axis in range(variable.ndim))]
    return next((str(dim) for dim in variable.dims if dim not in others), None)


def names_along(variable: xr.DataArray) -> list[str]:
    """The names of the values on a stored variable's last axis, if they have any."""
    if not variable.ndim or variable.dims[-1] == plate_of(variable):
        return []
    labels = variable[variable.dims[-1]].values
    return [str(label) for label in labels] if labels.dtype.kind in "UOT" else []


def least_bytes(simulator: Simulator, draws: int, stored: Sequence[str] | None = None) -> int:
    """A lower bound on the size of a run: that of its parameters' draws, at four bytes each."""
    nodes = [n for n in simulator.of_kind("parameter") if stored is None or n.name in stored]
    return 4 * draws * sum(simulator.count(n.plate) * math.prod(n.shape) for n in nodes)


def require_storable(simulator: Simulator, draws: Values) -> None:
    """Refuse names and types that a run could not store, so that no sampling is wasted on them."""
    for name in [*simulator.plates, *simulator.nodes, *simulator.readers]:
        axis = re.fullmatch(_AXIS_NAME, name)
        statistic = name in simulator.plates and re.fullmatch(_STATISTIC_NAME, name)
        clash = axis or statistic
        if clash and clash[1] in simulator.nodes:
            raise AbcgError(
                f"a run uses the name '{name}' for a part of '{clash[1]}'; rename one of the two"
            )
    for name, value in draws.items():
        if value.dtype.kind not in "biufcU":
            raise AbcgError(
                f"derived '{name}' returns values of type {value.dtype}, which a run cannot store; "
                "return numbers, or leave it out with store="
            )


def dataset(
    simulator: Simulator,
    arrays: Mapping[str, Array],
    lead: tuple[str, ...] = ("chain", "draw"),
    plates: Mapping[str, str | None] | None = None,
    names: Mapping[str, Sequence[str]] | None = None,
) -> xr.Dataset:
    """Name the axes of arrays shaped (*lead, groups, *shape), and label their groups.

    The arrays are the values of nodes, unless ``plates`` gives the plate of each. ``names`` may
    then label the last axis of each.
    """
    variables = {}
    coords = {}
    for name, array in arrays.items():
        plate = simulator.nodes[name].plate if plates is None else plates[name]
        axes = [f"{name}_dim_{axis}" for axis in range(array.ndim - len(lead) - 1)]
        if plate is None:
            variables[name] = ([*lead, *axes], array.squeeze(len(lead)))
        else:
            variables[name] = ([*lead, plate, *axes], array)
            coords[plate] = _labels(simulator.plates[plate].labels)
        if plates is None and simulator.nodes[name].has_response_axis:
            coords[axes[0]] = _labels(simulator.nodes[name].responses)
        along = simulator.nodes[name].names if plates is None else (names or {}).get(name)
        if along:
            coords[axes[-1]] = np.array(along)
    counted = {dim: np.arange(size) for dim, size in xr.Dataset(variables).sizes.items()}
    return _for_tree(variables, counted | coords)


def table_columns(simulator: Simulator) -> xr.Dataset:
    """The columns that the model reads, laid out like the node nearest the data that reads each.

    Crossed data also get the group that each of their rows has in the other plates.
    """
    variables = {}
    coords = {}
    for name, node in simulator.readers.items():
        if name in simulator.plates:  # its values are that plate's labels
            continue
        column = node.columns[name]
        dims = [] if node.plate is None else [node.plate]
        column = column.astype(np.int8) if column.dtype.kind == "b" else column
        if node.rows is not None:
            dims.append(_observations_dim(node))
            if node.lengths is not None:
                padding = "" if column.dtype.kind == "U" else np.nan
                is_padding = np.expand_dims(node.rows < 0, tuple(range(2, column.ndim)))
                column = np.where(is_padding, padding, column)
        if name in node.components:
            dims.append(f"{name}_dim_0")
            coords[dims[-1]] = _labels(node.components[name])
        variables[name] = (dims, column[0] if node.plate is None else column)
    for node in simulator.of_kind("observed"):
        for parent, index in node.crossed.items():
            plate = str(simulator.nodes[parent].plate)
            dims = [*filter(None, [node.plate]), _observations_dim(node)]
            labels = _labels(simulator.plates[plate].labels)[index]
            variables[f"{plate}_of_{node.name}"] = (dims, labels if node.plate else labels[0])
    used = [dim for dim in xr.Dataset(variables).dims if dim in simulator.plates]
    coords |= {str(dim): _labels(simulator.plates[str(dim)].labels) for dim in used}
    return _for_tree(variables, coords)


def _observations_dim(node: Node) -> str:
    """The name of the last axis of data on a table."""
    return f"{node.name}_dim_{len(node.shape) - 1}"


def require_draws(tree: xr.DataTree, name: str) -> None:
    """Refuse a run that did not store the draws of this node."""
    if name in tree["posterior"]:
        return
    if name in tree.children.get("posterior_moments", ()):
        raise AbcgError(
            f"the run has only the mean and the sd of '{name}'; fit it again with that in store="
        )
    raise AbcgError(f"the run has no draws of '{name}'; is it from this model?")


def observed_beside(tree: xr.DataTree, predictive: str) -> tuple[xr.Dataset, xr.Dataset]:
    """A run's data and constants, cut down to the groups in its ``predictive`` group.

    A large fit replicates only a sample of its groups.
    """
    replicated = tree[predictive].to_dataset()
    data, constants = (
        tree[name].to_dataset() if name in tree.children else xr.Dataset()
        for name in ("observed_data", "constant_data")
    )
    cut = [dim for dim, size in data.sizes.items() if replicated.sizes.get(dim, size) < size]
    at = {dim: data.indexes[dim].get_indexer(replicated.indexes[dim]) for dim in cut}
    return data.isel(at), constants.isel(at, missing_dims="ignore")


def posterior_rows(simulator: Simulator, tree: xr.DataTree) -> Values:
    """The draws of all chains as rows of the model's parameters."""
    found = {}
    for node in simulator.of_kind("parameter"):
        require_draws(tree, node.name)
        value = tree["posterior"][node.name].to_numpy()
        found[node.name] = value.reshape(-1, simulator.count(node.plate), *node.shape)
    return found


def _for_tree(variables: Mapping[str, Any], coords: Mapping[Any, Array]) -> xr.Dataset:
    """A dataset of these variables and coordinates, with names that a DataTree accepts."""
    return xr.Dataset(
        {tree_name(n): ([*map(tree_name, dims)], v) for n, (dims, v) in variables.items()},
        {tree_name(dim): (tree_name(dim), labels) for dim, labels in coords.items()},
    )


def _labels(labels: Sequence[Any]) -> Array:
    """The labels as a coordinate: whole numbers if all fit in 64 bits, and otherwise text."""
    whole = all(isinstance(n, int | np.integer) and abs(int(n)) < 2**63 for n in labels)
    return np.array(labels if whole else [str(label) for label in labels])
