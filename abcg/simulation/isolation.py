"""Make calls in a process of their own, where a hang or a crash costs only that call.

Each thread of a fit has its own process: see ``keeper.py``. It is started afresh and not forked,
since this process may hold JAX or Dask.
"""

import os
import subprocess
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Pipe

from abcg.errors import AbcgError

POSSIBLE = hasattr(os, "fork")
MOST_IDLE = 3  # for other fits, on one thread
_START = (
    "import sys; sys.path[:] = sys.argv[3:]; from abcg.simulation.keeper import main; "
    "main(*map(int, sys.argv[1:3]))"
)


class _Keeper:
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

    def close(self) -> None:
        self.process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(30)


_KEEPERS: dict[tuple[str, int], _Keeper] = {}  # by fit and thread


def perform(fit: str, key: str, function: bytes, request: bytes, timeout: float) -> bytes:
    """The answer to a request. ``function`` is pickled, and ``key`` names it within the ``fit``."""
    owner = (fit, threading.get_ident())
    if (keeper := _KEEPERS.get(owner)) is None:
        for old in [other for other in list(_KEEPERS) if other[1] == owner[1]][:-MOST_IDLE]:
            _discard(old)  # that of a fit that was killed, on a worker that lives on
        keeper = _KEEPERS[owner] = _Keeper()
    try:
        keeper.pipe.send((key, None if key in keeper.sent else function, request, timeout))
        keeper.sent.add(key)
        return keeper.pipe.recv_bytes()
    except BaseException as error:
        _discard(owner)
        if isinstance(error, EOFError | OSError):
            raise AbcgError(
                "the process that watches the simulator was stopped from outside. Run the fit "
                "again; with a checkpoint, it goes on from here"
            ) from error
        raise


def close(fit: str) -> None:
    """End a fit's processes here, with any call that is under way."""
    for owner in list(_KEEPERS):
        if owner[0] == fit:
            _discard(owner)


def _discard(owner: tuple[str, int]) -> None:
    if keeper := _KEEPERS.pop(owner, None):
        keeper.close()
