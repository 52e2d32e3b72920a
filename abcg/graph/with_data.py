"""The same model with other data, as a calibration and a simulation study fit it."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from abcg.graph.model import Model
from abcg.graph.values import Array


def with_data(model: Model, data: Mapping[str, Array]) -> Model:
    """A copy of a model whose observed nodes have these values, each of shape (groups, *shape)."""
    data = dict(data)
    for joined in [name for name in data if name not in model.nodes]:
        data |= _by_member(model, joined, data.pop(joined))
    changed = copy(model)
    replaced = {name: replace(model.nodes[name], value=value) for name, value in data.items()}
    changed.nodes = model.nodes | replaced
    return changed


def _by_member(model: Model, joined: str, value: Array) -> dict[str, Array]:
    """Divide the responses of observed nodes that were joined, because they share a state."""
    node = model._bound()[0][joined]
    assert node.process is not None
    divided = {}
    for measurement in node.process.measurements:
        member = model.nodes[measurement.simulate.name]
        responses = value[:, [node.responses.index(column) for column in member.responses]]
        divided[member.name] = responses if member.has_response_axis else responses[:, 0]
    return divided


def with_gaps(simulated: Array, missing: Array) -> Array:
    """Simulated data with NaN where the real ones are missing. Complete counts keep their type."""
    return np.where(missing, np.nan, simulated) if missing.any() else simulated
