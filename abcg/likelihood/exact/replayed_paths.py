"""The paths of hidden states that the data fix, read from a replay of those data.

A simulator with states can be traced only if they make no draw that the data leave open. They are
then deterministic, as the solution of a differential equation is, or else are seen with no noise.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from abcg.graph.cases import Index, Size
from abcg.graph.hidden.process import HiddenProcess
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.rectangle import by_length
from abcg.tracing.calls import TracedCall, assembled
from abcg.tracing.replay import Replay
from abcg.tracing.routing import Routing


def replayed_paths(
    simulator: Simulator, node: Node, routing: Routing, values: Values, data: Array
) -> Values:
    """Each state (draws, groups, rows, *components), given ``data`` (draws, groups, *shape)."""
    if node.process is None or not node.process.states:
        return {}
    shapes = {state.name: state.step.shape for state in node.process.states}
    paths = {
        name: np.zeros((*data.shape[:2], node.shape[-1], *shape)) for name, shape in shapes.items()
    }
    for rectangle in by_length(simulator, node):
        length = rectangle.rows.shape[1]
        call = rectangle.call(values)
        given = data[:, rectangle.groups, ..., :length]
        given = given.swapaxes(-1, -2) if node.has_response_axis else given
        work = partial(_paths_of_cases, routing, given.reshape(call.cases + call.shape))
        parts = list(call.attempts(work))
        for name, shape in shapes.items():
            of_state = ((index, found[name]) for index, found in parts)
            path = assembled(of_state, (*call.cases, length, *shape))
            paths[name][:, rectangle.groups, :length] = path.reshape(len(data), -1, length, *shape)
    return paths


def _paths_of_cases(routing: Routing, data: Array, index: Index, call: TracedCall) -> Values:
    """Replay the data of the cases at an index, and return the states that the process visited."""
    assert call.node.process is not None
    visited: Values = {}
    node = replace(call.node, function=partial(_noting_paths, call.node.process, visited))
    Replay(call._replace(node=node), routing, data[index])
    return visited


def _noting_paths(
    process: HiddenProcess, visited: Values, rng: Any, size: Size, /, **inputs: Any
) -> Array:
    """Simulate as the process does, and put its paths in ``visited``."""
    cases = size[:-1]
    if not process.vectorized:
        size, inputs = process.as_vectorized(size, inputs)
    paths = process.paths(rng, size, inputs)
    data = process.measure(rng, size, inputs | paths)
    for name, path in paths.items():
        visited[name] = np.asarray(path).reshape(cases + path.shape[len(size) - 1 :])
    return data.reshape(cases + data.shape[len(size) - 1 :])
