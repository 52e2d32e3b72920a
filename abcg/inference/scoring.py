"""The paper's score: how far data simulated from the posterior land from the data."""

import numpy as np
import xarray as xr

from abcg.blocks.partition import whole_block
from abcg.graph import failures
from abcg.graph.labelled import posterior_rows
from abcg.graph.model import Model
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator, root_seed
from abcg.inference import FORMAT_VERSION


def predictive_distances(
    model: Model, tree: xr.DataTree, *, repeats: int = 100, seed: int | None = None
) -> xr.Dataset:
    """For each repeat, the mean distance over the draws, with a fresh data set for each draw.

    A simulation that is not finite is left out of the mean, and counted in ``non_finite``.
    """
    simulator = Simulator(model)
    block, draws = whole_block(simulator), posterior_rows(simulator, tree)
    rng, rows = generator(root_seed(seed)), len(next(iter(draws.values())))
    means, lost = np.empty(repeats), np.empty(repeats, dtype=np.int64)
    with failures.recording() as record:
        for repeat in range(repeats):
            distance = block.measure(rng, rows, draws, simulator.known).distance
            finite = distance[np.isfinite(distance)]
            means[repeat] = finite.mean() if len(finite) else np.inf
            lost[repeat] = rows - len(finite)
    record.require_most_to_work()
    return xr.Dataset(
        {"distance": ("repeat", means), "non_finite": ("repeat", lost)},
        coords={"repeat": np.arange(repeats)},
        attrs={"format_version": FORMAT_VERSION},
    )
