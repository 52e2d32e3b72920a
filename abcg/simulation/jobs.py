"""Run independent jobs here or on a Dask client, each with a generator of its own."""

import math
import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from tqdm.auto import tqdm

from abcg.errors import AbcgError
from abcg.graph.failures import FailureRecord
from abcg.graph.streams import generator
from abcg.simulation.dask_map import Submission, map_on_dask
from abcg.simulation.executor import Executor
from abcg.simulation.sending import pickled

T = TypeVar("T")
BAR = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"  # the format of a progress bar

# Is told how many more units of work, such as iterations, have been done.
ProgressCallback = Callable[[int], object]
Job = Callable[[np.random.Generator, ProgressCallback], T]


def run_all(
    jobs: Sequence[Job[T]],
    seed: int,
    executor: Executor,
    *,
    work: int,
    client: Any,
    progress: bool,
    may_end_early: bool = False,
) -> list[T]:
    """Run jobs such as chains, and return their results in order.

    Job i uses the stream (0, i) of the seed wherever it runs, and all get equal shares of the
    budget. With no ``client``, they run here in turn. Each reports ``work`` units of progress,
    from whose pace the fit's time is forecast, unless the jobs ``may_end_early``.
    """
    left = executor.ledger.left
    share = left // len(jobs) if left < math.inf else math.inf
    placed = [_PlacedJob(job, executor, seed, index, share) for index, job in enumerate(jobs)]
    stage = executor.forecast.begin("sampling", None if may_end_early else work * len(jobs))
    with tqdm(total=work * len(jobs), disable=not progress, leave=False, bar_format=BAR) as bar:

        def on_progress(units: int) -> None:
            stage.advance(units)
            bar.update(units)

        if client is None:
            outcomes = [job.run(on_progress) for job in placed]
        else:
            sent = (Submission(job.number, (pickled(job),)) for job in placed)
            finished = {}
            for index, (outcome, spent) in map_on_dask(client, _on_worker, sent):
                finished[index] = outcome
                executor.ledger.enter(spent)
                on_progress(work)
            outcomes = [finished[index] for index in range(len(jobs))]
    for _, record in outcomes:
        executor.record.add(record)
    return [result for result, _ in outcomes]


class _PlacedJob(NamedTuple):
    """A job with its place in the fit. Pickled as one, its simulator keeps the same executor."""

    job: Job[Any]
    executor: Executor
    seed: int
    number: int
    share: float  # of the budget

    def run(self, on_progress: ProgressCallback) -> tuple[Any, FailureRecord]:
        """The job's result, and the record of its failures."""
        executor = self.executor
        with executor.part(f"chain{self.number}", self.share), executor.recording() as record:
            try:
                return self.job(generator(self.seed, 0, self.number), on_progress), record
            except AbcgError:
                record.require_most_to_work()  # the likelier cause
                raise


def _on_worker(sent: bytes) -> tuple[tuple[Any, FailureRecord], int]:
    """Run a pickled job. Returns its outcome, and the groups that it simulated."""
    job: _PlacedJob = pickle.loads(sent)
    with job.executor:
        return job.run(on_progress=lambda units: None), job.executor.ledger.total
