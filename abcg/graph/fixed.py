"""A model with some parameters held at given values.

Each becomes a derived quantity that copies a constant. So it is stored with the draws, and is the
same parent of a learned likelihood as it was. If its prior has parents, the value also tells of
those, as it would in a Gibbs sampler that never updates it: it becomes one more piece of data.
"""

from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import structure
from abcg.graph.model import Model
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.graph.values import Array, Function


def holding(model: Model, fixed: Any, *, as_data: bool = True) -> Model:
    """A copy of the model in which the parameters named by ``fixed`` are held at its values.

    A value is one for all groups, an array with one for each, or a dict by group. Without
    ``as_data``, it says nothing about the parameter's parents.
    """
    if fixed is None or not isinstance(model, Model):
        return model
    if not isinstance(fixed, Mapping):
        raise AbcgError("fixed= takes a dict of parameters and values, such as {'noise': 0.5}")
    simulator = Simulator(model)
    parameters = [node.name for node in simulator.of_kind("parameter")]
    structure.require_known("fixed=", fixed, parameters, "a parameter")
    free = set(parameters) - set(fixed)
    if not free:
        raise AbcgError("fixed= holds every parameter, so nothing is left to fit; free one")

    held = copy(model)
    held.nodes = dict(model.nodes)
    for name, given in fixed.items():
        node = simulator.nodes[name]
        value = _value(simulator, node, given)
        constant = f"{name}_fixed"
        held._add(Node(constant, "covariate", constant, node.plate, shape=node.shape, value=value))
        held.nodes[name] = Node(
            name, "derived", node.label, node.plate, (constant,), function=_same
        )
        if as_data and structure.sources(simulator.nodes, node.parents) & free:
            held._add(_as_observed(node, value))
    held._blocks = []
    for block in model._blocks:
        if still_free := tuple(name for name in block.parameters if name in free):
            held._blocks.append(replace(block, parameters=still_free))
    return held


def as_stored(fixed: Mapping[str, Any] | None) -> dict[str, Any]:
    """The entry for ``fixed`` in a run's settings, in plain types that JSON can hold."""

    def plain(value: Any) -> Any:
        if hasattr(value, "items"):
            return {str(label): plain(entry) for label, entry in value.items()}
        return np.asarray(value).tolist()

    return {"fixed": plain(fixed)} if fixed else {}


def _as_observed(parameter: Node, value: Array) -> Node:
    """A node of data that holds a fixed parameter's value, and is simulated by its prior."""
    assert parameter.function is not None
    data = 1.0 * value.reshape(len(value), -1)
    return Node(
        f"{parameter.name}_drawn",
        "observed",
        parameter.label,
        parameter.plate,
        parameter.inputs,
        shape=data.shape[1:],
        function=_AsData(parameter.function, parameter),
        vectorized=parameter.vectorized,
        overall=Summary(_itself),
        value=data,
    )


def _value(simulator: Simulator, node: Node, given: Any) -> Array:
    """Check the value that a user has given a parameter, and shape it as (groups, *shape)."""
    shape = (simulator.count(node.plate), *node.shape)
    if hasattr(given, "items") and node.plate:
        given = {str(label): entry for label, entry in given.items()}
        labels = [str(label) for label in simulator.plates[node.plate].labels]
        structure.require_known(f"fixed '{node.name}'", given, labels, f"a {node.plate}")
        if absent := [label for label in labels if label not in given]:
            raise AbcgError(
                f"fixed '{node.name}' has no value for {node.plate} {absent[0]}; add it"
            )
        given = [given[label] for label in labels]
    with suppress(ValueError):  # it has the wrong shape
        value = np.broadcast_to(given, shape).copy()
        if value.dtype.kind in "biuf" and np.isfinite(value).all():
            # A simulator may raise a real parameter to a negative power, which no integer allows.
            drawn = simulator.prior(np.random.default_rng(0), 2)[node.name]
            return value.astype(float) if drawn.dtype.kind == "f" else value
    expected = node.shape if node.plate is None else shape
    wanted = f"a finite number, or an array of shape {expected}" if expected else "a finite number"
    raise AbcgError(f"fixed '{node.name}' must be {wanted}, not {given!r}")


def _same(**parents: Array) -> Array:
    return next(iter(parents.values()))


def _itself(x: Array) -> Array:
    return x


@dataclass(frozen=True)
class _AsData:
    """A prior's function as a simulator, whose size and arguments have an axis more."""

    func: Function  # named as in a partial, so that messages can point into the prior
    node: Node

    def __call__(self, rng: np.random.Generator, size: tuple[int, ...], **parents: Any) -> Any:
        if self.node.vectorized:
            parents = {name: value.squeeze(len(size) - 1) for name, value in parents.items()}
        drawn = self.func(rng, size[:-1], **parents)
        return drawn.reshape(size) if hasattr(drawn, "reshape") else [drawn]
