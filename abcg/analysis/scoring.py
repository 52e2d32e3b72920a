"""The paper's score: how far data simulated from the posterior land from the data."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from abcg.abc.blocks.partition import whole_block
from abcg.graph.labelled import posterior_rows
from abcg.graph.model import Model
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator, root_seed
from abcg.graph.values import Array
from abcg.inference import FORMAT_VERSION


def predictive_distances(
    model: Model, tree: xr.DataTree, *, repeats: int = 100, seed: int | None = None
) -> xr.Dataset:
    """Score a run by the mean distance from the data of a fresh data set at each of its draws.

    That is done ``repeats`` times, which shows the score's noise. A simulation that is not finite
    is left out of the mean, and counted in ``non_finite``.
    """
    simulator = Simulator(model)
    block = whole_block(simulator)
    draws = posterior_rows(simulator, tree)
    rng = generator(root_seed(seed))
    rows = len(next(iter(draws.values())))
    with simulator.executor.recording() as record:
        tables = (block.measure(rng, rows, draws, simulator.known) for _ in range(repeats))
        scores = _means(table.distance for table in tables)
    record.require_most_to_work()
    return scores


def stored_distances(model: Model, tree: xr.DataTree) -> xr.Dataset:
    """Score a run by its stored predictive draws, with no simulation. Each half is one repeat.

    The score is infinite if the run has no such draws of the model's groups.
    """
    simulator = Simulator(model)
    stored = tree.children.get("posterior_predictive")
    if stored is not None and "drawn_from" in stored.attrs:  # a likelihood, and not the simulator
        stored = tree.children.get("simulated_predictive")
    if stored is None:
        return _no_score()
    simulator = _of_replicated_groups(simulator, tree, stored)
    for plate in simulator.plates:
        if stored.sizes.get(plate, 0) not in (0, simulator.count(plate)):
            return _no_score()
    block = whole_block(simulator)
    known = simulator.known
    summaries = []
    targets = []
    with simulator.executor.recording():
        for match in block.matches:
            data = stored[match.node.name].to_numpy()
            summaries += match.summarise(data.reshape(-1, match.groups, *match.node.shape), known)
            targets += match.target(known)
        return _means(np.array_split(block.distance(summaries, targets), 2))


def _of_replicated_groups(
    simulator: Simulator, tree: xr.DataTree, stored: xr.DataTree
) -> Simulator:
    """Keep the groups that have predictive draws, since a large fit replicates only a sample."""
    for name, plate in simulator.plates.items():
        is_sampled = stored.sizes.get(name, len(plate.labels)) < len(plate.labels)
        if is_sampled and not plate.outer:
            groups = tree["observed_data"].indexes[name].get_indexer(stored.indexes[name])
            simulator = simulator.restrict(name, groups)
    return simulator


def _no_score() -> xr.Dataset:
    return _means([np.empty(0), np.empty(0)])


def _means(repeats: Iterable[Array]) -> xr.Dataset:
    """Lay out the mean of each repeat's finite distances, and the count of its others."""
    means = []
    lost = []
    for distance in repeats:
        finite = distance[np.isfinite(distance)]
        means.append(finite.mean() if len(finite) else np.inf)
        lost.append(distance.size - len(finite))
    return xr.Dataset(
        {"distance": ("repeat", means), "non_finite": ("repeat", lost)},
        coords={"repeat": np.arange(len(means))},
        attrs={"format_version": FORMAT_VERSION},
    )
