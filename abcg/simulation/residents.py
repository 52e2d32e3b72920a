"""Objects that stay where they were made, here or on Dask's workers, and answer messages.

Each must be a function of its recipe and of the messages that changed it. Those are logged, so one
that is lost with its worker is made again on another, and hears them all once more.
"""

import pickle
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from abcg.errors import AbcgError
from abcg.simulation.allocator import keep_freed_memory
from abcg.simulation.sending import pickled

Message = tuple[str, tuple[Any, ...]]  # the name of a method, and its arguments
RESTART = 10  # seconds to wait for a worker that has died, lest the others take all its share


@dataclass
class _Resident:
    itself: Any
    heard: int = 0  # how many of the logged messages
    answer: Any = None  # to the last of them, since Dask may run a task twice


_HERE: dict[tuple[str, int], _Resident] = {}


class Residents:
    """``recipe(i)`` returns a function that makes the ith. Use it in a ``with`` block."""

    def __init__(self, recipe: Callable[[int], Callable[[], Any]], count: int, client: Any) -> None:
        self.recipe, self.count, self.client = recipe, count, client
        self.key, self.log = uuid.uuid4().hex, list[Message]()
        self.homes: dict[int, str] = {}  # the address of each one's worker
        self.workers = 0 if client is None else len(client.nthreads())

    def __enter__(self) -> "Residents":
        return self

    def __exit__(self, *_: object) -> None:
        _forget(self.key)
        if self.client is not None:
            with suppress(Exception):  # a cluster that has gone holds nothing
                self.client.run(_forget, self.key, on_error="ignore")

    def make(self) -> Iterator[None]:
        """Those that have no home. It yields as each is ready."""
        homeless = [index for index in range(self.count) if index not in self.homes]
        if self.client is None:
            for index in homeless:
                _HERE[self.key, index], self.homes[index] = _Resident(self.recipe(index)()), ""
                yield
            return
        from distributed import as_completed

        with suppress(TimeoutError):
            self.client.wait_for_workers(max(self.workers, 1), RESTART)
        self.client.wait_for_workers(1)
        loads = Counter(self.homes.values())
        workers, futures = sorted(self.client.nthreads()), {}
        self.workers = len(workers)
        for index in homeless:
            loads[worker := min(workers, key=loads.__getitem__)] += 1
            work = pickled((self.recipe(index), self.log))
            futures[self._submit(worker, _make, self.key, index, work)] = index
        for future in as_completed(futures, loop=self.client.loop):
            self.homes[futures[future]] = self._result(future)
            yield

    def ask(self, method: str, *arguments: Any, changes: bool = False) -> list[Any]:
        """Each one's answer, in order. A message that ``changes`` them is logged."""
        message, answers = (method, arguments), dict[int, Any]()
        while waiting := [index for index in range(self.count) if index not in answers]:
            shares: dict[str, list[int]] = {}
            for index in waiting:
                shares.setdefault(self.homes[index], []).append(index)
            said = (len(self.log), message, changes)
            if self.client is None:
                answers |= _answers(self.key, waiting, *said)
                break
            futures = [self._submit(w, _answers, self.key, own, *said) for w, own in shares.items()]
            for future in futures:
                answers |= self._result(future)
            if lost := {self.homes[index] for index in waiting if index not in answers}:
                self.homes = {i: home for i, home in self.homes.items() if home not in lost}
                for _ in self.make():
                    pass
        self.log += [message] * changes
        return [answers[index] for index in range(self.count)]

    def _submit(self, worker: str, *task: Any) -> Any:
        """If that worker has gone, another finds that it holds none of them."""
        key = f"abcg-{uuid.uuid4().hex}"
        return self.client.submit(
            _quietly, *task, key=key, workers=worker, allow_other_workers=True
        )

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            raise AbcgError(
                "several workers died in turn on the same groups. Give the workers more memory, "
                "or look in their logs for a crash of the simulator"
            ) from None


def _quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    with np.errstate(all="ignore"):
        return function(*arguments)


def _make(key: str, index: int, work: bytes) -> str:
    from distributed import get_worker

    keep_freed_memory()
    recipe, log = pickle.loads(work)
    with threadpool_limits(1):
        resident = _Resident(recipe(), len(log))
        for method, arguments in log:
            getattr(resident.itself, method)(*arguments)
    _HERE[key, index] = resident
    return str(get_worker().address)


def _answers(
    key: str, indices: Sequence[int], heard: int, message: Message, changes: bool
) -> dict[int, Any]:
    """Of those that are here, and that have ``heard`` all of the log."""
    found, (method, arguments) = {}, message
    for index in indices:
        if (own := _HERE.get((key, index))) and own.heard == heard:
            found[index] = getattr(own.itself, method)(*arguments)
            if changes:
                own.heard, own.answer = heard + 1, found[index]
        elif own and changes and own.heard == heard + 1:
            found[index] = own.answer
    return found


def _forget(key: str) -> None:
    for own in [own for own in _HERE if own[0] == key]:
        del _HERE[own]
