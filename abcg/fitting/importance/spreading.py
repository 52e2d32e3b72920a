"""The filters of a round as jobs, which a checkpoint stores and Dask spreads over its workers.

A job is some draws of the parameters. Its size depends only on its work, and its generator only on
its number, so the estimates are the same bits wherever they are made.
"""

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.failures import FailureRecord
from abcg.graph.streams import generator
from abcg.graph.values import Array, Values
from abcg.likelihood.filtered.bound import BoundFilter
from abcg.likelihood.filtered.running import CHUNKING
from abcg.simulation.allocator import keep_freed_memory
from abcg.simulation.dask_map import Submission, map_on_dask
from abcg.simulation.executor import Executor, ShardExecutor, executor_of
from abcg.simulation.sending import pickled
from abcg.tracing.rows import some_rows

JOB_WORK = 4e6  # about a sixth of a second, which dwarfs what Dask and a checkpoint take
RECORDED_EVERY = 7  # so many draws get one plain simulation; it is prime to a set of candidates


class Filtering(NamedTuple):
    """How one node's likelihood is estimated: by so many ``particles``, or by pools of paths."""

    bound: BoundFilter
    particles: Array  # (groups,)
    paths: int = 0  # in each pool, if pools serve in place of filters

    @property
    def work(self) -> float:
        """The work of the estimates at one draw."""
        bound = self.bound
        return float(self.paths * bound.pooled_work if self.paths else self.particles @ bound.work)

    @property
    def simulations(self) -> int:
        """The most that those take of a budget."""
        groups = len(self.particles)
        return groups + (self.paths * len(self.bound.pools) or int(self.particles.sum()))

    @property
    def draws_in_a_job(self) -> int:
        """Enough for the work of a job, and to fill the calls of groups of every kind."""
        for_the_work = math.ceil(JOB_WORK / self.work)
        if self.paths:
            return for_the_work
        kinds = len(set(zip(self.bound.lengths.tolist(), self.particles.tolist(), strict=True)))
        return max(for_the_work, int(kinds * CHUNKING.particles / self.particles.sum()))


class _Job(NamedTuple):
    """The estimates at some draws."""

    filtering: Filtering
    parameters: Values
    draws: int
    path: Sequence[int]  # the seed, and the job's stream under it

    @property
    def inputs(self) -> list[Any]:
        """All that its result depends on, beside its generator and the model."""
        bound, particles, paths = self.filtering
        return ["filter", bound.node.name, particles, paths, self.parameters]

    def run(self) -> Array:
        """Make the estimates: (draws, groups)."""
        bound, particles, paths = self.filtering
        simulator = bound.simulator
        values = simulator.known | self.parameters
        rng = generator(*self.path)
        if paths:
            estimates = bound.estimate_pooled(rng, values, paths)
        else:
            estimates = bound.estimate(rng, values, particles)
        self._record_failures(rng, values, is_any_lost=bool(np.isneginf(estimates).any()))
        return estimates

    def _record_failures(self, rng: np.random.Generator, values: Values, is_any_lost: bool) -> None:
        """Make plain simulations, which show where the functions fail, as in any other fit.

        A particle that fails only loses its weight. Unless some filter lost all, a few suffice.
        """
        bound = self.filtering.bound
        stride = 1 if is_any_lost else RECORDED_EVERY
        count = math.ceil(self.draws / stride)
        bound.simulator.draw(bound.node, rng, count, some_rows(values, slice(None, None, stride)))
        failures = executor_of(bound.simulator).record.of[f"'{bound.node.name}'"]
        failures.tried += (self.draws - count) * len(bound.lengths)  # their filters worked

    def for_a_worker(self, executor: Executor) -> bytes:
        """The job, pickled with an executor that only counts and records."""
        bound = copy(self.filtering.bound)
        bound.simulator = copy(bound.simulator)
        bound.simulator.executor = ShardExecutor(executor.pool)
        bound.simulator.traced_densities = {}
        return pickled(self._replace(filtering=self.filtering._replace(bound=bound)))


class _Report(NamedTuple):
    """What a worker sends back."""

    estimates: Array
    simulations: int
    failures: FailureRecord


class Spreader:
    """Makes a fit's estimates, and counts their ``work``. ``on_progress`` is told of each job's."""

    def __init__(self, on_progress: Callable[[float], object]) -> None:
        self.on_progress = on_progress
        self.work = 0.0

    def estimate(self, rng: np.random.Generator, filtering: Filtering, values: Values) -> Array:
        """Estimate each group's log likelihood at each draw among the values: (draws, groups)."""
        simulator = filtering.bound.simulator
        executor = executor_of(simulator)
        parameters = {name: x for name, x in values.items() if name not in simulator.known}
        draws = max(map(len, parameters.values()))
        executor.ledger.require(draws * filtering.simulations)
        seed = int(rng.integers(2**63))
        parts = np.array_split(np.arange(draws), max(1, draws // filtering.draws_in_a_job))
        jobs = [
            _Job(filtering, some_rows(parameters, part), len(part), (seed, number))
            for number, part in enumerate(parts)
        ]
        estimates = []
        for job, work in zip(jobs, _works(executor, jobs), strict=True):
            if executor.journal is None:
                estimates.append(work())
            else:
                estimates.append(executor.step(generator(*job.path), job.inputs, work))
            self.work += job.draws * filtering.work
            self.on_progress(job.draws * filtering.work)
        return np.concatenate(estimates)


def _works(executor: Executor, jobs: Sequence[_Job]) -> Iterator[Callable[[], Array]]:
    """For each job in turn, a function that returns its estimates and accounts for them."""
    client = executor.pool.client
    if client is None:
        yield from (job.run for job in jobs)
        return
    is_stored = [executor.has_step(generator(*job.path), job.inputs) for job in jobs]
    tasks = (
        Submission(number, (job.for_a_worker(executor),))
        for number, job in enumerate(jobs)
        if not is_stored[number]
    )
    arrivals = map_on_dask(client, _on_worker, tasks, paced=True)
    reports: dict[int, _Report] = {}
    for number, job in enumerate(jobs):
        while not is_stored[number] and number not in reports:
            reports.update([next(arrivals)])
        yield job.run if is_stored[number] else partial(_adopted, executor, reports.pop(number))


def _on_worker(sent: bytes) -> _Report:
    keep_freed_memory()
    job: _Job = pickle.loads(sent)
    executor = executor_of(job.filtering.bound.simulator)
    with executor.recording() as record:
        return _Report(job.run(), executor.ledger.total, record)


def _adopted(executor: Executor, report: _Report) -> Array:
    executor.ledger.enter(report.simulations)
    executor.record.add(report.failures)
    return report.estimates
