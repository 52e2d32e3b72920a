"""Where a call is made: in this process, in a worker process of its own, or on Dask.

A worker process, which ``supervisor.py`` watches, turns a hang or a crash into the loss of one
call. It is started afresh and not forked, since this process may hold JAX, OpenMP or Dask.
"""

import hashlib
import math
import os
import pickle
import queue
import socket
import statistics
import subprocess
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from multiprocessing.connection import Pipe
from typing import Any

from abcg.errors import AbcgError
from abcg.graph.executor import Callee
from abcg.simulation.calls import Answer, Call, perform
from abcg.simulation.comparison import alike, has_finite, repeats
from abcg.simulation.packing import unpack
from abcg.simulation.sending import pickled, uses_native_code

CAN_ISOLATE = hasattr(os, "fork")
TASK_SECONDS = 0.01  # calls quicker than Dask's own overhead travel together
SMALL_FUNCTION = 20_000  # bytes; a larger one is sent only to workers that ask for it
MOST_FUNCTIONS, MOST_IDLE = 16, 3  # that a Dask worker keeps: functions, and other fits' processes
_START = (
    "import sys; sys.path[:] = sys.argv[3:]; from abcg.simulation.supervisor import main; "
    "main(*map(int, sys.argv[1:3]))"
)
OTHER_STATE = (
    "{} gives other results in a worker than in this process. A worker imports your modules "
    "afresh, so it lacks whatever the script has set in them, as by engine.RATE = 5; or it has "
    "another version of them. Set that inside the function, or fit with no timeout and no client"
)


class Pool:
    """That of one fit. With a ``timeout``, even an infinite one, calls leave this process.

    If it is ``wary``, so do those of the user's native code, provided that they work out there.
    """

    def __init__(self, timeout: float | None, client: Any = None, wary: bool = False) -> None:
        self.timeout, self.client, self.fit = timeout, client, uuid.uuid4().hex
        self.wary = wary and timeout is None and CAN_ISOLATE
        self.shields_dask = True  # whether its workers, too, make calls in worker processes
        self._pickled: dict[tuple[str, str], tuple[str, bytes]] = {}
        self._recent: deque[float] = deque(maxlen=15)  # seconds for each call on Dask
        self._sent_batches, self._isolated = False, dict[tuple[str, str], bool]()

    def run(self, call: Call) -> Answer:
        # A call that crashed on Dask is halved here, and must not take the fit with it.
        if self.isolates(call.callee) or (self._sent_batches and CAN_ISOLATE):
            limit = self.timeout or math.inf
            return unpack(
                _in_worker_process(self.fit, *self._pickle(call.callee), call.request, limit)
            )
        return unpack(perform(call.callee.function, call.request))

    def run_all(self, calls: Sequence[Call]) -> Iterator[tuple[int, Answer]]:
        """Each call's index and answer, as soon as it has one."""
        if self.client is None:
            return enumerate(map(self.run, calls))
        self._sent_batches = self.shields_dask
        return self._on_dask(calls)

    def cross_check(self, call: Call) -> list[Answer]:
        """Make a call in a worker, if the fit uses any, and then here if it has proved safe.

        Stops if the two differ for good. Returns the answer of every call that was made.
        """
        callee, here = call.callee, list[Answer]()

        def run_here() -> Any:
            here.append(unpack(perform(callee.function, call.request)))
            return here[-1].get("result")

        def is_sent() -> bool:
            if self.may_crash(callee.function):
                self._isolated.setdefault(callee[:2], self._can_send(callee))
            return self.isolates(callee) or self.client is not None

        if not is_sent() and (run_here() is None or not is_sent()):  # it may load a library now
            return here
        there = self.run(call) if self.client is None else dict(self._on_dask([call]))[0]
        optional = self.wary and self.client is None
        if not has_finite(there.get("result")) and not (optional and "fatal" in there):
            return [*here, there]
        result = here[0]["result"] if here else run_here()
        agree = alike(result, there.get("result"))
        if agree or ("result" in there and not repeats(result, run_here)):
            return [there, *here]
        if not optional:
            raise AbcgError(OTHER_STATE.format(f"{callee.role} '{callee.name}'"))
        self._isolated[callee[:2]] = False
        return here + [there] * ("result" in there)

    def workers(self) -> int:
        return 1 if self.client is None else max(1, sum(self.client.nthreads().values()))

    def close(self) -> None:
        """End the worker processes, with any call that is under way, and let go of Dask."""
        _end_processes(self.fit)
        client, self.client = self.client, None
        if client is not None and self._pickled:
            with suppress(Exception):  # the cluster may be gone, and its processes with it
                client.run(_end_processes, self.fit, on_error="ignore", callback_timeout=30)

    def may_crash(self, function: object) -> bool:
        """Whether it is to be kept out of this process, if it works in another."""
        return self.wary and uses_native_code(function)

    def isolates(self, callee: Callee) -> bool:
        if self.timeout is not None and callee[:2] not in self._isolated:
            # With no limit to enforce, one that cannot be sent may stay here.
            self._isolated[callee[:2]] = self.timeout < math.inf or self._can_send(callee)
        return self._isolated.get(callee[:2], False)

    def _can_send(self, callee: Callee) -> bool:
        with suppress(AbcgError):
            return CAN_ISOLATE and bool(self._pickle(callee))
        return False

    def _on_dask(self, calls: Sequence[Call]) -> Iterator[tuple[int, Answer]]:
        """Hand out only what can start soon, so that nothing queues behind a slow call."""
        waiting, finished = deque(range(len(calls))), queue.SimpleQueue[Any]()
        running: dict[Any, list[int]] = {}
        functions = [self._pickle(call.callee) for call in calls]
        workers, counted, home = 1, -math.inf, _process() if self.shields_dask else None

        def submit(some: list[int], in_full: bool) -> None:
            key, function = functions[some[0]]
            sent = function if in_full or len(function) <= SMALL_FUNCTION else None
            task = (home, self.fit, key, sent, [calls[i].request for i in some], self.timeout)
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
                    while len(some) < most and functions[waiting[0]] is functions[some[0]]:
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
                    yield from zip(some, map(unpack, reply[0]), strict=True)
        finally:
            if running:
                with suppress(Exception):
                    self.client.cancel(list(running))

    def _bundle(self) -> int:
        return int(TASK_SECONDS / max(statistics.median(self._recent), 1e-5)) if self._recent else 1

    def _pickle(self, callee: Callee) -> tuple[str, bytes]:
        if callee[:2] not in self._pickled:
            function = pickled(callee.function, callee.name)
            self._pickled[callee[:2]] = hashlib.sha256(function).hexdigest(), function
        return self._pickled[callee[:2]]


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


_FUNCTIONS: dict[str, bytes] = {}  # on a Dask worker: the last few that it was sent
_unpickled = lru_cache(MOST_FUNCTIONS)(pickle.loads)


def _on_worker(
    home: tuple[str, int] | None,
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
    for old in list(_FUNCTIONS)[:-MOST_FUNCTIONS]:
        _FUNCTIONS.pop(old, None)
    start, limit = time.perf_counter(), timeout or math.inf
    if CAN_ISOLATE and (timeout is not None or (home and tuple(home) != _process())):
        answers = [_in_worker_process(fit, key, function, own, limit) for own in requests]
    else:
        answers = [perform(_unpickled(function), own) for own in requests]
    return answers, time.perf_counter() - start


class _Supervisor:
    def __init__(self) -> None:
        self.sent = set[str]()
        self.pipe, theirs = Pipe()
        with theirs:
            words = [str(theirs.fileno()), str(os.getpid()), *map(str, sys.path)]
            self.process = subprocess.Popen(
                [sys.executable, "-c", _START, *words],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C is for the fit, which then closes this in order
            )


_SUPERVISORS: dict[tuple[str, int], _Supervisor] = {}  # by fit and thread


def _in_worker_process(
    fit: str, key: str, function: bytes, request: bytes, timeout: float
) -> bytes:
    """The answer from this thread's worker process. ``key`` names the pickled ``function``."""
    thread = threading.get_ident()
    if (supervisor := _SUPERVISORS.get((fit, thread))) is None:
        for other, _ in [owner for owner in list(_SUPERVISORS) if owner[1] == thread][:-MOST_IDLE]:
            _end_processes(other, thread)  # of a fit that was killed, on a worker that lives on
        supervisor = _SUPERVISORS[fit, thread] = _Supervisor()
    try:
        supervisor.pipe.send((key, None if key in supervisor.sent else function, request, timeout))
        supervisor.sent.add(key)
        return supervisor.pipe.recv_bytes()
    except BaseException as error:
        _end_processes(fit, thread)
        if isinstance(error, EOFError | OSError):
            raise AbcgError(
                "the process that watches the simulator was stopped from outside. Run the fit "
                "again; with a checkpoint, it goes on from here"
            ) from error
        raise


def _end_processes(fit: str, thread: int | None = None) -> None:
    for owner in list(_SUPERVISORS):
        if owner == (fit, thread or owner[1]) and (supervisor := _SUPERVISORS.pop(owner, None)):
            supervisor.process.terminate()
            with suppress(subprocess.TimeoutExpired):
                supervisor.process.wait(30)
