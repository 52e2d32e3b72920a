"""A few calls of a simulator, with their results, by which a later fit sees that it is the same.

The same seed gives the same result, so one call shows a change that thousands of fresh simulations
could miss. A probe holds its group's covariates, since the later table may have no such group.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.simulation.executor import executor_of
from abcg.simulation.groups import GroupSimulator, Task

SHARE, LIMITS = 0.01, (4, 48)  # of the simulations that were learned from, and their number
FEWEST_CALLS = 4
FIELDS = (
    "columns",
    "value",
    "lengths",
    "rows",
    "crossed",
)  # what a node's group is like


class Probe(NamedTuple):
    path: Sequence[int]
    group: Mapping[str, Any]
    parents: Values
    result: Array


def chosen(source: GroupSimulator, node: Node) -> list[Probe]:
    """The smallest calls that worked, from early rounds and from late ones."""
    wanted, probes = int(np.clip(SHARE * source.spent, *LIMITS)), list[Probe]()
    calls = [own for own in source.smallest if own[1].node == node.name]
    for path, task, result in [*calls[::-2], *calls[-2::-2]]:
        # Only a call that draws noise for all its rows at once cannot be cut short.
        if node.recorded or not node.vectorized:
            task = task.some(slice(max(1, wanted // FEWEST_CALLS)))
        if probes and sum(len(own.result) for own in probes) + task.rows > wanted:
            continue
        part = source.part(node.name, task.group)
        own, values = part.nodes[node.name], part.known | task.values
        parents = {name: part.value(name, values) for name in node.parents}
        parents = {n: np.broadcast_to(v, (task.rows, *v.shape[1:])) for n, v in parents.items()}
        group = {field: getattr(own, field) for field in FIELDS}
        probes.append(Probe(path, group, parents, result[: task.rows]))
    return probes


def same_inputs(node: Node, probe: Probe) -> bool:
    return list(probe.parents) == list(node.parents) and set(node.reads) <= set(
        probe.group["columns"]
    )


def repeated(
    simulator: Simulator, node: Node, summaries: Sequence[Summary], probes: Sequence[Probe]
) -> tuple[bool, int]:
    """Whether the ``node`` gives the same results, and the simulations that it took to see."""
    spent = 0
    for path, group, parents, result in probes:
        one = simulator.restrict(node.plate, np.zeros(1, int)) if node.plate else simulator
        stand_ins = [
            Node(name, "parameter", name, one.nodes[name].plate, shape=value.shape[2:])
            for name, value in parents.items()
        ]
        one = one.with_nodes([*stand_ins, replace(node, shape=group["value"].shape[1:], **group)])
        one.executor = executor_of(simulator)  # as a fit's, it gives each case its own stream
        source = GroupSimulator(one, {node.name: summaries}, path)
        (found,) = source.carry_out([(tuple(path), Task(node.name, 0, parents))])
        spent += source.spent
        if found.shape != result.shape or not np.allclose(found, result, 1e-6, 0, equal_nan=True):
            return False, spent
    return True, spent
