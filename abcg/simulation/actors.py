"""Actors: objects that stay where they were made, here or on Dask's workers, and answer messages.

Each must be a function of its recipe and of the messages that changed it. Those are logged, so one
that is lost with its worker is made again on another, and is sent them all once more. Dask's own
actors cannot outlive their worker.
"""

import pickle
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from abcg.errors import AbcgError
from abcg.simulation.allocator import keep_freed_memory
from abcg.simulation.dask_map import Submission, WorkerGone, map_on_dask
from abcg.simulation.sending import pickled

Message = tuple[str, tuple[Any, ...]]  # the name of a method, and its arguments
RESTART = 10  # seconds to wait for a dead worker's return, so that others need not take its share
MOST_LOSSES = 3  # of workers, over one message; after that it is the message that kills them
DEATHS = (
    "several workers died in turn on the same groups. Give the workers more memory, or look in "
    "their logs for a crash of the simulator"
)


@dataclass
class _Actor:
    """An actor in the process that holds it, with how far it has got through the log."""

    itself: Any
    received: int = 0  # how many of the logged messages it has had
    answer: Any = None  # to the last of them, since Dask may run a task twice


_HERE: dict[tuple[str, int], _Actor] = {}  # those of this process, by their set's key and index


class Actors:
    """A set of ``count`` actors. ``recipe(i)`` returns a function that makes the ith.

    Use it in a ``with`` block, which frees them. With no ``client``, they live in this process.
    """

    def __init__(self, recipe: Callable[[int], Callable[[], Any]], count: int, client: Any) -> None:
        self.recipe = recipe
        self.count = count
        self.client = client
        self.key = uuid.uuid4().hex
        self.log: list[Message] = []
        self.homes: dict[int, str] = {}  # the address of each one's worker

    def __enter__(self) -> "Actors":
        return self

    def __exit__(self, *_: object) -> None:
        _forget(self.key)
        if self.client is not None:
            with suppress(Exception):  # a cluster that has gone holds nothing
                self.client.run(_forget, self.key, on_error="ignore")

    def make(self) -> Iterator[None]:
        """Make the actors that do not exist yet, or were lost. Yield as each is ready."""
        homeless = [index for index in range(self.count) if index not in self.homes]
        if self.client is None:
            for index in homeless:
                _HERE[self.key, index] = _Actor(self.recipe(index)())
                self.homes[index] = ""
                yield
            return
        for index, address in self._map(_make, self._spread(homeless)):
            self.homes[index] = address
            yield

    def ask(self, method: str, *arguments: Any, changes: bool = False) -> list[Any]:
        """Call a method of every actor, and return their answers in order.

        Say if that ``changes`` them, so that it is logged, and repeated for one that is lost.
        """
        message = (method, arguments)
        answers: dict[int, Any] = {}
        for _ in range(MOST_LOSSES + 1):
            if len(self.homes) < self.count:
                for _ in self.make():
                    pass
            silent = [index for index in range(self.count) if index not in answers]
            answers |= self._send(silent, message, changes)
            if len(answers) == self.count:
                break
            self._write_off({self.homes[index] for index in silent if index not in answers})
        else:
            raise AbcgError(DEATHS)
        if changes:
            self.log.append(message)
        return [answers[index] for index in range(self.count)]

    def _spread(self, homeless: Sequence[int]) -> Iterator[Submission]:
        """The tasks that make these actors, spread evenly over the workers.

        If there are none, Dask places each task as workers arrive.
        """
        workers = sorted(self.client.nthreads())
        loads = Counter[Any](self.homes.values())
        for index in homeless:
            worker = min(workers, key=loads.__getitem__, default=None)
            loads[worker] += 1
            yield Submission(
                index, (self.key, index, pickled((self.recipe(index), self.log))), worker
            )

    def _send(self, indices: Sequence[int], message: Message, changes: bool) -> dict[int, Any]:
        """Send a message to these actors. Return the answers, by index, of those not lost."""
        request = len(self.log), message, changes
        if self.client is None:
            return _answers(self.key, indices, *request)
        by_worker = defaultdict(list)
        for index in indices:
            by_worker[self.homes[index]].append(index)
        submissions = (
            Submission(worker, (self.key, at_home, *request), worker, stealable=False)
            for worker, at_home in by_worker.items()
        )
        answers: dict[int, Any] = {}
        for _, found in self._map(_answers, submissions):
            if not isinstance(found, WorkerGone):
                answers |= found
        return answers

    def _write_off(self, lost: set[str]) -> None:
        """Forget the actors of these workers, and give the workers a moment to be restarted."""
        before = len(set(self.homes.values()))
        self.homes = {index: home for index, home in self.homes.items() if home not in lost}
        with suppress(TimeoutError):
            self.client.wait_for_workers(before, RESTART)

    def _map(self, function: Any, submissions: Iterable[Submission]) -> Iterator[tuple[Any, Any]]:
        from distributed import KilledWorker

        try:
            yield from map_on_dask(self.client, function, submissions)
        except KilledWorker:
            raise AbcgError(DEATHS) from None


def _make(key: str, index: int, work: bytes) -> str:
    """Make an actor on this worker, bring it up to date, and return the worker's address."""
    from distributed import get_worker

    keep_freed_memory()
    recipe, log = pickle.loads(work)
    with threadpool_limits(1), np.errstate(all="ignore"):
        actor = _Actor(recipe(), len(log))
        for method, arguments in log:
            getattr(actor.itself, method)(*arguments)
    _HERE[key, index] = actor
    return str(get_worker().address)


def _answers(
    key: str, indices: Sequence[int], logged: int, message: Message, changes: bool
) -> dict[int, Any]:
    """Give a message to those of the actors that are here and have had all ``logged`` ones."""
    method, arguments = message
    found = {}
    for index in indices:
        if (actor := _HERE.get((key, index))) is None:
            continue
        if actor.received == logged:
            with np.errstate(all="ignore"):
                found[index] = getattr(actor.itself, method)(*arguments)
            if changes:
                actor.received = logged + 1
                actor.answer = found[index]
        elif changes and actor.received == logged + 1:  # this task has run before
            found[index] = actor.answer
    return found


def _forget(key: str) -> None:
    """Free this process's actors of one set."""
    for place in [place for place in _HERE if place[0] == key]:
        del _HERE[place]
