"""The paper's score: how far data simulated from the posterior land from the data."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from abcg.abc.blocks.partition import whole_block
from abcg.graph.labelled import posterior_rows
from abcg.graph.model import Model
from abcg.graph.node import Array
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
    with simulator.executor.recording() as record:
        tables = (block.measure(rng, rows, draws, simulator.known) for _ in range(repeats))
        scores = _means(table.distance for table in tables)
    record.require_most_to_work()
    return scores


def stored_distances(model: Model, tree: xr.DataTree) -> xr.Dataset:
    """The same with no simulation. The two repeats are halves of the run's predictive draws."""
    simulator, stored = Simulator(model), tree.children.get("posterior_predictive")
    if stored is not None and "drawn_from" in stored.attrs:  # a score is of the simulator's own
        stored = tree.children.get("simulated_predictive")
    if stored is None:
        return _means([np.empty(0)] * 2)
    for plate, own in simulator.plates.items():  # a large fit replicates a sample of its groups
        if not own.outer and stored.sizes.get(plate, len(own.labels)) < len(own.labels):
            index = tree["observed_data"].indexes[plate].get_indexer(stored.indexes[plate])
            simulator = simulator.restrict(plate, index)
    if any(
        stored.sizes.get(plate, 0) not in (0, simulator.count(plate)) for plate in simulator.plates
    ):
        return _means([np.empty(0)] * 2)
    block, known = whole_block(simulator), simulator.known
    summaries, targets = [], []
    with simulator.executor.recording():
        for match in block.matches:
            data = stored[match.node.name].to_numpy()
            summaries += match.summarise(data.reshape(-1, match.groups, *match.node.shape), known)
            targets += match.target(known)
        return _means(np.array_split(block.distance(summaries, targets), 2))


def _means(repeats: Iterable[Array]) -> xr.Dataset:
    means, lost = [], []
    for distance in repeats:
        finite = distance[np.isfinite(distance)]
        means.append(finite.mean() if len(finite) else np.inf)
        lost.append(distance.size - len(finite))
    return xr.Dataset(
        {"distance": ("repeat", means), "non_finite": ("repeat", lost)},
        coords={"repeat": np.arange(len(means))},
        attrs={"format_version": FORMAT_VERSION},
    )
