"""Simulate single groups at chosen parameters, in large batches, for learners and for checks."""

import math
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
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.summary import Summary
from abcg.graph.values import Array, Values
from abcg.simulation.checkpoint import Journal, key_of
from abcg.simulation.executor import executor_of
from abcg.simulation.packing import pack

CALLS = 64  # of a vectorised simulator in one batch, however many workers there are
BROKEN_CALLS = 0.02  # the share of those that may hold a row that breaks, and so be made again
# A sampler asks for the same parameters again only if it runs on the same code.
SAMPLER = f"abcg {__version__}, numpy {np.__version__}, scipy {scipy.__version__}"


class Task(NamedTuple):
    """An order to simulate one group of one observed node, once for each row of ``values``."""

    node: str
    group: int
    values: Values  # the parameters, cut down to that group

    @property
    def rows(self) -> int:
        """The number of its simulations."""
        return len(next(iter(self.values.values())))

    def some(self, rows: slice | Array) -> "Task":
        """The same task for only these of its rows."""
        return self._replace(values={name: value[rows] for name, value in self.values.items()})


Seeded = tuple[Sequence[int], Task]  # a task, after the seed and the path of its generator


class GroupSimulator:
    """Carries out tasks in batches, side by side where there are workers, and counts them.

    Nodes that have ``summaries`` return those, and not their data. ``path`` is the root seed, and
    then the stream under it.
    """

    def __init__(
        self, simulator: Simulator, summaries: Mapping[str, Sequence[Summary]], path: Sequence[int]
    ) -> None:
        self.simulator = simulator
        self.summaries = summaries
        self.path = tuple(path)
        self.executor = executor_of(simulator)
        self.spent = 0  # simulations so far
        self.batches = 0  # so far; the number of a batch is part of its seeds
        self._recorded = [node.name for node in simulator.of_kind("observed") if node.recorded]

    def task(self, node: Node, group: int, values: Values, rows: Array) -> Task:
        """The task for one group, at some ``rows`` of the whole model's parameters."""
        selected = self.part(node.name, group).select(values)
        return Task(node.name, group, {name: value[rows] for name, value in selected.items()})

    def part(self, node: str, group: int) -> Simulator:
        """The model in one group of a node, to which a task's values belong."""
        plate = self.simulator.nodes[node].plate
        return self.simulator.restrict(plate, np.array([group])) if plate else self.simulator

    def size(self, wanted: int) -> int:
        """How many simulations the next batch should have.

        If the checkpoint shows that it was begun before, it keeps the size that it had then. So a
        fit that resumes with a larger budget finds its calls stored.
        """
        journal = self.executor.journal
        if journal is None:
            return wanted
        key = key_of(pack(["size", self.path, self.batches, self.spent]))
        stored = journal.get(key)
        if stored is None:
            stored = {"size": wanted}
            journal.put(key, stored)
        return int(stored["size"])

    def simulate(self, tasks: Sequence[Task], *, inheritable: bool = True) -> list[Array]:
        """Carry out one batch. Each result is (rows, *the group's shape), with NaN where it failed.

        An ``inheritable`` batch is listed in the checkpoint, so that another release can use it.
        """
        total = sum(task.rows for task in tasks)
        batch: list[Seeded] = []
        ends = [0]  # of each task's pieces in the batch
        for index, task in enumerate(tasks):
            stride = self._rows_in_a_piece(task, total)
            for start in range(0, task.rows, stride):
                path = (*self.path, self.batches, index, *([start] if start else []))
                batch.append((path, task.some(slice(start, start + stride))))
            ends.append(len(batch))
        if inheritable:
            self._list_in_the_checkpoint(batch)
        results = self.carry_out(batch)
        return [np.concatenate(results[start:stop]) for start, stop in pairwise(ends)]

    def inherited(self) -> list[list[tuple[Task, Array]]]:
        """The batches that another release left in the checkpoint, as far as the budget goes.

        Each task comes with its result, as from :meth:`simulate`, which is to be called only after
        this. A batch that was cut short is finished.
        """
        found = []
        for entry in _foreign_batches(self.simulator):
            if entry.get("recorded", []) != self._recorded:
                continue
            batch: list[Seeded] = []
            left = self.executor.ledger.left
            for path, fields in entry["tasks"]:
                task = Task(*fields)
                if rows := int(min(task.rows, left)):
                    batch.append((path, task.some(slice(rows))))
                    left -= rows
            if batch:
                tasks = [task for _, task in batch]
                found.append(list(zip(tasks, self.carry_out(batch), strict=True)))
        return found

    def require_most_to_work(self) -> None:
        """Stop the fit if most calls of some function have failed."""
        self.executor.require_most_to_work()

    def carry_out(self, batch: Sequence[Seeded]) -> list[Array]:
        """Simulate tasks that already have their seeds, and return the result of each."""
        executor = self.executor
        rows = [task.rows for _, task in batch]
        jobs = [partial(self._draw, path, task) for path, task in batch]
        before = executor.ledger.total
        with executor.recording() as record:
            results = executor.side_by_side(jobs, rows)
        executor.record.add(record)
        for owner, failures in record.of.items():
            executor.broken_shares[owner] = failures.broken / failures.tried
        self.batches += 1
        if executor.settings.budget is None:
            self.spent += sum(rows)
        else:  # a call that failed is halved and made again, and a budget has to pay for that
            self.spent += executor.ledger.total - before
        return results

    def _rows_in_a_piece(self, task: Task, total: int) -> int:
        """How many of a task's rows share a seed, in a batch of ``total`` rows.

        For a vectorised simulator that is one call, which is kept small if its cases often break.
        """
        if not self.simulator.nodes[task.node].vectorized:
            return task.rows
        rows = math.ceil(total / CALLS)
        if broken_share := self.executor.broken_shares.get(f"'{task.node}'", 0):
            rows = min(rows, int(BROKEN_CALLS / broken_share))
        return max(1, rows)

    def _list_in_the_checkpoint(self, batch: Sequence[Seeded]) -> None:
        folder = self.executor.settings.folder
        if folder is None:
            return
        key = key_of(pack(batch))
        with closing(Journal(folder, "batches")) as journal:
            if key not in journal.index:
                journal.put(key, {"sampler": SAMPLER, "tasks": batch, "recorded": self._recorded})

    def _draw(self, path: Sequence[int], task: Task, executor: BaseExecutor) -> Array:
        """Carry out one task, with all its calls going through this executor."""
        rng = generator(*path)
        part = copy(self.part(task.node, task.group))
        part.executor = executor
        node = part.nodes[task.node]
        values = part.known | task.values
        if summaries := self.summaries.get(node.name):
            parts = Match(part, node, summaries, None).simulate(rng, task.rows, values, part.known)
            return np.concatenate(parts, axis=-1)[:, 0]
        drawn = part.draw_batch(node, part.batches[node.name][0], rng, task.rows, values)
        return drawn if node.plate is None else drawn[:, 0]


def stored_data(simulator: Simulator) -> set[str]:
    """The nodes whose data, and not an emulator's records, another release left to inherit."""
    found = set()
    for entry in _foreign_batches(simulator):
        nodes = {Task(*fields).node for _, fields in entry["tasks"]}
        found |= nodes - set(entry.get("recorded", []))
    return found


def _foreign_batches(simulator: Simulator) -> list[Any]:
    """The checkpoint's batches that were chosen by other code, and so will not be asked for."""
    folder = executor_of(simulator).settings.folder
    if folder is None:
        return []
    with closing(Journal(folder, "batches")) as journal:
        return [entry for entry in map(journal.get, journal.index) if entry["sampler"] != SAMPLER]


def data_sets(
    simulator: Simulator, node: Node, rng: np.random.Generator, rows: int, values: Values
) -> Array:
    """Simulate all of a node's data for each row of ``values``: (rows, groups, *shape).

    This is ``simulator.draw``, except that with separate streams the groups go to the workers.
    """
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
