"""Run independent jobs here or on a Dask client, each with a generator of its own."""

import math
import pickle
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from tqdm.auto import tqdm

from abcg.errors import AbcgError
from abcg.graph.failures import FailureRecord
from abcg.graph.streams import generator
from abcg.simulation.dask_map import Submission, map_on_dask
from abcg.simulation.executor import Executor
from abcg.simulation.sending import pickled

T = TypeVar("T")
BAR = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"

# Is told how many more units of work, such as iterations, have been done.
ProgressCallback = Callable[[int], object]
Job = Callable[[np.random.Generator, ProgressCallback], T]


def run_all(
    jobs: Sequence[Job[T]], seed: int, executor: Executor, *, work: int, client: Any, progress: bool
) -> list[T]:
    """Job i uses stream (0, i) wherever it runs. Each ticks ``work`` in all.

    They get equal shares of the budget. With no ``client``, they run here in turn.
    """
    left = executor.ledger.left
    share = left // len(jobs) if left < math.inf else math.inf
    tasks = [(job, executor, seed, index, share) for index, job in enumerate(jobs)]
    with tqdm(total=work * len(jobs), disable=not progress, leave=False, bar_format=BAR) as bar:
        if client is None:
            outcomes = [_run(*task, bar.update) for task in tasks]
        else:
            sent = (Submission(index, (pickled(task),)) for index, task in enumerate(tasks))
            finished = {}
            for index, (outcome, spent) in map_on_dask(client, _away, sent):
                finished[index] = outcome
                executor.ledger.enter(spent)
                bar.update(work)
            outcomes = [finished[index] for index in range(len(jobs))]
    for _, record in outcomes:
        executor.record.add(record)
    return [result for result, _ in outcomes]


def _away(task: bytes) -> tuple[tuple[Any, FailureRecord], int]:
    """The job's simulator was pickled with the executor, so they arrive still joined."""
    job, executor, seed, index, share = pickle.loads(task)
    with executor:
        return _run(job, executor, seed, index, share, int), executor.ledger.total


def _run(
    job: Job[T],
    executor: Executor,
    seed: int,
    index: int,
    share: float,
    on_progress: Callable[[int], Any],
) -> tuple[T, FailureRecord]:
    with executor.part(f"chain{index}", share), executor.recording() as record:
        try:
            return job(generator(seed, 0, index), on_progress), record
        except AbcgError:
            record.require_most_to_work()  # the likelier cause
            raise
