"""Independent pieces of work on the machine's cores. The results do not depend on their number."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import TypeVar

T = TypeVar("T")
MOST_THREADS = 4  # with the caller's; few steps of a fit have more pieces


def side_by_side(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """Return the result of each task. They start in order, so the longest should come first.

    The caller works through them too, and waits only for a thread that has begun one. So a task
    may call this in turn, and busy threads delay nothing.
    """
    pool, helpers = _helpers(os.getpid())
    if pool is None or len(tasks) < 2:
        return [task() for task in tasks]
    waiting = deque(enumerate(tasks))
    results: dict[int, T] = {}

    def work() -> None:
        try:
            while True:
                try:
                    index, task = waiting.popleft()
                except IndexError:
                    return
                results[index] = task()
        finally:
            waiting.clear()  # after an error or an interrupt, nothing more is begun

    # The context holds NumPy's settings for floating-point errors.
    futures = [pool.submit(copy_context().run, work) for _ in range(min(helpers, len(tasks) - 1))]
    work()
    for future in futures:
        if not future.cancel():
            future.result()
    return [results[index] for index in range(len(tasks))]


@cache
def _helpers(process: int) -> tuple[ThreadPoolExecutor | None, int]:
    """Return a pool and its size. Each process has one, since a fork has no threads."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allowed = os.environ.get("OMP_NUM_THREADS", "")  # which schedulers set
    count = min(cores or 1, MOST_THREADS, int(allowed) if allowed.isdecimal() else MOST_THREADS) - 1
    return (ThreadPoolExecutor(count, "abcg-likelihood") if count > 0 else None), count
