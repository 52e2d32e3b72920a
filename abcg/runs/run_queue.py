"""The order in which runs are computed: the longest first, so that the workers end together."""

import heapq
from collections.abc import Iterable
from operator import length_hint
from pathlib import Path
from typing import NamedTuple

from abcg.runs.resume import RunSpec, specs
from abcg.runs.run import Run

# How far ahead the list is read. It bounds the client's memory, and the search for the longest.
LOOK_AHEAD = 2048


class _Entry(NamedTuple):
    """A waiting run. Entries sort by falling cost, and then by their place in the list."""

    negative_cost: float
    position: int
    is_divisible: bool
    spec: RunSpec


class RunQueue:
    """The runs of a list that are not yet stored, read lazily and handed out longest first.

    Its length is the number of runs that it has read ahead, and is zero only when none is left.
    """

    def __init__(self, runs: Iterable[Run], results: Path | str, seed: int) -> None:
        self.reused = 0  # runs that were found stored and up to date
        self._listed = length_hint(runs)
        self._read = 0
        self._taken_as_divisible = 0
        self._unread = specs(runs, results, seed)
        self._heap: list[_Entry] = []
        self._refill()

    def __len__(self) -> int:
        return len(self._heap)

    @property
    def total(self) -> int:
        """The number of runs that `pop` hands out in all, as far as it is known yet."""
        return max(self._listed, self._read) - self.reused - self._taken_as_divisible

    @property
    def divisible(self) -> int:
        """The number of waiting runs that could spread their simulations over several workers."""
        return sum(entry.is_divisible for entry in self._heap)

    @property
    def has_only_studies(self) -> bool:
        """Whether the list has been read to its end, and every waiting run belongs to a study."""
        return len(self) < LOOK_AHEAD and all(entry.spec.study for entry in self._heap)

    def take_divisible(self) -> list[RunSpec]:
        """Remove the divisible runs from among those waiting, and return them, longest first."""
        entries = sorted(self._heap)  # a sorted list is a heap too
        self._heap = [entry for entry in entries if not entry.is_divisible]
        taken = [entry.spec for entry in entries if entry.is_divisible]
        self._taken_as_divisible += len(taken)
        self._refill()
        return taken

    def pop(self) -> RunSpec:
        """Remove the longest of the waiting runs, and return it."""
        entry = heapq.heappop(self._heap)
        self._refill()
        return entry.spec

    def pop_bundle(self, most: int) -> list[RunSpec]:
        """Remove the next run. If it is a replicate, take up to `most` of its study that follow."""
        bundle = [self.pop()]
        while len(bundle) < most and self._heap and _go_together(bundle[0], self._heap[0].spec):
            bundle.append(self.pop())
        return bundle

    @property
    def next_study(self) -> str:
        """The study of the run that `pop` hands out next."""
        return self._heap[0].spec.study

    def _refill(self) -> None:
        for run, spec in self._unread:
            self._read += 1
            if spec.is_done():
                self.reused += 1
                continue
            heapq.heappush(self._heap, _Entry(-run.cost, self._read, run.divisible, spec))
            if len(self._heap) >= LOOK_AHEAD:
                return


def _go_together(first: RunSpec, second: RunSpec) -> bool:
    """Whether two runs are of one study, and have only a record to store."""
    return first.study == second.study and not first.outputs and not second.outputs
