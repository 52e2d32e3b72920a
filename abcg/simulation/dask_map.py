"""The one map by which a fit hands work to Dask: its calls, its chains and its actors' messages."""

import math
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

LOOK_AGAIN = 1.0  # seconds between two looks at which workers the cluster has


class Submission(NamedTuple):
    """The arguments of one task. The ``label`` stays here, and comes back with its result."""

    label: Any
    arguments: tuple[Any, ...]
    worker: str | None = None  # the address of the worker that should do it
    stealable: bool = True  # if not, no other may


class WorkerGone:
    """The result of a task that only one worker could do, which has left the cluster."""


def map_on_dask(
    client: Any, function: Callable[..., Any], tasks: Iterable[Submission], *, paced: bool = False
) -> Iterator[tuple[Any, Any]]:
    """Run tasks on Dask, and yield each one's label and result. The first error ends them all.

    Tasks are submitted whether or not there are workers, since an adaptive cluster grows only when
    some wait. If ``paced``, only those that can start soon are, so none queues behind a slow one.
    """
    tasks = iter(tasks)
    finished = queue.SimpleQueue[Any]()
    running: dict[Any, Submission] = {}
    most_running = 0
    counted_at = -math.inf  # when the threads were last counted
    try:
        while True:
            if paced and time.monotonic() - counted_at > LOOK_AGAIN:
                most_running = _enough_to_keep_busy(client)
                counted_at = time.monotonic()
            room = max(0, most_running - len(running)) if paced else None
            for task in islice(tasks, room):
                future = _submit(client, function, task)
                running[future] = task
                future.add_done_callback(finished.put)
            if not running:
                return
            try:
                done = [finished.get(timeout=LOOK_AGAIN)]
            except queue.Empty:
                for future in _stranded(client, running):
                    future.cancel()
                    yield running.pop(future).label, WorkerGone()
                continue
            done += [finished.get() for _ in range(finished.qsize())]
            done = [future for future in done if future in running]
            for future, result in zip(done, client.gather(done), strict=True):
                yield running.pop(future).label, result
    finally:
        if running:
            with suppress(Exception):  # the cluster may be gone
                client.cancel(list(running))


def _enough_to_keep_busy(client: Any) -> int:
    """A task for each thread, and a few more so that none waits for its next to arrive."""
    threads = max(1, sum(client.nthreads().values()))
    return threads + 1 + threads // 8


def _submit(client: Any, function: Callable[..., Any], task: Submission) -> Any:
    placing = {"workers": task.worker, "allow_other_workers": task.stealable} if task.worker else {}
    return client.submit(function, *task.arguments, key=f"abcg-{uuid.uuid4().hex}", **placing)


def _stranded(client: Any, running: dict[Any, Submission]) -> list[Any]:
    """The futures that wait for a worker which has left. Dask would keep them for ever."""
    bound = {future: task.worker for future, task in running.items() if not task.stealable}
    present = client.nthreads() if bound else {}
    return [future for future, worker in bound.items() if worker not in present]
