"""What a model predicts before it has seen any data."""

import json
import warnings

import numpy as np
import xarray as xr

from abcg.checks import prior as checks
from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.labelled import dataset, require_storable
from abcg.graph.model import Model
from abcg.graph.settings import require_memory, whole_number
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator, root_seed
from abcg.graph.values import Values
from abcg.inference import FORMAT_VERSION, layout


def sample_prior(model: Model, *, draws: int = 1000, seed: int | None = None) -> xr.DataTree:
    """Draw parameters from the prior, and a data set for each.

    The tree has the groups ``prior``, ``prior_predictive`` and ``observed_data``, and ``plot``
    draws it. A prior that cannot produce the data is named in an ``AbcgWarning``.
    """
    if not isinstance(model, Model):
        raise AbcgError(f"expected an abcg.Model, not {type(model).__name__}; call its function")
    simulator = Simulator(model)
    draws = whole_number("draws", draws)
    seed = root_seed(seed)
    observed = simulator.of_kind("observed")
    size = sum(simulator.known[node.name].size for node in observed)
    require_memory(f"{draws:,} draws", draws * size, "ask for fewer draws")

    rng = generator(seed)
    with simulator.executor.recording() as record:
        values = simulator.prior(rng, draws)
        stored_nodes = simulator.of_kind("parameter", "derived")
        kept = {node.name: simulator.value(node.name, values) for node in stored_nodes}
        require_storable(simulator, kept)
        data = {node.name: simulator.draw(node, rng, draws, values) for node in observed}
        record.require_most_to_work()
        failures = [failed.describe(function) for function, failed in record.failed.items()]
        problems = [f"{failure}. Their data are NaN" for failure in failures]
        for node in observed:
            problems += checks.problems(simulator, node, values, data[node.name])

    attributes = {
        "format_version": FORMAT_VERSION,
        "inference_library": "abcg",
        "method": "prior",
        "seed": str(seed),
        "data_sha256": layout.data_digest(simulator),
        "simulations": draws * simulator.groups,
        "warnings": json.dumps(problems),
    }
    groups = {
        "prior": _as_one_chain(simulator, kept, draws),
        "prior_predictive": _as_one_chain(simulator, data, draws),
    }
    for problem in problems:
        warnings.warn(problem, AbcgWarning, stacklevel=2)
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=attributes), **groups, **layout.known_groups(simulator)}
    )


def _as_one_chain(simulator: Simulator, values: Values, draws: int) -> xr.Dataset:
    """Lay out draws as one chain of a run. A value that is the same in every draw is repeated."""
    chain = {
        name: np.broadcast_to(value, (1, draws, *value.shape[1:])).copy()
        for name, value in values.items()
    }
    return dataset(simulator, chain)
