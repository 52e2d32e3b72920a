"""The preloaded Python: it imports a list of modules, and forks for each command that it is sent.

For a command it forks twice. The first fork is a *supervisor*, which waits for the second and
tells the client its exit status. The server's standard input is a pipe from the process that
started it, and carries nothing. When that pipe ends, so does the server, and each supervisor stops
its job. A study's process has a guard of its own for that, in ``runs/isolation.py``.
"""

import atexit
import fcntl
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from abcg.runs.cluster import WORKER_ENVIRONMENT
from abcg.runs.code import PACKAGE
from abcg.runs.preloading import client
from abcg.runs.signals import STOPS

_LIFELINE = 0  # the descriptor of standard input
_MOST_DESCRIPTORS = 16  # that one command may be given
_KILLED_BY_SIGNAL = 128  # a shell reports such a death as this plus the signal's number
# The server must import the same abcg as the process that starts it.
_START = """
import sys
if sys.argv[1] not in sys.path:
    sys.path.insert(0, sys.argv[1])
from abcg.runs.preloading.server import serve
serve(int(sys.argv[2]), sys.argv[3].split(), sys.argv[4].split())
"""


@dataclass(frozen=True)
class _Request:
    """A command to run, as `client.fork` describes it."""

    arguments: list[str]  # those that follow the interpreter's name
    descriptors: list[int]  # the numbers that the files which came with it are to have
    folder: str
    environment: dict[str, str]
    new_session: bool


def preload(first: Sequence[str], later: Sequence[str]) -> Callable[[], None]:
    """Start a server that imports modules, unless this process has been told of one.

    Commands wait for the `first` modules, and the `later` ones are imported while no command waits.
    This process's children find the server through the environment. It lasts until this process
    ends, or calls the function that is returned.
    """
    if sys.platform != "linux" or client.ADDRESS_VARIABLE in os.environ:
        return lambda: None
    name = f"abcg-{uuid.uuid4().hex}"
    try:
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(client.socket_address(name))
            listener.listen()
            arguments = [str(listener.fileno()), " ".join(first), " ".join(later)]
            server = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, str(PACKAGE.parent), *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | WORKER_ENVIRONMENT,  # libraries read these as they load
                pass_fds=[listener.fileno()],
            )
    except OSError:  # without a server, every job still works
        return lambda: None
    os.environ[client.ADDRESS_VARIABLE] = name

    def stop() -> None:
        atexit.unregister(stop)
        os.environ.pop(client.ADDRESS_VARIABLE, None)
        server.kill()  # it may be in the middle of an import
        server.communicate()  # this closes the lifeline

    atexit.register(stop)
    return stop


def forked_command() -> list[str]:
    """Return the words to put before a Python command, so that it is a fork if it can be."""
    return [sys.executable, "-I", "-S", client.__file__]


def serve(listener_descriptor: int, first: list[str], later: list[str]) -> None:
    """Be the server. It returns only in a fork, once that fork's command has ended."""
    sources = _source_dates()
    # The server and its supervisors outlast a signal to the whole group, so as to report on it.
    handlers = {stop: signal.signal(stop, signal.SIG_IGN) for stop in STOPS}
    signal.signal(signal.SIGCHLD, _collect_supervisors)
    gc.disable()  # nothing that is imported becomes garbage
    with socket.socket(fileno=listener_descriptor) as listener:
        connection = _fork_for_a_client(listener, deque(first), deque(later))
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)

    # After an edit, a fork would run the old code and leave a receipt for the new.
    if not client.is_of_this_session(connection) or _source_dates() != sources:
        os._exit(0)
    request, files = _receive(connection)
    job = os.fork()
    if job:
        for file in files:
            os.close(file)
        _supervise(job, connection, is_detached=request.new_session)

    connection.close()
    _adopt_surroundings(request, files)
    for stop, handler in handlers.items():
        signal.signal(stop, handler)
    gc.freeze()  # a collection would touch, and so copy, every page that the forks share
    gc.enable()
    _run(request.arguments)


def _fork_for_a_client(
    listener: socket.socket, first: deque[str], later: deque[str]
) -> socket.socket:
    """Import modules and await clients. Returns only in a fork, with its client's connection."""
    while True:
        modules = first or later
        watched = [_LIFELINE] if first else [_LIFELINE, listener.fileno()]
        ready, _, _ = select.select(watched, [], [], 0 if modules else None)
        if _LIFELINE in ready:
            os._exit(0)
        if not ready:
            with suppress(Exception):  # the job that needs the module will say what is wrong
                importlib.import_module(modules.popleft())
            continue
        connection, _ = listener.accept()
        if os.fork() == 0:
            return connection
        connection.close()


def _collect_supervisors(number: int, frame: object) -> None:
    """Take the exit status of each supervisor that has ended, so that none is left a zombie."""
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _source_dates() -> dict[Path, int]:
    return {path: path.stat().st_ctime_ns for path in PACKAGE.rglob("*.py")}


def _receive(connection: socket.socket) -> tuple[_Request, list[int]]:
    """Read a client's request, and the file descriptors that come with it."""
    connection.sendall(client.READY)
    _, files, _, _ = socket.recv_fds(connection, len(client.READY), _MOST_DESCRIPTORS)
    with connection.makefile("rb") as stream:
        return _Request(**json.loads(stream.readline())), files


def _supervise(job: int, connection: socket.socket, *, is_detached: bool) -> NoReturn:
    """Wait for a job, and send its exit status. Stop it if its client or the build has gone.

    A job with a session of its own is left to end itself, as a study's process does.
    """

    def stop_when_abandoned() -> None:
        select.select([_LIFELINE, connection.fileno()], [], [])
        os.kill(job, signal.SIGTERM)

    if not is_detached:
        threading.Thread(target=stop_when_abandoned, daemon=True).start()
    status = os.waitstatus_to_exitcode(os.waitpid(job, 0)[1])
    with suppress(OSError):
        connection.sendall(bytes([status if status >= 0 else _KILLED_BY_SIGNAL - status]))
    os._exit(0)


def _adopt_surroundings(request: _Request, files: list[int]) -> None:
    """Give this fork all that it would have inherited as a new child of the client."""
    if request.new_session:
        os.setsid()
    # They first move out of the way, since one may have the number that another is to get.
    aside = [fcntl.fcntl(file, fcntl.F_DUPFD, max(request.descriptors) + 1) for file in files]
    for file in files:
        os.close(file)
    for file, number in zip(aside, request.descriptors, strict=True):
        os.dup2(file, number)
        os.close(file)
    sys.stdout.reconfigure(line_buffering=sys.stdout.isatty())  # type: ignore[union-attr]
    os.chdir(request.folder)
    os.environ.clear()
    os.environ.update(request.environment)
    # Every fork would otherwise draw the same numbers from NumPy's global generator.
    if "numpy.random" in sys.modules:
        sys.modules["numpy.random"].seed()


def _run(arguments: list[str]) -> None:
    """Do what the interpreter does with ``-c CODE ...`` or with ``SCRIPT ...``."""
    if arguments[0] == "-c":
        sys.argv = ["-c", *arguments[2:]]
        exec(arguments[1], {"__name__": "__main__"})
    else:
        sys.argv = arguments
        runpy.run_path(arguments[0], run_name="__main__")
