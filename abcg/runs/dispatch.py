"""Compute the missing runs of a list on a cluster, longest first, and see each of them to its end.

`simulation/dask_map.py` also hands work to Dask, but for one fit: it fetches results, and its first
error ends everything. Here a worker stores its own result, a failure is recorded while the other
runs go on, and the cluster is resized to the work that is left.
"""

import queue
import shutil
import tempfile
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from abcg.errors import AbcgError
from abcg.runs.cluster import Cluster, OpenCluster
from abcg.runs.connection import open_cluster
from abcg.runs.divisible import EVERY_WORKER, attempt_divided
from abcg.runs.failures import FailedRuns
from abcg.runs.isolation import attempt_apart, end_study_process
from abcg.runs.progress import BuildProgress
from abcg.runs.resume import BOOKKEEPING, RunSpec
from abcg.runs.run import Run
from abcg.runs.run_queue import RunQueue
from abcg.runs.signals import interruptible
from abcg.runs.worker import CannotWriteError, Report, died

POLL_SECONDS = 0.25  # between two looks at how many workers the cluster has
# Dask spends some milliseconds on a task, which is much beside a small fit. So quick replicates go
# to a worker in bundles of about this length. Each is still stored, and can fail, by itself.
BUNDLE_SECONDS = 2.0
# A worker sends its report as an event, along its own connection to the scheduler. A result would
# have to be fetched, and the fetch waits for ever on a worker that cannot be reached.
REPORT_TOPIC = "abcg-runs"

EndedRuns = Iterator[tuple[RunSpec, Report]]


class RunCounts(NamedTuple):
    """How many runs of a list were computed, and how many were already stored."""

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
    """Compute those of `runs` that are missing, stale or damaged under the folder `results`.

    A run that fails does not stop the others: the error comes at the end. `prepare` is called once
    before a cluster starts, to compile kernels that its workers would race for. Local workers are
    spawned, so a script needs a ``__main__`` guard.
    """
    waiting = RunQueue(runs, results, seed)
    if not waiting:
        return RunCounts(0, waiting.reused)
    _check_writable(Path(results))

    cluster = cluster or Cluster()
    dispatcher = _Dispatcher(waiting, cluster, Path(results).resolve())
    try:
        if _needs_no_cluster(waiting, cluster):
            dispatcher.run_in_turn()
        else:
            if prepare is not None:
                prepare()
            dispatcher.run_on_cluster()
    finally:
        shutil.rmtree(dispatcher.tries_folder, ignore_errors=True)
    if dispatcher.failures.count:
        raise AbcgError(dispatcher.failures.message(total=dispatcher.ended + waiting.reused))
    return RunCounts(dispatcher.ended, waiting.reused)


def _needs_no_cluster(waiting: RunQueue, cluster: Cluster) -> bool:
    """Whether a single local worker would do nothing but pass each run to its study's process.

    Starting Dask for that takes longer than a small fit does.
    """
    if cluster.kind != "local" or not waiting.has_only_studies:
        return False
    is_lone_run = len(waiting) == 1 and not waiting.divisible
    return is_lone_run or cluster.most_workers == 1


class _Dispatcher:
    """Empties one queue of runs, and keeps count of those that ended and of those that failed."""

    def __init__(self, waiting: RunQueue, cluster: Cluster, results: Path) -> None:
        self.waiting = waiting
        self.cluster = cluster
        self.results = results
        self.tries_folder = results / BOOKKEEPING / "tries" / uuid.uuid4().hex
        self.most_tries = cluster.retries + 1
        self.failures = FailedRuns()
        self.ended = 0
        self._seconds_spent: dict[str, float] = defaultdict(float)  # on the workers, by study
        self._runs_timed: Counter[str] = Counter()

    def run_in_turn(self) -> None:
        """Compute the runs of studies one after another, each in its study's process."""

        def attempts() -> EndedRuns:
            while self.waiting:
                spec = self.waiting.pop()
                report = attempt_apart(vars(spec), str(self.tries_folder), self.most_tries)
                yield spec, report | {"worker": "of this build"}

        with interruptible():
            try:
                self._record_with_progress(attempts())
            finally:
                end_study_process()

    def run_on_cluster(self) -> None:
        """Compute the runs on Dask's workers, one on each.

        If there are fewer divisible runs than workers, they come last, and each has all workers.
        """
        waiting = self.waiting
        should_divide = waiting.divisible < self.cluster.most_workers
        work = EVERY_WORKER if waiting.divisible and should_divide else len(waiting)
        with open_cluster(self.cluster, self.results, work=work) as opened:
            if self.cluster.kind == "scheduler":  # only now is the number of its workers known
                should_divide = waiting.divisible < max(2, sum(opened.client.nthreads().values()))
            divided = waiting.take_divisible() if should_divide else []
            self._record_with_progress(self._feed_workers(opened))
            studies = [list(group) for _, group in groupby(divided, attrgetter("study"))]
            if studies:
                self._run_divided(studies.pop(0), opened)
        # A divided run sends the study's code to the workers, so the next study gets new ones.
        for study in studies:
            with open_cluster(self.cluster, self.results, work=EVERY_WORKER) as opened:
                self._run_divided(study, opened)

    def _feed_workers(self, opened: OpenCluster) -> EndedRuns:
        """Submit the waiting runs, and yield each with its report as it ends.

        A run is submitted only when a worker is free for it. Dask would otherwise queue a long run
        behind another, and blame a worker's death on runs that were merely waiting there.
        """
        task = _worker_task(str(self.tries_folder), self.most_tries)
        reports: dict[str, list[Report]] = {}  # by the key of the task
        opened.client.subscribe_topic(REPORT_TOPIC, lambda event: reports.update(event[1]))
        running: dict[Any, tuple[list[RunSpec], float]] = {}  # a bundle and its start, by future
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        slots = 0
        next_poll = 0.0
        while self.waiting or running:
            if time.monotonic() >= next_poll:
                slots = opened.slots(work=len(self.waiting) + len(running))
                next_poll = time.monotonic() + POLL_SECONDS
            while self.waiting and len(running) < slots:
                bundle = self.waiting.pop_bundle(self._bundle_size(slots))
                fields = tuple(map(vars, bundle))
                # As an argument, the bundle would be searched for futures, value by value.
                call = partial(task, fields)
                future = opened.client.submit(call, key=f"run-{uuid.uuid4().hex}")
                running[future] = (bundle, time.monotonic())
                future.add_done_callback(finished.put)
            try:
                future = finished.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            bundle, started_at = running.pop(future)
            self._seconds_spent[bundle[0].study] += time.monotonic() - started_at
            self._runs_timed[bundle[0].study] += len(bundle)
            of_bundle = reports.pop(future.key, None)
            of_bundle = of_bundle or [_report_from_dask(future, self.cluster)] * len(bundle)
            yield from zip(bundle, of_bundle, strict=True)
            future.release()

    def _bundle_size(self, slots: int) -> int:
        """Return how many of the next study's runs one worker should get, by the pace so far.

        A bundle is no larger than the runs that showed that pace. Bundles shrink toward the end, so
        that all the workers' `slots` empty together.
        """
        study = self.waiting.next_study
        timed = self._runs_timed[study]
        if not timed:
            return 1
        in_the_time = int(BUNDLE_SECONDS * timed / self._seconds_spent[study])
        return max(1, min(in_the_time, timed, len(self.waiting) // (2 * slots)))

    def _run_divided(self, study: list[RunSpec], opened: OpenCluster) -> None:
        """Give all the workers to each of a study's runs in turn."""
        try:
            for spec in study:
                self._record(spec, attempt_divided(spec, opened, self.tries_folder))
        finally:
            end_study_process()

    def _record_with_progress(self, ended_runs: EndedRuns) -> None:
        """Record each run as it ends, and show how many are left."""
        with BuildProgress(self.waiting.total) as progress:
            for spec, report in ended_runs:
                self._record(spec, report)
                progress.advance(self.waiting.total, is_replicate=not spec.outputs)

    def _record(self, spec: RunSpec, report: Report) -> None:
        """Count a run that has ended. Raises if its report shows that no other run can succeed."""
        self.ended += 1
        match report["status"]:
            case "failed":
                self.failures.add(spec, report["error"], report.get("traceback", ""))
            case "unwritable":
                raise CannotWriteError(report["error"])
            case "refused":
                raise AbcgError(
                    f"worker {report['worker']} is refused, because it runs another version of the "
                    f"code: {report['error']}. Restart it with the same code as here, then run "
                    "again."
                )


def _worker_task(tries_folder: str, most_tries: int) -> Callable[[Iterable[dict[str, Any]]], None]:
    """Return the function that a worker calls with a bundle: the fields of each `RunSpec` in it.

    It is nested so that it travels by value. The scheduler then needs no abcg, and a worker that
    lacks abcg can still say who it is.
    """

    def run(bundle: Iterable[dict[str, Any]]) -> None:
        from distributed import get_worker

        worker = get_worker()
        reports = []
        for fields in bundle:
            try:
                from abcg.runs.isolation import attempt_apart

                report = attempt_apart(fields, tries_folder, most_tries)
            except (ImportError, TypeError) as error:
                report = {"status": "refused", "error": f"it lacks this version of abcg ({error})"}
            report["worker"] = f"{worker.name} ({worker.address})"
            # A message may hold a file name that is not UTF-8, which Dask could not send.
            reports.append(
                {k: text.encode(errors="replace").decode() for k, text in report.items()}
            )
        worker.log_event(REPORT_TOPIC, {worker.get_current_task(): reports})

    return run


def _report_from_dask(future: Any, cluster: Cluster) -> Report:
    """Say what became of a run that Dask has ended, though no worker reported on it."""
    from distributed import KilledWorker

    if future.status != "error":
        raise cluster.lost()
    error = future.exception()
    if isinstance(error, KilledWorker):
        return died(error.allowed_failures + 1)
    return {"status": "failed", "error": f"{type(error).__name__}: {error}"}


def _check_writable(results: Path) -> None:
    """Write one byte under `results`, so that a full or read-only disk shows before any run."""
    try:
        (results / BOOKKEEPING).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=results, buffering=0) as file:
            file.write(b"\0")
    except OSError as error:
        raise CannotWriteError.because(error, results) from error
