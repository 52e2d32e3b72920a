"""The kinds of group that a node's function can tell apart.

Groups are of one kind if they have the same length, and give the function the same inputs whenever
their parameters are equal. An edit may change one kind and leave all the others as they were.
"""

import numpy as np

from abcg.graph import structure
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values

FEW_LEVELS = 12  # each of so few values of an input may have a branch of its own


def one_of_each(simulator: Simulator, node: Node, values: Values) -> Array:
    """The index of a group of each kind. ``values`` are draws of the parameters.

    Those with an input's extremes or levels come first, in case only some can be tried.
    """
    if node.plate is None:
        return np.zeros(1, int)
    traits = _traits(simulator, node, values)
    # A sum of the traits with random weights is one number that tells the kinds apart.
    rng = np.random.default_rng(0)
    keys = np.zeros(simulator.count(node.plate))
    for trait in traits:
        keys += (trait * rng.uniform(1, 2, trait.shape[1])).sum(axis=1)
    _, groups, kind = np.unique(keys, return_index=True, return_inverse=True)

    varied = [trait[groups] for trait in traits if (trait != trait[0]).any()]
    extremes = [end(trait) // trait.shape[1] for trait in varied for end in (np.argmax, np.argmin)]
    levels = [place for trait in varied for place in _first_with_each_level(trait)]
    order = np.concatenate([extremes, levels, rng.permutation(kind.max() + 1)]).astype(int)
    first_mentions = np.sort(np.unique(order, return_index=True)[1])
    return groups[order[first_mentions]]


def known_inputs(simulator: Simulator) -> frozenset[str]:
    """The names of the arguments that depend on no parameter."""
    parameters = {node.name for node in simulator.of_kind("parameter")}
    nodes = simulator.nodes
    constant = [name for name in nodes if parameters.isdisjoint(structure.sources(nodes, [name]))]
    return frozenset([*constant, *simulator.readers])


def _traits(simulator: Simulator, node: Node, values: Values) -> list[Array]:
    """The groups' lengths and inputs at equal parameters, each as ranks (groups, components)."""
    equal = dict(simulator.known)
    for parameter in simulator.of_kind("parameter"):
        drawn = values[parameter.name]
        equal[parameter.name] = np.broadcast_to(drawn[:1, :1], drawn[:1].shape)
    varying = [name for name in node.inputs if name not in values or name in simulator.known]
    inputs = [simulator.as_seen_by(node, name, equal)[0] for name in varying]
    if node.lengths is not None:
        inputs.append(node.lengths)
    return [np.unique(each, return_inverse=True)[1].reshape(len(each), -1) for each in inputs]


def _first_with_each_level(trait: Array) -> Array:
    """The first group with each value of a trait, or none if it has many values."""
    first = np.unique(trait, return_index=True)[1] // trait.shape[1]
    return first if len(first) <= FEW_LEVELS else first[:0]
