"""Where a call is made: in this process, in one of its own, or on a Dask worker."""

import hashlib
import math
import os
import pickle
import queue
import socket
import statistics
import time
import uuid
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import cloudpickle

from abcg.errors import AbcgError
from abcg.graph.gate import Callee
from abcg.graph.node import Function, Node
from abcg.simulation import calls, isolation
from abcg.simulation.sending import require_sendable

Errand = tuple[Callee, bytes]  # whom to call, and the request

TASK_SECONDS = 0.01  # calls quicker than Dask's own overhead travel together
SMALL_FUNCTION = 20_000  # bytes; a larger one is sent only to workers that ask for it


class Places:
    """Those of one fit. With a ``timeout``, even an infinite one, calls leave this process."""

    def __init__(self, timeout: float | None = None, client: Any = None) -> None:
        self.timeout, self.client, self.fit = timeout, client, uuid.uuid4().hex
        self._pickled: dict[int, tuple[str, bytes]] = {}
        self._recent: deque[float] = deque(maxlen=15)  # seconds for each call on a worker
        self._sent_away = False

    def one(self, callee: Callee, request: bytes) -> bytes:
        assert callee.function is not None
        # A call that crashed on a worker is halved here, and must not take the fit with it.
        if (self.timeout is not None or self._sent_away) and isolation.POSSIBLE:
            limit = self.timeout or math.inf
            try:
                key, function = self._pickle(callee)
            except AbcgError:
                if limit < math.inf:
                    raise
                self.timeout = None
            else:
                return isolation.perform(self.fit, key, function, request, limit)
        return calls.perform(callee.function, request)

    def many(self, errands: Sequence[Errand]) -> Iterator[tuple[int, bytes]]:
        """Each errand's index and answer, as soon as it has one."""
        if self.client is None:
            return ((index, self.one(*errand)) for index, errand in enumerate(errands))
        return self._spread(errands)

    def workers(self) -> int:
        return 1 if self.client is None else max(1, sum(self.client.nthreads().values()))

    def close(self) -> None:
        isolation.close(self.fit)
        if self._sent_away and self.client is not None:
            with suppress(Exception):  # the cluster may be gone, and its processes with it
                self.client.run(isolation.close, self.fit, on_error="ignore", callback_timeout=30)

    def _spread(self, errands: Sequence[Errand]) -> Iterator[tuple[int, bytes]]:
        """Hand out only what can start soon, so that nothing queues behind a slow call."""
        waiting, finished = deque(range(len(errands))), queue.SimpleQueue[Any]()
        running: dict[Any, list[int]] = {}
        workers, counted, self._sent_away = 1, -math.inf, True

        def submit(some: list[int], in_full: bool) -> None:
            key, function = self._pickle(errands[some[0]][0])
            sent = function if in_full or len(function) <= SMALL_FUNCTION else None
            task = (_home(), self.fit, key, sent, [errands[i][1] for i in some], self.timeout)
            future = self.client.submit(_on_worker, *task, key=f"simulate-{uuid.uuid4().hex}")
            running[future] = some
            future.add_done_callback(finished.put)

        try:
            while waiting or running:
                if time.monotonic() - counted > 2:
                    workers, counted = self.workers(), time.monotonic()
                while waiting and len(running) < workers + 1 + workers // 8:
                    most = min(self._bundle(), len(waiting) // (2 * workers))
                    some = [waiting.popleft()]
                    while len(some) < most and errands[waiting[0]][0] == errands[some[0]][0]:
                        some.append(waiting.popleft())
                    submit(some, in_full=False)
                try:
                    done = [finished.get(timeout=1)]
                except queue.Empty:
                    continue
                done += [finished.get() for _ in range(finished.qsize())]
                for future, reply in zip(done, self.client.gather(done), strict=True):
                    some = running.pop(future)
                    if reply is None:
                        submit(some, in_full=True)
                        continue
                    self._recent.append(reply[1] / len(some))
                    yield from zip(some, reply[0], strict=True)
        finally:
            if running:
                with suppress(Exception):
                    self.client.cancel(list(running))

    def _bundle(self) -> int:
        return int(TASK_SECONDS / max(statistics.median(self._recent), 1e-5)) if self._recent else 1

    def _pickle(self, callee: Callee) -> tuple[str, bytes]:
        if id(callee.function) not in self._pickled:
            require_sendable(Node(callee.name, "observed", callee.name, function=callee.function))
            pickled = cloudpickle.dumps(callee.function)
            self._pickled[id(callee.function)] = hashlib.sha256(pickled).hexdigest(), pickled
        return self._pickled[id(callee.function)]


def _home() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


_FUNCTIONS: dict[str, bytes] = {}  # on a worker: the last few that it was sent
_MOST_FUNCTIONS = 16


def _on_worker(
    home: tuple[str, int],
    fit: str,
    key: str,
    function: bytes | None,
    requests: list[bytes],
    timeout: float | None,
) -> tuple[list[bytes], float] | None:
    """The answers and the seconds that they took, or None if the function must be sent."""
    if (function := function or _FUNCTIONS.get(key)) is None:
        return None
    _FUNCTIONS[key] = function
    for old in list(_FUNCTIONS)[:-_MOST_FUNCTIONS]:
        _FUNCTIONS.pop(old, None)
    start = time.perf_counter()
    if isolation.POSSIBLE and (timeout is not None or tuple(home) != _home()):
        limit = timeout or math.inf
        answers = [isolation.perform(fit, key, function, request, limit) for request in requests]
    else:
        answers = [calls.perform(_unpickled(function), request) for request in requests]
    return answers, time.perf_counter() - start


@lru_cache(_MOST_FUNCTIONS)
def _unpickled(function: bytes) -> Function:
    return pickle.loads(function)
