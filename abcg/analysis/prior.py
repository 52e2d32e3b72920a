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
from abcg.inference import FORMAT_VERSION, layout


def sample_prior(model: Model, *, draws: int = 1000, seed: int | None = None) -> xr.DataTree:
    """Draw parameters from the prior, and a data set for each.

    The tree has the groups ``prior``, ``prior_predictive`` and ``observed_data``, and ``plot``
    draws it. A prior that cannot produce the data is named in an ``AbcgWarning``.
    """
    if not isinstance(model, Model):
        raise AbcgError(f"expected an abcg.Model, not {type(model).__name__}; call its function")
    simulator, draws, seed = Simulator(model), whole_number("draws", draws), root_seed(seed)
    rng, observed = generator(seed), simulator.of_kind("observed")
    cells = sum(simulator.known[node.name].size for node in observed)
    require_memory(f"{draws:,} draws", draws * cells, "ask for fewer draws")
    with simulator.executor.recording() as record:
        values = simulator.prior(rng, draws)
        kept = {
            n.name: simulator.value(n.name, values)
            for n in simulator.of_kind("parameter", "derived")
        }
        require_storable(simulator, kept)
        data = {node.name: simulator.draw(node, rng, draws, values) for node in observed}
        record.require_most_to_work()
        problems = [
            f"{own.describe(who)}. Their data are NaN" for who, own in record.failed.items()
        ]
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
        name: dataset(
            simulator,
            {n: np.broadcast_to(v, (1, draws, *v.shape[1:])).copy() for n, v in own.items()},
        )
        for name, own in (("prior", kept), ("prior_predictive", data))
    }
    for problem in problems:
        warnings.warn(problem, AbcgWarning, stacklevel=2)
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=attributes), **groups, **layout.known_groups(simulator)}
    )
