"""Hold the series of a prediction against those that the run was fitted to.

The fitted rows of a prediction come from the model's table. That is the run's as a rule, but a
model may also be built on more rows, or on others.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array


class Changes(NamedTuple):
    """How the groups of one node differ from the run's. A new group differs in no way."""

    lost_data: Array  # (groups,): it lacks some responses that were fitted
    gained_data: Array  # (groups,): it has all of those, and more
    moved_start: Array  # (groups,): its states start at its first time, and that is another


def changes(run: xr.DataTree, simulator: Simulator, node: Node) -> Changes:
    """Compare each group of a node that has states with the group of that label in the run."""
    assert node.value is not None and node.rows is not None
    assert node.process is not None and node.process.clock is not None
    clock = node.process.clock
    found = Changes(*np.zeros((3, len(node.value)), bool))
    for group, data in _stored_groups(run, "observed_data", node.name, simulator, node):
        fitted = Counter(data[np.isfinite(data)].tolist())
        present = Counter(node.value[group][np.isfinite(node.value[group])].tolist())
        found.lost_data[group] = not fitted <= present
        found.gained_data[group] = fitted < present
    if clock.t0 is None:
        for group, times in _stored_groups(run, "constant_data", clock.time, simulator, node):
            first = node.columns[clock.time][group][node.rows[group] >= 0].min()
            found.moved_start[group] = first != np.nanmin(times)
    return found


def problems(simulator: Simulator, node: Node, found: Changes, given_data: bool) -> list[str]:
    """Warn if the model's table does not have the series that were fitted."""
    if given_data and found.lost_data.any():
        groups = found.lost_data
        consequence = "lacks some fitted responses, and its path is not drawn given those"
    elif found.moved_start.any():
        groups = found.moved_start
        consequence = "starts at another time than the fitted one, and so does its state"
    else:
        return []
    series = f"'{node.name}'"
    if node.plate:
        series += f" of {node.plate} {simulator.plates[node.plate].labels[int(groups.argmax())]}"
    return [
        f"in the model's table, {series} {consequence}. Unless you mean another series, build the "
        "model on the fitted table, and give the new rows apart from it"
    ]


def _stored_groups(
    run: xr.DataTree, part: str, name: str, simulator: Simulator, node: Node
) -> Iterator[tuple[int, Array]]:
    """Yield each of a node's groups that the run has, with the run's values of a variable there."""
    variable = run[part].data_vars.get(name) if part in run.children else None
    if variable is None or (node.plate and node.plate not in variable.dims):
        return
    stored = variable.to_numpy()
    if node.plate is None:
        yield 0, stored
        return
    index_of = {str(label): index for index, label in enumerate(variable[node.plate].values)}
    for group, label in enumerate(simulator.plates[node.plate].labels):
        if str(label) in index_of:
            yield group, stored[index_of[str(label)]]
