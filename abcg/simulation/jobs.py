"""Run independent jobs here or on a Dask client, each with a generator of its own."""

import math
import uuid
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from tqdm.auto import tqdm

from abcg.errors import AbcgError
from abcg.graph import failures
from abcg.graph.streams import generator
from abcg.simulation import spending
from abcg.simulation.sending import require_sendable

T = TypeVar("T")

# job(rng, tick) calls tick(amount) as it gets on.
Job = Callable[[np.random.Generator, Callable[[int], object]], T]


def run_all(
    jobs: Sequence[Job[T]], seed: int, *, work: int, client: Any, progress: bool
) -> list[T]:
    """Job i uses stream (0, i) wherever it runs. Each ticks ``work`` in all.

    They get equal shares of the budget. If single calls go to the workers, the jobs stay here.
    """
    account = spending.current()
    share = account.left // len(jobs) if account.left < math.inf else math.inf
    shape = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=work * len(jobs), disable=not progress, leave=False, bar_format=shape) as bar:
        if client is None or account.terms.singly:
            outcomes = []
            for index, job in enumerate(jobs):
                with account.part(f"chain{index}", share):
                    outcomes.append(_run(job, seed, index, bar.update))
            return _gathered(outcomes)
        from distributed import as_completed

        require_sendable(jobs[0])
        batch = uuid.uuid4().hex
        futures = [
            client.submit(
                _away, job, seed, index, account.terms, share, key=f"abcg-{batch}-{index}"
            )
            for index, job in enumerate(jobs)
        ]
        try:
            for future in as_completed(futures, loop=client.loop):
                future.result()  # fail with the first that fails
                bar.update(work)
            returned = [future.result() for future in futures]
            account.spent += sum(spent for _, spent in returned)
            return _gathered([outcome for outcome, _ in returned])
        finally:
            client.cancel(futures)


def _away(
    job: Job[T], seed: int, index: int, terms: spending.Terms, share: float
) -> tuple[tuple[T, failures.Record], int]:
    with spending.account() as account:
        account.agree(terms, share, f"chain{index}")
        return _run(job, seed, index), account.spent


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
