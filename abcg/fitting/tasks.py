"""The simulations of one round, on their way to the simulator and back to the learners."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.parents import parent_values
from abcg.likelihood.protocol import Simulations
from abcg.simulation.groups import GroupSimulator, Task

LARGEST_PARENT = 1e100  # a vague prior can draw more, which would overflow a regression


class PlacedTask(NamedTuple):
    """Simulations of one group that are still to be made."""

    task: Task
    near: Array  # (rows,): whether each lies near the posterior

    def some(self, rows: slice | Array) -> "PlacedTask":
        """The task for only these of its rows."""
        return PlacedTask(self.task.some(rows), self.near[rows])


class Outcome(NamedTuple):
    """Simulations of one group that have been made."""

    task: Task
    results: Array  # (rows, ...)
    near: Array  # (rows,)


def parents_of(source: GroupSimulator, task: Task) -> Array:
    """The parents of a task's node, side by side: (simulations, components).

    Where groups cross, each row of the group has its own: (simulations, rows, components).
    """
    part = source.part(task.node, task.group)
    node = part.nodes[task.node]
    parents = parent_values(part, node, part.known | task.values)
    if not node.crossed:
        parents = parents[:, 0]
    return np.broadcast_to(parents, (task.rows, *parents.shape[1:]))


def simulations_of(source: GroupSimulator, outcomes: Iterable[Outcome]) -> Iterator[Simulations]:
    """Yield these outcomes as a learner takes them, without those whose parents are too large."""
    for task, results, near in outcomes:
        parents = parents_of(source, task)
        usable = (np.abs(parents) < LARGEST_PARENT).reshape(len(parents), -1).all(axis=1)
        if usable.any():
            yield Simulations(task.group, parents, results, near).where(np.flatnonzero(usable))
