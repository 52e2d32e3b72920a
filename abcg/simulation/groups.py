"""Simulate single groups at chosen parameters, in large batches: for the surrogate and checks."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from abcg.blocks.match import Match
from abcg.graph import failures
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.summary import Summary
from abcg.simulation import spending
from abcg.simulation.checkpoint import key_of
from abcg.simulation.packing import pack

CALLS = 64  # of a vectorised simulator in one batch, however many workers there are
BROKEN_CALLS = 0.02  # the share of those that may hold a row that breaks, and so be made again


class Task(NamedTuple):
    """Simulate one group of one observed node, once for each row of ``values``."""

    node: str
    group: int
    values: Values  # the parameters, cut down to that group


class GroupSimulator:
    """Carries out and counts orders. Nodes with ``summaries`` return those, not their data."""

    def __init__(
        self, simulator: Simulator, summaries: Mapping[str, Sequence[Summary]], path: Sequence[int]
    ) -> None:
        """``path`` is the root seed, and then the stream under it."""
        self.simulator, self.summaries, self.path = simulator, summaries, tuple(path)
        self.spent = self.batches = 0

    def task(self, node: Node, group: int, values: Values, rows: Array) -> Task:
        """The order for one group, at some ``rows`` of the whole model's parameters."""
        own = self._part(node, group).select(values)
        return Task(node.name, group, {name: value[rows] for name, value in own.items()})

    def size(self, wanted: int) -> int:
        """How many simulations the next batch should have: as many as before, if it was begun."""
        if (journal := spending.current().journal) is None:
            return wanted
        key = key_of(pack(["size", self.path, self.batches, self.spent]))
        if (stored := journal.get(key)) is None:
            journal.put(key, stored := {"size": wanted})
        return int(stored["size"])

    def simulate(self, orders: Sequence[Task]) -> list[Array]:
        """One batch. Each result is (rows, *the group's shape), with NaN where it failed."""
        account = spending.current()
        account.set_apart()
        sizes = [len(next(iter(order.values.values()))) for order in orders]
        tasks, counts, cuts, total = [], [], [0], sum(sizes)
        for place, (order, size) in enumerate(zip(orders, sizes, strict=True)):
            node = self.simulator.nodes[order.node]
            part = self._part(node, order.group)
            stride = _stride(total, account.breaking.get(f"'{node.name}'", 0))
            for start in range(0, size, stride := stride if node.vectorized else size):
                path = (*self.path, self.batches, place, *[start] * bool(start))
                some = {name: value[start : start + stride] for name, value in order.values.items()}
                tasks.append(partial(self._carry_out, part, path, order._replace(values=some)))
                counts.append(min(stride, size - start))
            cuts.append(len(tasks))
        before, whole = account.spent, failures.current()
        with failures.recording() as record:
            results = account.side_by_side(tasks, counts)
        if whole is not None:
            whole.add(record)
        account.breaking |= {who: own.broken / own.tried for who, own in record.of.items()}
        self.batches += 1
        # A call that failed is halved and made again, and a budget has to pay for that.
        self.spent += total if account.terms.budget is None else account.spent - before
        return [np.concatenate(results[start:stop]) for start, stop in pairwise(cuts)]

    def require_most_to_work(self) -> None:
        failures.require_most_to_work()

    def _carry_out(self, part: Simulator, path: Sequence[int], order: Task) -> Array:
        rng, node, values = generator(*path), part.nodes[order.node], part.known | order.values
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


def _stride(total: int, breaking: float) -> int:
    """The rows in one call of a vectorised simulator, of which this share lately broke."""
    return max(1, int(min(-(-total // CALLS), BROKEN_CALLS / breaking if breaking else total)))


def data_sets(
    simulator: Simulator, node: Node, rng: np.random.Generator, rows: int, values: Values
) -> Array:
    """As ``simulator.draw``. In a fit whose calls are apart, the groups go to the workers."""
    if not spending.current().terms.apart:
        return simulator.draw(node, rng, rows, values)
    source, groups = (
        GroupSimulator(simulator, {}, [int(rng.integers(2**63))]),
        simulator.count(node.plate),
    )
    drawn = {name: value for name, value in values.items() if name not in simulator.known}
    results = source.simulate([source.task(node, g, drawn, np.arange(rows)) for g in range(groups)])
    if node.lengths is None:
        return np.stack(results, axis=1)
    padded = np.full((rows, groups, *node.shape), np.nan)
    for group, result in enumerate(results):
        padded[:, group, ..., : result.shape[-1]] = result
    return padded
