"""The same model with other data, as a calibration and a simulation study fit it."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from abcg.graph.model import Model
from abcg.graph.values import Array


def with_data(model: Model, data: Mapping[str, Array]) -> Model:
    """A copy of a model whose observed nodes have these values, each of shape (groups, *shape)."""
    changed = copy(model)
    replaced = {name: replace(model.nodes[name], value=value) for name, value in data.items()}
    changed.nodes = model.nodes | replaced
    return changed


def with_gaps(simulated: Array, missing: Array) -> Array:
    """Simulated data with NaN where the real ones are missing. Complete counts keep their type."""
    return np.where(missing, np.nan, simulated) if missing.any() else simulated
