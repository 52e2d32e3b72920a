"""The fit's side of its supervised processes, of which each thread has one.

``supervisor.py`` is the other side. It is started afresh and not forked, since this process may
hold JAX, OpenMP or Dask.
"""

import hashlib
import math
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Pipe
from typing import NamedTuple, Protocol

from abcg.errors import AbcgError
from abcg.graph.functions import Raised
from abcg.graph.values import Function
from abcg.simulation import calls
from abcg.simulation.packing import pack, unpack

CAN_ISOLATE = hasattr(os, "fork")
MOST_IDLE = 3  # processes of other fits that a Dask worker's thread keeps
CLOSING = 30  # seconds that a supervisor gets to end its worker
# The supervisor's program. Its arguments are a pipe, this process's id, and this one's `sys.path`.
_START = (
    "import sys; sys.path[:] = sys.argv[3:]; from abcg.simulation.supervisor import main; "
    "main(*map(int, sys.argv[1:3]))"
)


class Parcel(NamedTuple):
    """A pickled function. Whoever has it already is sent only its ``key``."""

    key: str
    pickled: bytes | None

    @classmethod
    def of(cls, pickled: bytes) -> "Parcel":
        """The parcel of a pickled function, whose key is a digest of it."""
        return cls(hashlib.sha256(pickled).hexdigest(), pickled)


class Progress(NamedTuple):
    """What a routine tells its supervisor before each call, and at its end."""

    report: bytes  # for the fit, which gets it even if the next call is lost
    worked: bool  # whether the last call returned
    # The shapes of the next call, for which the function may have to compile. None at the end.
    next_call: str | None = None


class Routine(Protocol):
    """Work for a supervised process. It is pickled by name, so it must be a module's function."""

    def __call__(
        self, function: Function, body: bytes, tell: Callable[[Progress], None], /
    ) -> None:
        """Do the work that ``body`` describes, and ``tell`` before each call and at the end."""


class Reply(NamedTuple):
    """The reports of a routine, and how it was cut short if it was."""

    reports: list[bytes]
    seconds: float = 0.0
    lost: str = ""  # the way of failing, if a call never returned
    cause: str = ""  # of that, as the end of a sentence
    fatal: str = ""  # why the function could not be loaded

    def error(self, role: str, name: str) -> Raised:
        """The failure of the call that was lost."""
        return Raised(f"{role} '{name}' {self.cause}", lost=self.lost)


def answers(
    fit: str, parcel: Parcel, requests: Sequence[bytes], timeout: float | None
) -> list[bytes]:
    """Make calls in a supervised process, and return what ``calls.perform`` would for each.

    They travel together. If one is lost, those after it go to the next process.
    """
    answered: list[bytes] = []
    while waiting := list(requests[len(answered) :]):
        reply = ask(fit, parcel, _calls_in_turn, pickle.dumps(waiting), timeout)
        if reply.fatal:
            return answered + [pack({"fatal": reply.fatal})] * len(waiting)
        answered += reply.reports[1:]  # the first only announces a call
        if reply.lost:
            role, name, *_ = unpack(requests[len(answered)])
            error = reply.error(role, name).as_data()
            answered.append(pack({"error": error, "seconds": reply.seconds}))
    return answered


def _calls_in_turn(function: Function, body: bytes, tell: Callable[[Progress], None]) -> None:
    """The routine that makes a list of calls."""
    answer = b""
    worked = False
    for request in pickle.loads(body):
        _, _, _, size, _ = unpack(request)
        tell(Progress(answer, worked, str(size)))
        answer = calls.perform(function, request)
        worked = "result" in unpack(answer)
    tell(Progress(answer, worked))


class _Supervisor:
    """A newly started supervisor, and the pipe to it."""

    def __init__(self) -> None:
        self.sent: set[str] = set()  # the keys of the functions that it has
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


def ask(fit: str, parcel: Parcel, routine: Routine, body: bytes, timeout: float | None) -> Reply:
    """Have this thread's process do a routine. Each of its calls may take ``timeout`` seconds."""
    thread = threading.get_ident()
    supervisor = _SUPERVISORS.get((fit, thread)) or _start(fit, thread)
    try:
        sent = parcel._replace(pickled=None) if parcel.key in supervisor.sent else parcel
        supervisor.pipe.send((sent, routine, body, timeout or math.inf))
        supervisor.sent.add(parcel.key)
        return supervisor.pipe.recv()
    except BaseException as error:
        end(fit, thread)
        if isinstance(error, EOFError | OSError):
            raise AbcgError(
                "the process that watches the simulator was stopped from outside. Run the fit "
                "again; with a checkpoint, it goes on from here"
            ) from error
        raise


def _start(fit: str, thread: int) -> _Supervisor:
    """Start a thread's supervisor for a fit, and end the oldest of those that it has for others.

    A fit that is killed leaves its supervisors behind, on Dask workers that live on.
    """
    other_fits = [other for other, its_thread in list(_SUPERVISORS) if its_thread == thread]
    for other in other_fits[:-MOST_IDLE]:
        end(other, thread)
    supervisor = _Supervisor()
    _SUPERVISORS[fit, thread] = supervisor
    return supervisor


def end(fit: str, thread: int | None = None) -> None:
    """End a fit's processes: that of one thread, or all."""
    for owner in list(_SUPERVISORS):
        if owner[0] != fit or thread not in (None, owner[1]):
            continue
        if supervisor := _SUPERVISORS.pop(owner, None):  # another thread may have been first
            supervisor.process.terminate()
            with suppress(subprocess.TimeoutExpired):
                supervisor.process.wait(CLOSING)
