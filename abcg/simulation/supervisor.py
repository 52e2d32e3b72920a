"""The process that watches over a simulator, started by ``processes.py``.

It runs none of the user's code itself. It forks a *worker* for that, and passes routines and their
reports along. So it is always free to end the worker, with all that the worker has started: when a
call takes too long, when it crashes, and when the fit is gone, however that ended.
"""

import ctypes
import importlib
import math
import os
import pickle
import shutil
import signal
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, NoReturn

import numpy as np
import psutil

from abcg.graph.failures import CRASHED, TIMED_OUT
from abcg.graph.values import Function
from abcg.simulation.processes import Progress, Reply, Routine

_PR_SET_CHILD_SUBREAPER = 36  # an option of Linux's `prctl`
_STOPS = (signal.SIGTERM, signal.SIGHUP, signal.SIGINT)  # the signals that ask a process to end
GRACE = 60.0  # seconds more for a first call; Numba and JAX seldom take longer to compile
# Imported here once a worker has been lost, or each new one would spend a second on it and SciPy.
PRELOADED = "abcg.likelihood.exact"
_POLL = 0.2  # seconds; a pipe stays open after a death if some child has inherited it


class _Died(Exception):
    """The worker's process has ended by itself."""


class _Worker:
    """A newly forked process that runs the user's code, with a temporary folder of its own.

    ``fit`` is the pipe to the fit, and ``parent`` the id of the fit's process.
    """

    def __init__(self, fit: Connection, parent: int) -> None:
        self.fit = fit
        self.parent = parent
        self.loaded = set[str]()  # the keys of the functions that it has
        self.compiled = set[str]()  # each function, with each size at which it has been called
        self.folder = tempfile.mkdtemp(prefix="abcg-")
        self.pipe, theirs = Pipe()
        self.was_stopped = False  # whether it ended by a signal to stop, and not by a fault
        self.pid = os.fork()
        if not self.pid:
            fit.close()
            self.pipe.close()
            _serve(theirs, self.folder)
        theirs.close()

    def send(self, message: Any) -> None:
        try:
            self.pipe.send(message)
        except OSError as error:
            raise _Died from error

    def receive(self, timeout: float) -> Any:
        """Wait for the worker's next message. If the fit has gone meanwhile, exit."""
        deadline = time.monotonic() + timeout
        try:
            while True:
                left = deadline - time.monotonic()
                ready = wait([self.pipe, self.fit], max(0, min(left, _POLL)))
                if self.fit in ready or os.getppid() != self.parent:
                    sys.exit()
                if ready:
                    return self.pipe.recv()
                if left <= 0:
                    break
                if psutil.Process(self.pid).status() == psutil.STATUS_ZOMBIE:
                    raise _Died
        except (EOFError, OSError) as error:
            raise _Died from error
        raise TimeoutError

    def end(self) -> str:
        """Kill the worker and all below it, clear their temporary files, and say how it ended."""
        with suppress(OSError):
            os.killpg(self.pid, signal.SIGKILL)
        code = 0
        while below := psutil.Process().children(recursive=True):
            for process in below:
                with suppress(psutil.Error):
                    process.kill()
            with suppress(ChildProcessError):
                pid, status = os.wait()
                code = os.waitstatus_to_exitcode(status) if pid == self.pid else code
        self.pipe.close()
        shutil.rmtree(self.folder, ignore_errors=True)
        self.was_stopped = -code in (*_STOPS, signal.SIGKILL)
        return f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"


def _serve(supervisor: Connection, folder: str) -> NoReturn:
    """The worker's loop. A message with no routine brings a function, which it loads."""
    status = 1
    try:
        os.setpgid(0, 0)
        for stop in _STOPS:
            signal.signal(stop, signal.SIG_DFL)
        os.environ["TMPDIR"] = folder
        tempfile.tempdir = folder
        np.random.seed()  # noqa: NPY002 (or every worker would have the supervisor's numbers)
        functions: dict[str, Function] = {}

        def tell(progress: Progress) -> None:
            sys.stdout.flush()
            supervisor.send(progress)

        while True:
            key, routine, body = supervisor.recv()
            if routine is not None:
                routine(functions[key], body, tell)
                continue
            try:
                functions[key] = pickle.loads(body)
                trouble = ""
            except Exception as error:
                trouble = f"{type(error).__name__}: {error}"
            supervisor.send(trouble)
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else 1
    finally:
        os._exit(status)


@dataclass
class _Function:
    """A user's function, as the supervisor keeps it for each new worker."""

    pickled: bytes
    grace: float = GRACE  # the further seconds that a worker's first call at each size may take
    measured: bool = False  # whether the grace comes from the time of a real first call


def _load(worker: _Worker, key: str, function: _Function) -> str:
    """Give the worker a function, with no time limit. Returns what prevented that, if anything."""
    try:
        worker.send((key, None, function.pickled))
        trouble = worker.receive(math.inf)
    except _Died:
        return worker.end()
    if not trouble:
        worker.loaded.add(key)
    return str(trouble)


def _reply(
    worker: _Worker, key: str, function: _Function, routine: Routine, body: bytes, limit: float
) -> Reply:
    """Follow a routine to its end. Each of its calls may take ``limit`` seconds."""
    trouble = "" if key in worker.loaded else _load(worker, key, function)
    if trouble:
        fatal = f"the simulator cannot be loaded in a process of its own ({trouble})"
        return Reply([], fatal=f"{fatal}; install what it imports where it is to run")
    reports: list[bytes] = []
    start = time.monotonic()
    try:
        worker.send((key, routine, body))
        progress: Progress = worker.receive(math.inf)
        while progress.next_call is not None:
            reports.append(progress.report)
            progress = _after_a_call(worker, function, key + progress.next_call, limit)
        return Reply([*reports, progress.report])
    except TimeoutError:
        worker.end()
        if not function.measured:  # one that always hangs gets twice the grace in all
            function.grace /= 2
        way = TIMED_OUT
        cause = f"took longer than {limit:g} s"
    except _Died:
        way = CRASHED
        cause = f"killed its process ({worker.end()})"
        # If the whole job is being stopped, wait for that, so that the call is not blamed.
        if worker.was_stopped:
            time.sleep(_POLL)
    return Reply(reports, time.monotonic() - start, way, cause)


def _after_a_call(worker: _Worker, function: _Function, signature: str, limit: float) -> Progress:
    """Wait for a call to end. The first with each ``signature`` has more time, to compile."""
    grace = 0 if signature in worker.compiled else function.grace
    start = time.monotonic()
    progress: Progress = worker.receive(limit + grace)
    if grace and progress.worked:
        worker.compiled.add(signature)
        if not function.measured:
            function.grace = 2 * (time.monotonic() - start)
            function.measured = True
    return progress


def main(descriptor: int, parent: int) -> None:
    """Serve the fit at the other end of a pipe, until its process ``parent`` has gone."""
    if sys.platform == "linux":  # orphans become children of this process, where it finds them
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    for stop in _STOPS:
        signal.signal(stop, lambda *_: sys.exit())
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
    fit = Connection(descriptor)
    worker = None
    functions: dict[str, _Function] = {}
    try:
        while os.getppid() == parent:
            if not fit.poll(1):
                continue
            (key, pickled), routine, body, timeout = fit.recv()
            functions.setdefault(key, _Function(pickled))
            if worker is not None and worker.pipe.closed:
                importlib.import_module(PRELOADED)
            if worker is None or worker.pipe.closed:
                worker = _Worker(fit, parent)
            fit.send(_reply(worker, key, functions[key], routine, body, timeout))
    except (EOFError, OSError):
        pass
    finally:
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
        if worker is not None and not worker.pipe.closed:
            worker.end()
