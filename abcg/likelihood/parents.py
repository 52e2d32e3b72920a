"""The parents of an observed node, as a likelihood takes them: in one array."""

import numpy as np

from abcg.graph.node import Node, flat
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values


def parent_names(simulator: Simulator, node: Node) -> list[str]:
    """List the parents of a node that vary between draws, which leaves out covariates."""
    return [name for name in node.parents if simulator.nodes[name].kind != "covariate"]


def parent_values(simulator: Simulator, node: Node, values: Values) -> Array:
    """Put those parents side by side, as each group sees them: (draws, groups, components)."""
    simulator = simulator.by_row
    if node.crossed:
        node = simulator.nodes[node.name]
    names = parent_names(simulator, node)
    parts = [flat(simulator.as_seen_by(node, name, values)) for name in names]
    components = sum(part.shape[2] for part in parts)
    result = np.empty((max(map(len, parts)), parts[0].shape[1], components))
    start = 0
    for part in parts:
        stop = start + part.shape[2]
        result[..., start:stop] = part
        start = stop
    return result
