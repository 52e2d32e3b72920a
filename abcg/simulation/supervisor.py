"""The process that watches over a simulator, started by ``pool.py``.

It runs none of the user's code itself. It forks a *worker* for that, and passes requests and
answers along. So it is always free to end the worker, with all that the worker has started: when a
call takes too long, when it crashes, and when the fit is gone, however that ended.
"""

import ctypes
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
from typing import NoReturn

import numpy as np
import psutil

from abcg.graph.failures import CRASHED, TIMED_OUT
from abcg.graph.functions import Function, Raised
from abcg.simulation import calls
from abcg.simulation.packing import pack, unpack

_PR_SET_CHILD_SUBREAPER = 36
_STOPS = (signal.SIGTERM, signal.SIGHUP, signal.SIGINT)
GRACE = 60.0  # seconds more for a first call; Numba and JAX seldom take longer to compile
_POLL = 0.2  # seconds; a pipe stays open after a death if some child has inherited it


class _Died(Exception):
    pass


class _Worker:
    def __init__(self, fit: Connection, parent: int) -> None:
        self.fit, self.parent, self.loaded = fit, parent, set[str]()
        self.compiled = set[str]()  # each function, with each size at which it has been called
        self.folder = tempfile.mkdtemp(prefix="abcg-")
        self.pipe, theirs = Pipe()
        self.pid, self.stopped = os.fork(), False
        if not self.pid:
            fit.close()
            self.pipe.close()
            _serve(theirs, self.folder)
        theirs.close()

    def ask(self, key: str, function: bytes | None, request: bytes, timeout: float) -> bytes:
        deadline = time.monotonic() + timeout
        try:
            self.pipe.send((key, function, request))
            while True:
                left = deadline - time.monotonic()
                ready = wait([self.pipe, self.fit], max(0, min(left, _POLL)))
                if self.fit in ready or os.getppid() != self.parent:
                    sys.exit()
                if ready:
                    return self.pipe.recv_bytes()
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
        self.stopped = -code in (*_STOPS, signal.SIGKILL)
        return f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"


def _serve(supervisor: Connection, folder: str) -> NoReturn:
    status = 1
    try:
        os.setpgid(0, 0)
        for stop in _STOPS:
            signal.signal(stop, signal.SIG_DFL)
        os.environ["TMPDIR"] = tempfile.tempdir = folder
        np.random.seed()  # noqa: NPY002 (or every worker would have the supervisor's numbers)
        functions: dict[str, Function] = {}
        while True:
            key, function, request = supervisor.recv()
            if function is None:
                answer = calls.perform(functions[key], request)
            else:
                try:
                    functions[key], answer = pickle.loads(function), b""
                except Exception as error:
                    answer = f"{type(error).__name__}: {error}".encode()
            sys.stdout.flush()
            supervisor.send_bytes(answer)
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else 1
    finally:
        os._exit(status)


@dataclass
class _Function:
    """``grace`` is the time that a worker's first call of it, at each size, has to compile."""

    pickled: bytes
    grace: float = GRACE
    measured: bool = False


def _answer(worker: _Worker, key: str, function: _Function, request: bytes, limit: float) -> bytes:
    if key not in worker.loaded:  # its imports do not count against the time
        try:
            trouble = worker.ask(key, function.pickled, b"", math.inf).decode()
        except _Died:
            trouble = worker.end()
        if trouble:
            fatal = f"the simulator cannot be loaded in a process of its own ({trouble})"
            return pack({"fatal": f"{fatal}; install what it imports where it is to run"})
        worker.loaded.add(key)
    role, name, _, size, _ = unpack(request)
    start, grace = time.monotonic(), 0 if f"{key}{size}" in worker.compiled else function.grace
    try:
        answer = worker.ask(key, None, request, limit + grace)
    except TimeoutError:
        worker.end()
        if not function.measured:  # one that always hangs gets twice the grace in all
            function.grace /= 2
        way, what = TIMED_OUT, f"took longer than {limit:g} s"
    except _Died:
        way, what = CRASHED, f"killed its process ({worker.end()})"
        if worker.stopped:  # a whole job may be being stopped, and that is no fault of this call
            time.sleep(_POLL)
    else:
        if grace and "result" in unpack(answer):
            worker.compiled.add(f"{key}{size}")
            if not function.measured:
                function.grace, function.measured = 2 * (time.monotonic() - start), True
        return answer
    error = Raised(f"{role} '{name}' {what}", lost=way).as_data()
    return pack({"error": error, "seconds": time.monotonic() - start})


def main(descriptor: int, parent: int) -> None:
    if sys.platform == "linux":  # orphans become children of this process, where it finds them
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    for stop in _STOPS:
        signal.signal(stop, lambda *_: sys.exit())
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
    fit, worker = Connection(descriptor), None
    functions: dict[str, _Function] = {}
    try:
        while os.getppid() == parent:
            if not fit.poll(1):
                continue
            key, function, request, timeout = fit.recv()
            functions.setdefault(key, _Function(function))
            if worker is None or worker.pipe.closed:
                worker = _Worker(fit, parent)
            fit.send_bytes(_answer(worker, key, functions[key], request, timeout))
    except (EOFError, OSError):
        pass
    finally:
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
        if worker is not None and not worker.pipe.closed:
            worker.end()
