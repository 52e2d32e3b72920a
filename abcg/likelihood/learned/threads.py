"""Independent pieces of work on the machine's cores. The results do not depend on their number."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from threading import current_thread
from typing import TypeVar

T = TypeVar("T")
MOST_THREADS, NAME = 4, "abcg-likelihood"


def side_by_side(tasks: Sequence[Callable[[], T]]) -> list[T]:
    pool = _pool(os.getpid())
    if pool is None or len(tasks) < 2 or current_thread().name.startswith(NAME):
        return [task() for task in tasks]
    # The context holds NumPy's settings for floating-point errors.
    futures = [pool.submit(copy_context().run, task) for task in tasks]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


@cache
def _pool(process: int) -> ThreadPoolExecutor | None:
    """One for each process, since a fork has no threads. Schedulers set OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    count = min(cores or 1, MOST_THREADS, int(allowed) if allowed.isdecimal() else MOST_THREADS)
    return ThreadPoolExecutor(count, NAME) if count > 1 else None
