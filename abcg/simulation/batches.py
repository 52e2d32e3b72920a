"""Batches of calls on Dask. Quick calls travel in bundles, and a large function only on demand."""

import os
import pickle
import socket
import statistics
import time
from collections import deque
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

from abcg.simulation import processes
from abcg.simulation.calls import Answer, perform
from abcg.simulation.dask_map import Submission, map_on_dask
from abcg.simulation.packing import unpack
from abcg.simulation.processes import CAN_ISOLATE, Parcel

TASK_SECONDS = 0.2  # quicker calls travel together, since Dask spends some 0.01 on each task
QUICKEST_CALL = 1e-5  # seconds; none is taken to be quicker, which bounds a bundle
RECENT_TASKS = 15  # from which the time of a call is judged
TASKS_PER_THREAD = 2  # bundles shrink to leave so many, so that the threads finish together
SMALL_FUNCTION = 20_000  # bytes; a larger one is sent only to workers that ask for it
MOST_FUNCTIONS = 16  # that a worker keeps

Process = tuple[str, int]  # a host's name, and the number of a process there
Request = tuple[Parcel, bytes]  # a function, and a packed call of it


class Batches:
    """Sends the batches of one fit, and learns from each how many calls a task should hold."""

    def __init__(self, fit: str, timeout: float | None) -> None:
        self.fit = fit
        self.timeout = timeout
        self._seconds: deque[float] = deque(maxlen=RECENT_TASKS)  # for each call

    def run(
        self, client: Any, requests: Sequence[Request], isolated: bool
    ) -> Iterator[tuple[int, Answer]]:
        """Make the calls on Dask, and yield each one's index and answer as it arrives.

        If they are to be ``isolated``, a worker makes them in a supervised process, unless it is
        only a thread of this one.
        """
        waiting = deque(range(len(requests)))
        refused: deque[list[int]] = deque()  # bundles whose worker lacked the function
        threads = max(1, sum(client.nthreads().values()))
        home = _this_process() if isolated else None

        def task(bundle: list[int], in_full: bool) -> Submission:
            parcel = requests[bundle[0]][0]
            if not in_full and len(parcel.pickled or b"") > SMALL_FUNCTION:
                parcel = parcel._replace(pickled=None)
            bodies = [requests[index][1] for index in bundle]
            return Submission(bundle, (home, self.fit, *parcel, bodies, self.timeout))

        def tasks() -> Iterator[Submission]:
            while waiting or refused:
                if refused:
                    yield task(refused.popleft(), in_full=True)
                else:
                    yield task(self._next_bundle(requests, waiting, threads), in_full=False)

        while waiting or refused:
            for bundle, reply in map_on_dask(client, _on_worker, tasks(), paced=True):
                if reply is None:
                    refused.append(bundle)
                    continue
                answers, seconds = reply
                self._seconds.append(seconds / len(bundle))
                yield from zip(bundle, map(unpack, answers), strict=True)

    def _next_bundle(
        self, requests: Sequence[Request], waiting: deque[int], threads: int
    ) -> list[int]:
        """Take the indices of one task's calls, which are all of one function, from ``waiting``."""
        most = min(self._bundle_size(), len(waiting) // (TASKS_PER_THREAD * threads))
        bundle = [waiting.popleft()]
        while len(bundle) < most and requests[waiting[0]][0] is requests[bundle[0]][0]:
            bundle.append(waiting.popleft())
        return bundle

    def _bundle_size(self) -> int:
        """How many calls make a task worth its overhead, judging by the recent ones."""
        if not self._seconds:
            return 1
        return int(TASK_SECONDS / max(statistics.median(self._seconds), QUICKEST_CALL))


def _this_process() -> Process:
    return socket.gethostname(), os.getpid()


_FUNCTIONS: dict[str, bytes] = {}  # on a worker: the last few that it was sent
_unpickled = lru_cache(MOST_FUNCTIONS)(pickle.loads)


def _on_worker(
    home: Process | None,
    fit: str,
    key: str,
    function: bytes | None,
    requests: list[bytes],
    timeout: float | None,
) -> tuple[list[bytes], float] | None:
    """Make a bundle of calls. ``home`` is the fit's process, if they are to be isolated.

    Returns the answers and the seconds that they took, or None if the function must be sent.
    """
    function = function or _FUNCTIONS.get(key)
    if function is None:
        return None
    _FUNCTIONS[key] = function
    for old in list(_FUNCTIONS)[:-MOST_FUNCTIONS]:
        _FUNCTIONS.pop(old, None)
    start = time.perf_counter()
    isolated = home is not None and tuple(home) != _this_process()
    if CAN_ISOLATE and (timeout is not None or isolated):
        answers = processes.answers(fit, Parcel(key, function), requests, timeout)
    else:
        answers = [perform(_unpickled(function), request) for request in requests]
    return answers, time.perf_counter() - start
