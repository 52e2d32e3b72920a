"""Simulate data for the surrogate: single groups at chosen parameters, in large batches."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from abcg.blocks.match import Match
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.summary import Summary


class Order(NamedTuple):
    """Simulate one group of one observed node, once for each row of ``values``."""

    node: str
    group: int
    values: Values  # the parameters, cut down to that group


class Door:
    """Carries out and counts orders. Nodes with ``summaries`` return those, not their data."""

    def __init__(
        self, simulator: Simulator, summaries: Mapping[str, Sequence[Summary]], path: Sequence[int]
    ) -> None:
        """``path`` is the root seed, and then the stream under it."""
        self.simulator, self.summaries, self.path = simulator, summaries, tuple(path)
        self.spent = self.batches = 0

    def order(self, node: Node, group: int, values: Values, rows: Array) -> Order:
        """The order for one group, at some ``rows`` of the whole model's parameters."""
        own = self._part(node, group).select(values)
        return Order(node.name, group, {name: value[rows] for name, value in own.items()})

    def size(self, wanted: int) -> int:
        """How many simulations the next batch should have."""
        return wanted

    def simulate(self, orders: Sequence[Order]) -> list[Array]:
        """One batch. Each result is (rows, *the group's shape), with NaN where it failed."""
        results = [
            self._carry_out(generator(*self.path, self.batches, place), order)
            for place, order in enumerate(orders)
        ]
        self.batches += 1
        self.spent += sum(map(len, results))
        return results

    def _carry_out(self, rng: np.random.Generator, order: Order) -> Array:
        part = self._part(self.simulator.nodes[order.node], order.group)
        node, values = part.nodes[order.node], part.known | order.values
        rows = len(next(iter(order.values.values())))
        if summaries := self.summaries.get(node.name):
            parts = Match(part, node, summaries, None).simulate(rng, rows, values, part.known)
            return np.concatenate(parts, axis=-1)[:, 0]
        drawn = part.draw_batch(node, part.batches[node.name][0], rng, rows, values)
        return drawn if node.plate is None else drawn[:, 0]

    def _part(self, node: Node, group: int) -> Simulator:
        if node.plate is None:
            return self.simulator
        return self.simulator.restrict(node.plate, np.array([group]))
