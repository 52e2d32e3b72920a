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
from abcg.runs.preloading.client import ForkedProcess, fork
from abcg.runs.resume import RunSpec
from abcg.runs.signals import STOPS
from abcg.runs.worker import Report, attempt, died

POLL_SECONDS = 1.0  # between two looks at whether the other process is alive
GRACE_SECONDS = 3.0  # for a study to close its files, once it is told to stop
IDLE_SECONDS = 120.0  # after which a study leaves a worker that outlives the build
EXIT_SECONDS = 0.1  # for an idle study to leave by itself, before it is told to
EXIT_POLL_SECONDS = 0.02  # between two looks at whether it has left
_START = (
    "import sys; sys.path[:] = sys.argv[3:]; from abcg.runs.isolation import serve; "
    "serve(*map(int, sys.argv[1:3]))"
)

_processes: dict[int, "StudyProcess"] = {}  # by the thread that feeds it


def attempt_apart(
    fields: dict[str, Any],
    tries_folder: str,
    most_tries: int,
    *,
    attempter: Callable[..., Report] = attempt,
    meanwhile: Callable[[], object] = lambda: None,
) -> Report:
    """Attempt a run in the process of its study, and again in a new one if that dies.

    The process calls `attempter` with the arguments of `attempt`. Here, `meanwhile` is called every
    second until the report comes. A run that belongs to no study is attempted in this process.
    """
    spec = RunSpec(**fields)
    if not spec.study:
        return attempter(fields, tries_folder, most_tries)
    for _ in range(most_tries + 1):  # `attempt` counts the tries, but a process may die before one
        process = _process_for(spec, tries_folder)
        try:
            return process.call(
                attempter, (fields, tries_folder, most_tries, process.journal), meanwhile
            )
        except (EOFError, OSError):
            end_study_process()
    return died(most_tries)


def end_study_process() -> None:
    """End the process that this thread has been feeding, if there is one."""
    process = _processes.pop(threading.get_ident(), None)
    if process is not None:
        process.close()


class StudyProcess:
    """A fresh Python that serves one study in one build. It never outlives this process."""

    def __init__(self, spec: RunSpec, tries_folder: str) -> None:
        self.serves = (spec.study, tries_folder)  # each build has its own folder of tries
        self.journal = Path(tries_folder, f"files-{uuid.uuid4().hex}")
        self._pipe, childs_pipe = Pipe()
        # Nothing is sent along the lifeline. Its end tells the child that this process is gone.
        childs_lifeline, self._lifeline = Pipe(duplex=False)
        with childs_pipe, childs_lifeline:
            self._process = _start(
                [childs_pipe.fileno(), childs_lifeline.fileno()], spec.folders[0]
            )
        atexit.register(self.close)

    def call(
        self, function: Callable[..., Report], arguments: Any, meanwhile: Callable[[], object]
    ) -> Report:
        """Have the process call a function. Raises EOFError or OSError if it dies first."""
        self._pipe.send((function, arguments))
        while not self._pipe.poll(POLL_SECONDS):
            if not self.is_alive():  # a child of the model may still hold the pipe open
                raise EOFError
            meanwhile()
        return self._pipe.recv()

    def is_alive(self) -> bool:
        """Whether the process is still running."""
        return self._process.poll() is None

    def close(self) -> None:
        """Tell the process to end, and wait a little for it. Its guard kills it if it lingers."""
        atexit.unregister(self.close)
        self._pipe.close()
        self._lifeline.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(2 * GRACE_SECONDS)


def _start(descriptors: list[int], working_folder: str) -> subprocess.Popen[bytes] | ForkedProcess:
    """Start a process that calls `serve` with these descriptors, as a preloaded fork if possible.

    It has a session of its own, so that it can be ended with all that it has started.
    """
    search_path = [str(Path(entry).absolute()) for entry in sys.path]
    command = [sys.executable, "-c", _START, *map(str, descriptors), *search_path]
    folder = working_folder if Path(working_folder).is_dir() else str(Path.cwd())
    environment = os.environ | WORKER_ENVIRONMENT
    with Path(os.devnull).open("rb") as nothing:
        inherited = {0: nothing.fileno()} | {number: number for number in (1, 2, *descriptors)}
        forked = fork(command, inherited, folder=folder, environment=environment, new_session=True)
    return forked or subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        cwd=folder,
        env=environment,
        pass_fds=descriptors,
        start_new_session=True,
    )


def _process_for(spec: RunSpec, tries_folder: str) -> StudyProcess:
    """Return this thread's process for a run's study, in place of any that served another."""
    thread = threading.get_ident()
    process = _processes.get(thread)
    if process is None or process.serves != (spec.study, tries_folder) or not process.is_alive():
        end_study_process()
        _processes[thread] = StudyProcess(spec, tries_folder)
    return _processes[thread]


def serve(pipe_descriptor: int, lifeline_descriptor: int) -> None:
    """Be a study's process: call each function that comes along the pipe, and send its answer."""
    study_pid = os.getpid()
    is_guard = os.fork() == 0
    if is_guard:
        os.close(pipe_descriptor)
        _guard(study_pid, lifeline_descriptor)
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


def _guard(study_pid: int, lifeline: int) -> NoReturn:
    """Wait until the study's process or its parent is gone, then end the whole process group.

    A thread could not do this while compiled code holds the interpreter's lock.
    """
    try:
        parent = Connection(lifeline)
        while os.getppid() == study_pid and not parent.poll(POLL_SECONDS):
            pass
        deadline = time.monotonic() + GRACE_SECONDS
        time.sleep(EXIT_SECONDS)
        if os.getppid() == study_pid:
            os.kill(study_pid, signal.SIGINT)
        while os.getppid() == study_pid and time.monotonic() < deadline:
            time.sleep(EXIT_POLL_SECONDS)
    finally:
        os.killpg(study_pid, signal.SIGKILL)
        os._exit(1)
