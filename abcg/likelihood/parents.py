"""The parents of an observed node, as a likelihood takes them: side by side, for each group."""

from collections.abc import Iterator

import numpy as np

from abcg.graph.node import Node, flat
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values

NUMBERS_AT_ONCE = 500_000  # in a block of parents, which bounds the memory of their features
ALL = slice(None)


def parent_names(simulator: Simulator, node: Node) -> list[str]:
    """List the parents of a node that vary between draws, which leaves out covariates."""
    return [name for name in node.parents if simulator.nodes[name].kind != "covariate"]


def parent_values(simulator: Simulator, node: Node, values: Values) -> Array:
    """Put those parents side by side, as each group sees them: (draws, groups, components)."""
    return Parents(simulator, node, values).block()


class Parents:
    """The array of `parent_values`, which is made only a block at a time.

    It repeats a shared parent for every group. Where groups cross, each row is a group, and so the
    whole can be a thousand times as large as the draws themselves.
    """

    def __init__(self, simulator: Simulator, node: Node, values: Values) -> None:
        simulator = simulator.by_row
        if node.crossed:
            node = simulator.nodes[node.name]
        names = parent_names(simulator, node)
        self._values = [flat(simulator.value(name, values)) for name in names]
        self._places = [simulator.enclosing(node.plate, simulator.nodes[n].plate) for n in names]
        self.draws = max(map(len, self._values))
        self.groups = simulator.count(node.plate)
        self.components = sum(value.shape[2] for value in self._values)

    def block(self, draws: slice = ALL, groups: slice = ALL) -> Array:
        """Return some draws of some groups' parents: (draws, groups, components)."""
        shape = len(range(self.draws)[draws]), len(range(self.groups)[groups]), self.components
        result = np.empty(shape)
        start = 0
        for value, places in zip(self._values, self._places, strict=True):
            stop = start + value.shape[2]
            of_draws = value if len(value) == 1 else value[draws]
            is_shared = value.shape[1] == 1
            result[..., start:stop] = of_draws if is_shared else of_draws[:, places[groups]]
            start = stop
        return result

    def by_groups(self) -> Iterator[tuple[Array, Array]]:
        """Yield the indices of a few groups at a time, with all the draws of their parents."""
        indices = np.arange(self.groups)
        for groups in _spans(self.groups, self.draws * self.components):
            yield indices[groups], self.block(groups=groups)

    def by_draws(self, beside: int) -> Iterator[Array]:
        """Yield a few draws at a time, each of which will need so many numbers ``beside`` it."""
        for draws in _spans(self.draws, self.groups * self.components + beside):
            yield self.block(draws=draws)


def _spans(count: int, numbers_in_each: int) -> list[slice]:
    """Divide so many items into runs that each fit in a block, or hold just one item."""
    length = max(1, NUMBERS_AT_ONCE // max(numbers_in_each, 1))
    return [slice(start, start + length) for start in range(0, max(count, 1), length)]
