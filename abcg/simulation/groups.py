"""Simulate single groups at chosen parameters, in large batches: for the surrogate and checks."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from copy import copy
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy

from abcg import __version__
from abcg.graph.executor import BaseExecutor
from abcg.graph.match import Match
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.summary import Summary
from abcg.simulation.checkpoint import Journal, key_of
from abcg.simulation.executor import executor_of
from abcg.simulation.packing import pack

CALLS = 64  # of a vectorised simulator in one batch, however many workers there are
BROKEN_CALLS = 0.02  # the share of those that may hold a row that breaks, and so be made again
# A sampler asks for the same parameters again only if it runs on the same code.
SAMPLER = f"abcg {__version__}, numpy {np.__version__}, scipy {scipy.__version__}"


class Task(NamedTuple):
    """Simulate one group of one observed node, once for each row of ``values``."""

    node: str
    group: int
    values: Values  # the parameters, cut down to that group

    @property
    def rows(self) -> int:
        return len(next(iter(self.values.values())))

    def some(self, rows: slice | Array) -> "Task":
        return self._replace(values={name: value[rows] for name, value in self.values.items()})


Seeded = tuple[Sequence[int], Task]  # with the seed and the path of its generator


class GroupSimulator:
    """Carries out and counts tasks. Nodes with ``summaries`` return those, not their data."""

    def __init__(
        self, simulator: Simulator, summaries: Mapping[str, Sequence[Summary]], path: Sequence[int]
    ) -> None:
        """``path`` is the root seed, and then the stream under it."""
        self.simulator, self.summaries, self.path = simulator, summaries, tuple(path)
        self.executor = executor_of(simulator)
        self.spent = self.batches = 0
        self._recorded = [node.name for node in simulator.of_kind("observed") if node.recorded]

    def task(self, node: Node, group: int, values: Values, rows: Array) -> Task:
        """That for one group, at some ``rows`` of the whole model's parameters."""
        selected = self.part(node.name, group).select(values)
        return Task(node.name, group, {name: value[rows] for name, value in selected.items()})

    def part(self, node: str, group: int) -> Simulator:
        """The model in one group of a node, to which a task's values belong."""
        plate = self.simulator.nodes[node].plate
        return self.simulator.restrict(plate, np.array([group])) if plate else self.simulator

    def size(self, wanted: int) -> int:
        """How many simulations the next batch should have: as many as before, if it was begun."""
        if (journal := self.executor.journal) is None:
            return wanted
        key = key_of(pack(["size", self.path, self.batches, self.spent]))
        if (stored := journal.get(key)) is None:
            journal.put(key, stored := {"size": wanted})
        return int(stored["size"])

    def simulate(self, tasks: Sequence[Task], *, inheritable: bool = True) -> list[Array]:
        """One batch. Each result is (rows, *the group's shape), with NaN where it failed.

        To ``bequeath`` it is to list it in the checkpoint, for another sampler to inherit.
        """
        batch, cuts, total = list[Seeded](), [0], sum(task.rows for task in tasks)
        for index, task in enumerate(tasks):
            stride = _stride(total, self.executor.breaking.get(f"'{task.node}'", 0))
            stride = stride if self.simulator.nodes[task.node].vectorized else task.rows
            for start in range(0, task.rows, stride):
                path = (*self.path, self.batches, index, *([start] if start else []))
                batch.append((path, task.some(slice(start, start + stride))))
            cuts.append(len(batch))
        if inheritable and (folder := self.executor.settings.folder):
            with closing(Journal(folder, "batches")) as journal:
                if (key := key_of(pack(batch))) not in journal.index:
                    journal.put(
                        key, {"sampler": SAMPLER, "tasks": batch, "recorded": self._recorded}
                    )
        results = self.carry_out(batch)
        return [np.concatenate(results[start:stop]) for start, stop in pairwise(cuts)]

    def inherited(self) -> list[list[tuple[Task, Array]]]:
        """The batches that another sampler left in the checkpoint, as far as the budget goes.

        Each task comes with its result, as from :meth:`simulate`, which is to be called only after
        this. A batch that was cut short is finished.
        """
        found = []
        for entry in _foreign_batches(self.simulator):
            if entry.get("recorded", []) != self._recorded:
                continue
            batch, left = list[Seeded](), self.executor.ledger.left
            for path, fields in entry["tasks"]:
                if rows := int(min(Task(*fields).rows, left)):
                    batch.append((path, Task(*fields).some(slice(rows))))
                    left -= rows
            if batch:
                found.append(list(zip((t for _, t in batch), self.carry_out(batch), strict=True)))
        return found

    def require_most_to_work(self) -> None:
        self.executor.require_most_to_work()

    def carry_out(self, batch: Sequence[Seeded]) -> list[Array]:
        executor, rows = self.executor, [task.rows for _, task in batch]
        before = executor.ledger.total
        with executor.recording() as record:
            results = executor.side_by_side(
                [partial(self._draw, *seeded) for seeded in batch], rows
            )
        executor.record.add(record)
        for owner, failures in record.of.items():
            executor.breaking[owner] = failures.broken / failures.tried
        self.batches += 1
        # A call that failed is halved and made again, and a budget has to pay for that.
        self.spent += (
            sum(rows) if executor.settings.budget is None else executor.ledger.total - before
        )
        return results

    def _draw(self, path: Sequence[int], task: Task, executor: BaseExecutor) -> Array:
        rng, part = generator(*path), copy(self.part(task.node, task.group))
        part.executor = executor
        node, values = part.nodes[task.node], part.known | task.values
        if summaries := self.summaries.get(node.name):
            parts = Match(part, node, summaries, None).simulate(rng, task.rows, values, part.known)
            return np.concatenate(parts, axis=-1)[:, 0]
        drawn = part.draw_batch(node, part.batches[node.name][0], rng, task.rows, values)
        return drawn if node.plate is None else drawn[:, 0]


def stored_data(simulator: Simulator) -> set[str]:
    """The nodes whose data, and not an emulator's records, another sampler left to inherit."""
    return {
        Task(*fields).node
        for entry in _foreign_batches(simulator)
        for _, fields in entry["tasks"]
        if Task(*fields).node not in entry.get("recorded", [])
    }


def _foreign_batches(simulator: Simulator) -> list[Any]:
    if (folder := executor_of(simulator).settings.folder) is None:
        return []
    with closing(Journal(folder, "batches")) as journal:
        return [entry for entry in map(journal.get, journal.index) if entry["sampler"] != SAMPLER]


def _stride(total: int, breaking: float) -> int:
    """The rows in one call of a vectorised simulator, of which this share lately broke."""
    return max(1, int(min(-(-total // CALLS), BROKEN_CALLS / breaking if breaking else total)))


def data_sets(
    simulator: Simulator, node: Node, rng: np.random.Generator, rows: int, values: Values
) -> Array:
    """As ``simulator.draw``. Where calls have their own streams, the groups go to the workers."""
    if not executor_of(simulator).settings.separate_streams:
        return simulator.draw(node, rng, rows, values)
    source = GroupSimulator(simulator, {}, [int(rng.integers(2**63))])
    drawn = {name: value for name, value in values.items() if name not in simulator.known}
    groups = range(simulator.count(node.plate))
    tasks = [source.task(node, group, drawn, np.arange(rows)) for group in groups]
    results = source.simulate(tasks, inheritable=False)
    if node.lengths is None:
        return np.stack(results, axis=1)
    padded = np.full((rows, len(groups), *node.shape), np.nan)
    for group, result in enumerate(results):
        padded[:, group, ..., : result.shape[-1]] = result
    return padded
