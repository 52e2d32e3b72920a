"""The simulations of one round, on their way to the simulator and back to the learners."""

from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.parents import parent_values
from abcg.simulation.groups import GroupSimulator, Task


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
