"""Hand a list of runs to a cluster, longest first, and see every one of them to its end."""

import heapq
import queue
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable
from itertools import groupby
from operator import attrgetter, length_hint
from pathlib import Path
from typing import Any, NamedTuple

from abcg.errors import AbcgError
from abcg.runs.cluster import Cluster, OpenCluster
from abcg.runs.connection import open_cluster
from abcg.runs.divisible import EVERY_WORKER, attempt_divided
from abcg.runs.failures import FailedRuns
from abcg.runs.isolation import end_study_process
from abcg.runs.resume import BOOKKEEPING, RunSpec, specs
from abcg.runs.run import Run
from abcg.runs.worker import CannotWriteError, died

# How far ahead the list is read. It bounds the client's memory, and the search for the longest.
LOOK_AHEAD = 2048
POLL_SECONDS = 0.25
# A worker sends its report as an event, along its own connection to the scheduler. A result would
# have to be fetched, and the fetch waits for ever on a worker that cannot be reached.
TOPIC = "abcg-runs"

Submitted = Callable[[dict[str, Any]], None]


class RunCounts(NamedTuple):
    computed: int
    reused: int


def execute(
    runs: Iterable[Run],
    results: Path | str,
    *,
    seed: int,
    cluster: Cluster | None = None,
    prepare: Callable[[], object] | None = None,
) -> RunCounts:
    """Compute those of `runs` that are missing, stale or damaged under `results`.

    `prepare` is called once before any worker starts, to compile kernels. With nothing to do it is
    not called, and no cluster starts. A run that fails does not stop the others: the error comes
    at the end. If there are fewer divisible runs than workers, they come last, and each in turn has
    all the workers. Local workers are spawned, so a script needs a ``__main__`` guard.
    """
    waiting = RunQueue(runs, results, seed)
    if not waiting:
        return RunCounts(0, waiting.reused)
    _check_writable(Path(results))
    if prepare is not None:
        prepare()

    cluster = cluster or Cluster()
    failures = FailedRuns()
    tries = Path(results, BOOKKEEPING, "tries", uuid.uuid4().hex).resolve()
    try:
        few = waiting.divisible < cluster.most_workers
        work = EVERY_WORKER if waiting.divisible and few else len(waiting)
        with open_cluster(cluster, Path(results).resolve(), work=work) as opened:
            if cluster.kind == "scheduler":
                few = waiting.divisible < max(2, sum(opened.client.nthreads().values()))
            divided = waiting.take_divisible() if few else []
            ended = _submit_all(waiting, opened, _task(str(tries), cluster.retries + 1), failures)
            by_study = [list(group) for _, group in groupby(divided, attrgetter("study"))]
            if by_study:
                _lead(by_study.pop(0), opened, tries, failures)
        # A divided run sends the study's code to the workers, so the next study gets new ones.
        for group in by_study:
            with open_cluster(cluster, Path(results).resolve(), work=EVERY_WORKER) as opened:
                _lead(group, opened, tries, failures)
        ended += len(divided)
    finally:
        shutil.rmtree(tries, ignore_errors=True)
    if failures.count:
        raise AbcgError(failures.message(total=ended + waiting.reused))
    return RunCounts(ended, waiting.reused)


class RunQueue:
    """The next runs to compute, read lazily from the list and handed out longest first."""

    def __init__(self, runs: Iterable[Run], results: Path | str, seed: int) -> None:
        self.reused = 0
        self._listed = length_hint(runs)
        self._read = self._taken = 0
        self._unread = specs(runs, results, seed)
        self._heap: list[tuple[float, int, bool, RunSpec]] = []
        self._refill()

    def __len__(self) -> int:
        return len(self._heap)

    @property
    def total(self) -> int:
        """The number of runs to compute, as far as it is known yet."""
        return max(self._listed, self._read) - self.reused - self._taken

    @property
    def divisible(self) -> int:
        return sum(divisible for *_, divisible, _ in self._heap)

    def take_divisible(self) -> list[RunSpec]:
        entries = sorted(self._heap)  # a sorted list is a heap too
        self._heap = [entry for entry in entries if not entry[2]]
        self._taken += len(entries) - len(self._heap)
        self._refill()
        return [spec for *_, divisible, spec in entries if divisible]

    def pop(self) -> RunSpec:
        spec = heapq.heappop(self._heap)[-1]
        self._refill()
        return spec

    def _refill(self) -> None:
        for run, spec in self._unread:
            self._read += 1
            if spec.is_done():
                self.reused += 1
                continue
            heapq.heappush(self._heap, (-run.cost, self._read, run.divisible, spec))
            if len(self._heap) >= LOOK_AHEAD:
                return


def _submit_all(
    waiting: RunQueue, opened: OpenCluster, task: Submitted, failures: FailedRuns
) -> int:
    """Keep the workers fed until no run is waiting, and return the number of runs that ended.

    A run is submitted only when a worker is free for it. Dask would otherwise queue a long run
    behind another, and blame a worker's death on runs that were merely waiting there.
    """
    from tqdm import tqdm

    reports: dict[str, dict[str, str]] = {}
    opened.client.subscribe_topic(TOPIC, lambda event: reports.update(event[1]))
    running: dict[Any, RunSpec] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    ended, slots, next_poll = 0, 0, 0.0
    terminal = sys.stderr if sys.stderr.isatty() else sys.stdout
    with tqdm(
        total=waiting.total, desc="runs", unit="run", disable=None, smoothing=0, file=terminal
    ) as bar:
        while waiting or running:
            if time.monotonic() >= next_poll:
                slots = opened.slots(work=len(waiting) + len(running))
                next_poll = time.monotonic() + POLL_SECONDS
            while waiting and len(running) < slots:
                spec = waiting.pop()
                future = opened.client.submit(task, vars(spec), key=f"run-{uuid.uuid4().hex}")
                running[future] = spec
                future.add_done_callback(finished.put)
            try:
                future = finished.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            outcome = reports.pop(future.key, None) or _without_report(future, opened.cluster)
            _handle_report(running.pop(future), outcome, failures)
            future.release()
            ended += 1
            bar.total = waiting.total
            bar.update()
    return ended


def _lead(divided: list[RunSpec], opened: OpenCluster, tries: Path, failures: FailedRuns) -> None:
    """Give all the workers to each of a study's runs in turn."""
    try:
        for spec in divided:
            _handle_report(spec, attempt_divided(spec, opened, tries), failures)
    finally:
        end_study_process()


def _task(tries: str, most: int) -> Submitted:
    # A nested function travels by value. So the scheduler needs no abcg, and a worker that lacks
    # it can still say who it is.
    def run(fields: dict[str, Any]) -> None:
        from distributed import get_worker

        try:
            from abcg.runs.isolation import attempt_apart

            outcome = attempt_apart(fields, tries, most)
        except (ImportError, TypeError) as error:
            outcome = {"status": "refused", "error": f"it lacks this version of abcg ({error})"}
        worker = get_worker()
        outcome["worker"] = f"{worker.name} ({worker.address})"
        # A message may hold a file name that is not UTF-8, which Dask could not send.
        report = {key: text.encode(errors="replace").decode() for key, text in outcome.items()}
        worker.log_event(TOPIC, {worker.get_current_task(): report})

    return run


def _without_report(future: Any, cluster: Cluster) -> dict[str, str]:
    """What became of a run that Dask has ended, though no worker reported on it."""
    from distributed import KilledWorker

    if future.status != "error":
        raise cluster.lost()
    if isinstance(error := future.exception(), KilledWorker):
        return died(error.allowed_failures + 1)
    return {"status": "failed", "error": f"{type(error).__name__}: {error}"}


def _handle_report(spec: RunSpec, outcome: dict[str, str], failures: FailedRuns) -> None:
    match outcome["status"]:
        case "failed":
            failures.add(spec, outcome["error"], outcome.get("traceback", ""))
        case "unwritable":
            raise CannotWriteError(outcome["error"])
        case "refused":
            raise AbcgError(
                f"worker {outcome['worker']} is refused, because it runs another version of the "
                f"code: {outcome['error']}. Restart it with the same code as here, then run again."
            )


def _check_writable(results: Path) -> None:
    try:
        (results / BOOKKEEPING).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=results, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise CannotWriteError.because(error, results) from error
