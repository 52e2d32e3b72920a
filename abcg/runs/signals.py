"""Let Ctrl-C stop the client in good order, and let the client stop everything else."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

SHELLS = ("sh", "bash")
CALLER_POLL_SECONDS = 0.5  # between two looks at whether the caller is alive
# The signals that ask a process to stop.
STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def stop_with_caller() -> None:
    """Have this process stop, as on SIGTERM, once the program that started it is gone.

    A job of a workflow that was killed would otherwise go on, beside the one that replaces it.
    In a fork of `preloading`, the caller is the fork's supervisor, which watches the build itself.
    """
    import psutil

    ancestors = psutil.Process().parents()
    caller = next((process for process in ancestors if process.name() not in SHELLS), None)

    def watch(caller: psutil.Process) -> None:
        with suppress(psutil.NoSuchProcess):
            while caller.is_running() and caller.status() != psutil.STATUS_ZOMBIE:
                time.sleep(CALLER_POLL_SECONDS)
        os.kill(os.getpid(), signal.SIGTERM)

    if caller is not None:
        threading.Thread(target=watch, args=(caller,), daemon=True).start()


def interruptible() -> AbstractContextManager[None]:
    """Treat SIGTERM and a closed terminal like Ctrl-C, so that clean-up code runs."""
    return _handled_by(signal.default_int_handler)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off an interrupt until the block ends: half a cluster cannot be closed.

    Threads and processes started in the block inherit a blocked SIGINT. A terminal sends Ctrl-C to
    every process of the job, and each worker would otherwise die with a traceback and be restarted.
    """
    received = []
    with _handled_by(lambda number, frame: received.append(number)), _sigint_blocked():
        yield
    if received:
        raise KeyboardInterrupt


@contextmanager
def _handled_by(handler: Callable[[int, Any], Any]) -> Iterator[None]:
    """Give the signals that stop a process to `handler` during the block, in the main thread."""
    previous = {}
    if threading.current_thread() is threading.main_thread():
        # A signal that is ignored, as under nohup, stays ignored.
        heeded = [stop for stop in STOPS if signal.getsignal(stop) not in (signal.SIG_IGN, None)]
        previous = {stop: signal.signal(stop, handler) for stop in heeded}
    try:
        yield
    finally:
        for stop, old in previous.items():
            signal.signal(stop, old)


@contextmanager
def _sigint_blocked() -> Iterator[None]:
    """Block SIGINT in this thread during the block, and in whatever it starts meanwhile."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its first start would unblock the signal again
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
