"""Run independent jobs here or on a Dask client, each with a generator of its own."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from tqdm.auto import tqdm

from abcg.errors import AbcgError
from abcg.graph import failures
from abcg.graph.streams import generator
from abcg.simulation.sending import require_sendable

T = TypeVar("T")

# job(rng, tick) calls tick(amount) as it gets on.
Job = Callable[[np.random.Generator, Callable[[int], object]], T]


def run_all(
    jobs: Sequence[Job[T]], seed: int, *, work: int, client: Any, progress: bool
) -> list[T]:
    """Job i uses stream (0, i) wherever it runs. Each ticks ``work`` in all."""
    shape = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=work * len(jobs), disable=not progress, leave=False, bar_format=shape) as bar:
        if client is None:
            return _gathered([_run(job, seed, i, bar.update) for i, job in enumerate(jobs)])
        from distributed import as_completed

        require_sendable(jobs[0])
        batch = uuid.uuid4().hex
        futures = [
            client.submit(_run, job, seed, index, key=f"abcg-{batch}-{index}")
            for index, job in enumerate(jobs)
        ]
        try:
            for future in as_completed(futures, loop=client.loop):
                future.result()  # fail with the first that fails
                bar.update(work)
            return _gathered([future.result() for future in futures])
        finally:
            client.cancel(futures)


def _run(
    job: Job[T], seed: int, index: int, tick: Callable[[int], object] = int
) -> tuple[T, failures.Record]:
    with failures.recording() as record:
        try:
            return job(generator(seed, 0, index), tick), record
        except AbcgError:
            record.require_most_to_work()  # the likelier cause
            raise


def _gathered(outcomes: Sequence[tuple[T, failures.Record]]) -> list[T]:
    """The results, with their failures added to the caller's record."""
    if (record := failures.current()) is not None:
        for _, own in outcomes:
            record.add(own)
    return [result for result, _ in outcomes]
