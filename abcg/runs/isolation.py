"""A process for the runs of one study.

A model may import modules, change the environment or the working folder, and start processes. So a
Dask worker runs no study itself. It hands each run to a child, and starts another child for the
next study. The paper's own runs need none of this, and stay in the worker.
"""

import atexit
import gc
import os
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any, NoReturn

from abcg.runs.cluster import WORKER_ENVIRONMENT
from abcg.runs.resume import RunSpec
from abcg.runs.signals import STOPS
from abcg.runs.worker import Report, attempt, died

POLL_SECONDS = 1.0
GRACE_SECONDS = 3.0  # for a study to close its files, once it is told to stop
IDLE_SECONDS = 120.0  # after which it leaves a worker that outlives the build
_START = (
    "import sys; sys.path[:] = sys.argv[3:]; from abcg.runs.isolation import serve; "
    "serve(*map(int, sys.argv[1:3]))"
)

_processes: dict[int, "StudyProcess"] = {}  # by the thread that feeds it


def attempt_apart(
    fields: dict[str, Any],
    tries: str,
    most: int,
    *,
    how: Callable[..., Report] = attempt,
    meanwhile: Callable[[], object] = lambda: None,
) -> Report:
    """Call `how` in the process of the run's study, and again in a new one if that dies.

    `meanwhile` is called every second until the report comes.
    """
    spec = RunSpec(**fields)
    if not spec.study:
        return how(fields, tries, most)
    for _ in range(most + 1):  # `attempt` counts the tries, but a process may die before one
        process = _process_for(spec, tries)
        try:
            return process.call(how, (fields, tries, most, process.journal), meanwhile)
        except (EOFError, OSError):
            end_study_process()
    return died(most)


def end_study_process() -> None:
    """End the process that this thread has been feeding, if there is one."""
    if process := _processes.pop(threading.get_ident(), None):
        process.close()


class StudyProcess:
    """A fresh Python that serves one study in one build. It never outlives this process."""

    def __init__(self, spec: RunSpec, tries: str) -> None:
        self.serves = (spec.study, tries)
        self.journal = Path(tries, f"files-{uuid.uuid4().hex}")
        self._pipe, their_pipe = Pipe()
        their_lifeline, self._lifeline = Pipe(duplex=False)
        working_folder = spec.folders[0]
        with their_pipe, their_lifeline:
            descriptors = [their_pipe.fileno(), their_lifeline.fileno()]
            search_path = [str(Path(entry).absolute()) for entry in sys.path]
            self._process = subprocess.Popen(
                [sys.executable, "-c", _START, *map(str, descriptors), *search_path],
                stdin=subprocess.DEVNULL,
                cwd=working_folder if Path(working_folder).is_dir() else None,
                env=os.environ | WORKER_ENVIRONMENT,
                pass_fds=descriptors,
                start_new_session=True,  # so that it can be ended with all that it has started
            )
        atexit.register(self.close)

    def call(
        self, function: Callable[..., Report], arguments: Any, meanwhile: Callable[[], object]
    ) -> Report:
        """Raises EOFError or OSError if the process dies."""
        self._pipe.send((function, arguments))
        while not self._pipe.poll(POLL_SECONDS):
            if not self.is_alive():  # a child of the model may still hold the pipe open
                raise EOFError
            meanwhile()
        return self._pipe.recv()

    def is_alive(self) -> bool:
        return self._process.poll() is None

    def close(self) -> None:
        atexit.unregister(self.close)
        self._pipe.close()
        self._lifeline.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(2 * GRACE_SECONDS)


def _process_for(spec: RunSpec, tries: str) -> StudyProcess:
    thread = threading.get_ident()
    process = _processes.get(thread)
    if process is None or process.serves != (spec.study, tries) or not process.is_alive():
        end_study_process()
        _processes[thread] = StudyProcess(spec, tries)
    return _processes[thread]


def serve(pipe_descriptor: int, lifeline_descriptor: int) -> None:
    """The main function of a study's process."""
    study = os.getpid()
    if not os.fork():
        os.close(pipe_descriptor)
        _guard(study, lifeline_descriptor)
    os.close(lifeline_descriptor)
    os.set_inheritable(pipe_descriptor, False)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOPS)

    pipe = Connection(pipe_descriptor)
    with suppress(EOFError, OSError, KeyboardInterrupt):
        while pipe.poll(IDLE_SECONDS):
            function, arguments = pipe.recv()
            pipe.send(function(*arguments))
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()  # Python would spend half a second on collecting its libraries


def _guard(study: int, lifeline: int) -> NoReturn:
    """Wait until the study's process or its parent is gone, then end the whole process group.

    A thread could not do this while compiled code holds the interpreter's lock.
    """
    try:
        parent = Connection(lifeline)
        while os.getppid() == study and not parent.poll(POLL_SECONDS):
            pass
        deadline = time.monotonic() + GRACE_SECONDS
        time.sleep(0.1)  # an idle study is leaving by itself
        if os.getppid() == study:
            os.kill(study, signal.SIGINT)
        while os.getppid() == study and time.monotonic() < deadline:
            time.sleep(0.02)
    finally:
        os.killpg(study, signal.SIGKILL)
        os._exit(1)
