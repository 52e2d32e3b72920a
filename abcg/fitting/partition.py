"""How a model of very many groups is cut into a pilot sample and shards.

The likelihoods are chosen and learned on the pilot, which is small enough for the ordinary search.
The chains then run on all the groups, a shard at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from abcg.graph import structure
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array

PILOT_GROUPS = 250  # of the finest plate
FEWEST_IN_A_PILOT = 50  # groups of the outermost plate
LARGEST_PILOT_SHARE = 0.25  # of those; with fewer groups, a pilot would save too little
VALUES_IN_A_SHARD = 40_000  # enough to hide the interpreter's time, and still in the cache
FEW_LEVELS = 40  # a covariate with no more has each of them in the pilot


class Partition(NamedTuple):
    """Groups of the outermost ``plate``, by index. It depends on the model and the seed alone."""

    plate: str
    pilot: Array
    shards: list[Array]


def partition(rng: np.random.Generator, simulator: Simulator) -> Partition | None:
    """The pilot and the shards, or None for a model that cannot be fitted so.

    It needs very many groups that all nest in one plate, and shared parameters that are real.
    """
    plate = _plate_that_holds_all(simulator)
    shared = [node for node in simulator.of_kind("parameter") if not node.plate]
    if plate is None or not shared:
        return None
    groups = simulator.count(plate)
    if LARGEST_PILOT_SHARE * groups < FEWEST_IN_A_PILOT:
        return None

    data = simulator.of_kind("observed")
    finest = max(simulator.count(node.plate) for node in data)
    at_random = rng.permutation(groups)[: max(FEWEST_IN_A_PILOT, PILOT_GROUPS * groups // finest)]
    pilot = np.union1d(at_random, _with_every_kind_of_row(simulator, plate))
    drawn = simulator.restrict(plate, pilot).prior(rng, 2)
    if any(drawn[node.name].dtype.kind != "f" for node in shared):
        return None

    values = sum(simulator.known[node.name].size for node in data)
    even_count = 2 * math.ceil(values / VALUES_IN_A_SHARD / 2)  # which two workers share equally
    return Partition(plate, pilot, np.array_split(np.arange(groups), min(groups // 2, even_count)))


def _plate_that_holds_all(simulator: Simulator) -> str | None:
    """The outermost plate, if all data and all groups' parameters nest in it, and none cross."""
    data = simulator.of_kind("observed")
    of_groups = [node for node in simulator.of_kind("parameter") if node.plate]
    data_cross = any(node.crossed for node in data)
    plates_cross = any(len(plate.outer) > 1 for plate in simulator.plates.values())
    if data_cross or plates_cross or not of_groups:
        return None
    # A lineage runs outwards from a node's plate, and ends with None for the whole model.
    lineages = [structure.lineage(simulator.plates, node.plate)[:-1] for node in data + of_groups]
    if not all(lineages):
        return None
    outermost = lineages[0][-1]
    return outermost if all(outermost in lineage for lineage in lineages) else None


def _with_every_kind_of_row(simulator: Simulator, plate: str) -> Array:
    """Groups that hold each covariate's ends or levels, the longest series, and a gap.

    With those in the pilot, a likelihood that is learned there need not extrapolate.
    """
    found = [np.zeros(0, int)]
    for node in simulator.of_kind("observed"):
        covariates = [name for name in node.parents if simulator.nodes[name].kind == "covariate"]
        columns = [simulator.as_seen_by(node, name, simulator.known)[0] for name in covariates]
        columns += [array for array in (node.lengths, node.missing) if array is not None]
        for column in [*columns, *node.columns.values()]:
            _, places = np.unique(column, return_index=True)  # in the order of their values
            if len(places) > FEW_LEVELS:
                places = places[[0, -1]]
            found.append(simulator.enclosing(node.plate, plate)[places // column[0].size])
    return np.concatenate(found)
