"""A model with some parameters held at given values.

Each becomes a derived quantity that copies a constant. So it is stored with the draws, and is the
same parent of a learned likelihood as it was. If its prior has parents, the value also tells of
those, as it would in a Gibbs sampler that never updates it: it becomes one more piece of data.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import structure
from abcg.graph.model import Model
from abcg.graph.node import Array, Function, Node
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary


def holding(model: Model, fixed: Any, *, as_data: bool = True) -> Model:
    """A value is one for all groups, an array with one for each, or a dict by group."""
    if fixed is None or not isinstance(model, Model):
        return model
    if not isinstance(fixed, Mapping):
        raise AbcgError("fixed= takes a dict of parameters and values, such as {'noise': 0.5}")
    simulator, held = Simulator(model), copy(model)
    free = [node.name for node in simulator.of_kind("parameter")]
    structure.require_known("fixed=", fixed, free, "a parameter")
    if not (free := [name for name in free if name not in fixed]):
        raise AbcgError("fixed= holds every parameter, so nothing is left to fit; free one")
    held.nodes = dict(model.nodes)
    for name, given in fixed.items():
        node = simulator.nodes[name]
        value, constant = _value(simulator, node, given), f"{name}_fixed"
        held._add(Node(constant, "covariate", constant, node.plate, shape=node.shape, value=value))
        held.nodes[name] = Node(
            name, "derived", node.label, node.plate, (constant,), function=_same
        )
        if as_data and structure.sources(simulator.nodes, node.parents) & set(free):
            assert node.function is not None
            data, function = value.reshape(len(value), -1), _AsData(node.function, node)
            drawn = Node(f"{name}_drawn", "observed", node.label, node.plate, node.inputs)
            drawn = replace(drawn, shape=data.shape[1:], value=1.0 * data, function=function)
            held._add(replace(drawn, vectorized=node.vectorized, overall=Summary(_itself)))
    blocks = [(b, tuple(p for p in b.parameters if p in free)) for b in model._blocks]
    held._blocks = [replace(block, parameters=own) for block, own in blocks if own]
    return held


def as_stored(fixed: Mapping[str, Any] | None) -> dict[str, Any]:
    """For a run's settings, which are JSON."""

    def plain(value: Any) -> Any:
        if hasattr(value, "items"):
            return {str(label): plain(own) for label, own in value.items()}
        return np.asarray(value).tolist()

    return {"fixed": plain(fixed)} if fixed else {}


def _value(simulator: Simulator, node: Node, given: Any) -> Array:
    shape = (simulator.count(node.plate), *node.shape)
    if hasattr(given, "items") and node.plate:
        given = {str(label): own for label, own in given.items()}
        labels = [str(label) for label in simulator.plates[node.plate].labels]
        structure.require_known(f"fixed '{node.name}'", given, labels, f"a {node.plate}")
        if absent := [label for label in labels if label not in given]:
            raise AbcgError(
                f"fixed '{node.name}' has no value for {node.plate} {absent[0]}; add it"
            )
        given = [given[label] for label in labels]
    try:
        value = np.broadcast_to(given, shape).copy()
        if value.dtype.kind in "biuf" and np.isfinite(value).all():
            # A simulator may raise a real parameter to a negative power, which no integer allows.
            drawn = simulator.prior(np.random.default_rng(0), 2)[node.name]
            return value.astype(float) if drawn.dtype.kind == "f" else value
    except ValueError:
        pass
    own = shape[node.plate is None :]
    wanted = "a finite number" + f", or an array of shape {own}" * bool(own)
    raise AbcgError(f"fixed '{node.name}' must be {wanted}, not {given!r}")


def _same(**parents: Array) -> Array:
    return next(iter(parents.values()))


def _itself(x: Array) -> Array:
    return x


@dataclass(frozen=True)
class _AsData:
    """A prior's function as a simulator, whose size and arguments have an axis more."""

    func: Function
    node: Node

    def __call__(self, rng: np.random.Generator, size: tuple[int, ...], **parents: Any) -> Any:
        if self.node.vectorized:
            parents = {name: own.squeeze(len(size) - 1) for name, own in parents.items()}
        drawn = self.func(rng, size[:-1], **parents)
        return drawn.reshape(size) if hasattr(drawn, "reshape") else [drawn]
