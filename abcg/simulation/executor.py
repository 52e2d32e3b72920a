"""The executor of a fit. Every call of its model's functions goes through it.

A call that simulates data is charged to the ``ledger``, looked for in the ``store``, and otherwise
made where the ``pool`` places it. A traced evaluation is charged and placed alike, but is not
stored: an exact likelihood makes very many, and each is cheap.

A stored call is found by a digest of its arguments and of its generator. Two settings, which
answer different questions, therefore decide what a checkpoint holds. Neither depends on whether
there is a checkpoint, a time-out or a client, so those change no draw.

``separate_streams``: which generator does a simulator of one case get?
    If false, each call goes on with its caller's generator, so it must wait for the last.
    If true, each has a seed of its own, so that many can be made side by side. That is so under a
    budget, where calls are presumed slow, and from the first batch of ``side_by_side`` on, so that
    the checks of a learned likelihood use the workers too. It is never so in the trial.

``call_by_call``: what is the unit of work that is sent to a worker, and stored?
    If false, a whole chain is sent, and each of its steps is stored in place of its quick calls.
    If true, chains stay here, and single calls are sent and stored. That is so under a budget if
    some simulator takes one case at a time, since a step may then take hours.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from typing_extensions import override

from abcg.errors import AbcgError, Untraceable
from abcg.graph import functions
from abcg.graph.executor import RECORDER, BaseExecutor, Callee, outcome_of
from abcg.graph.failures import FailureRecord
from abcg.graph.functions import Raised
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.values import Values
from abcg.simulation import calls, evaluations
from abcg.simulation.calls import Answer, Call
from abcg.simulation.checkpoint import Checkpoint, Journal, key_of
from abcg.simulation.fingerprint.checkpoints import StoredCalls
from abcg.simulation.first_calls import first_calls
from abcg.simulation.forecast import Forecast
from abcg.simulation.ledger import Ledger
from abcg.simulation.packing import pack
from abcg.simulation.pool import Pool
from abcg.simulation.store import Store

T = TypeVar("T")


class Settings(NamedTuple):
    """What an executor needs to know, whether it runs here or on a worker."""

    budget: int | None = None  # the most groups that the fit may simulate
    timeout: float | None = None  # seconds for one call
    folder: Path | None = None  # of the checkpoint
    steps: str = ""  # the sampler's settings, which are part of the key of a stored step
    separate_streams: bool = False  # the module's docstring explains these two
    call_by_call: bool = False


class Executor(BaseExecutor):
    """Makes a fit's calls, and keeps the record of those that fail.

    Use it in a ``with`` block, which leaves no process and no open file behind.
    """

    record: FailureRecord

    def __init__(self, settings: Settings | None = None, client: Any = None) -> None:
        settings = settings or Settings()
        self.settings = settings
        self.ledger = Ledger(settings.budget)
        self.store = Store(settings.folder, settings.timeout)
        has_much_to_lose = bool(settings.budget or settings.folder)
        self.pool = Pool(settings.timeout, client, isolates_native_code=has_much_to_lose)
        self.forecast = Forecast(settings.budget, self.pool.workers)
        self.record = FailureRecord()
        # By function: the share of its last batch of groups that raised, crashed or timed out.
        self.broken_shares: dict[str, float] = {}
        self.warnings: list[str] = []  # for the run, from any part of the fit
        self.checkpoint: Checkpoint | None = None
        self._stored_calls: StoredCalls | None = None
        self._cleanup = ExitStack()

    def __reduce__(self) -> tuple[Any, ...]:
        """On a worker, a chain starts with a new executor of the same settings."""
        return Executor, (self.settings,)

    def __enter__(self) -> "Executor":
        with ExitStack() as stack:
            stack.callback(self.pool.close)
            stack.enter_context(np.errstate(all="ignore"))
            stack.enter_context(self.store.part("fit"))
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._cleanup:
            if isinstance(error, AbcgError) and self.checkpoint and self.journal:
                calls_failed = isinstance(error, Raised) or isinstance(error.__cause__, Raised)
                self.checkpoint.after_an_error(self.journal, calls_failed)

    def use_checkpoint(self, checkpoint: Checkpoint, known_inputs: frozenset[str]) -> None:
        """Compare each simulator with the checkpoint's calls, before any of those is used.

        ``known_inputs`` names the arguments that depend on no parameter.
        """
        self.checkpoint = checkpoint
        self._stored_calls = StoredCalls(checkpoint.folder, known_inputs)

    @property
    def journal(self) -> Journal | None:
        """The checkpoint's entries for the present part of the fit."""
        return self.store.journal

    # The parts of a fit

    @contextmanager
    def trial(self) -> Iterator[None]:
        """The tests of a model before its fit, which are charged to the checks.

        They watch what a function does with its generator, so calls get the caller's own, and one
        that is repeated is really made again.
        """
        settings = self.settings
        self.settings = settings._replace(separate_streams=False)
        with self.ledger.spending("checks"), self.store.numbering(), self.forecast.single_calls():
            yield
        self.settings = settings

    @contextmanager
    def part(self, name: str, share: float) -> Iterator[None]:
        """A job of the fit, such as a chain, with its share of the budget and its own entries."""
        with self.store.part(name), self.ledger.at_most(share):
            yield

    @property
    def client_for_jobs(self) -> Any:
        """The client to which whole jobs go, such as chains, or None if they stay here."""
        return None if self.settings.call_by_call else self.pool.client

    def expect_jobs(self, count: int) -> None:
        """Say that the fit will consist of so many jobs, before it makes any call."""
        if not self.settings.call_by_call:
            self.forecast.workers = lambda: min(count, self.pool.workers())
            self.pool.isolates_on_dask = False  # a job's calls are made in its worker's process

    # Calls

    @override
    def call(
        self, callee: Callee, rng: np.random.Generator, size: Any, arguments: Values, groups: int
    ) -> Any:
        if not callee.of_data:
            return super().call(callee, rng, size, arguments, groups)
        self.ledger.charge(groups)
        if callee.is_quick_and_safe or not self._stores_or_sends(callee):
            start = time.perf_counter()
            result = super().call(callee, rng, size, arguments, groups)
            self.forecast.note(groups, time.perf_counter() - start)
            return result
        call = Call(callee, calls.request(callee, rng, size, arguments), groups)
        key = self.store.key(call)
        answer = self.look_up(key, call) or self.keep(key, call, self.pool.run(call))
        result = calls.outcome(answer, rng)
        if isinstance(result, Raised):
            raise result
        return result

    @override
    def map(
        self, callee: Callee, rng: np.random.Generator, size: Any, cases: Iterable[Values], n: int
    ) -> Iterator[Any]:
        if callee.of_data:
            self.ledger.require(n)
        if not (callee.of_data and self.settings.separate_streams):
            return super().map(callee, rng, size, cases, n)
        self.ledger.charge(n)
        if self.pool.client is not None or self._stores_or_sends(callee):
            answers = self.answers(calls.with_separate_streams(callee, rng, size, cases))
        else:  # packing a call would cost more than a quick simulator does
            answers = [
                self._accepted(callee, calls.answer_of(callee, generator(*stream), size, case), 1)
                for stream, case in zip(calls.separate_streams(rng), cases, strict=False)
            ]
        return map(calls.outcome, answers)

    @override
    def trace(self, callee: Callee, first: tuple[Any, ...], arguments: Values, groups: int) -> Any:
        # An exact likelihood comes here for every evaluation, so this calls the function directly.
        role, name, function, of_data = callee
        assert not self.pool.isolates(callee), "a traced call must be part of an evaluation"
        if of_data and groups:
            self.ledger.charge(groups)
        return functions.call(role, name, function, *first, **arguments)

    @override
    def evaluate(self, callee: Callee, works: Iterable[Callable[[], T]]) -> Iterator[T | Exception]:
        if not self.pool.isolates(callee):
            return map(outcome_of, works)
        return evaluations.supervised(self.pool, callee, works, self.ledger)

    def side_by_side(
        self, jobs: Sequence[Callable[[BaseExecutor], T]], groups: Sequence[int]
    ) -> list[T]:
        """Do jobs that each begin by simulating so many ``groups``, with a generator of their own.

        A job makes its calls through the executor that it is given. With a client, the workers
        make the first calls of all jobs. The jobs then run here, and find their answers ready.
        """
        for_later_jobs = sum(groups)
        self.ledger.require(for_later_jobs)
        self.settings = self.settings._replace(separate_streams=True)
        if self.pool.client is not None:
            batch = [call for job in jobs for call in first_calls(job)]
            answers = self.answers(batch)
            self.store.ready.update(zip(map(self.store.key, batch), answers, strict=True))
        results = []
        for job, share in zip(jobs, groups, strict=True):
            for_later_jobs -= share
            with self.ledger.withholding(for_later_jobs):  # from a job that repeats failed calls
                results.append(job(self))
        self.store.ready.clear()
        return results

    def _stores_or_sends(self, callee: Callee) -> bool:
        """Whether a call must be put as plain data, to be stored or made in another process."""
        return self.store.is_in_use or self.pool.isolates(callee)

    # Calls as plain data, which the caller has already charged

    def answers(self, batch: Sequence[Call]) -> list[Answer]:
        """Answer some calls: from the store if possible, and otherwise side by side."""
        keys = [self.store.key(call) for call in batch]
        answers = dict(enumerate(map(self.look_up, keys, batch)))
        missing = [index for index, answer in answers.items() if answer is None]
        for position, answer in self.pool.run_all([batch[index] for index in missing]):
            index = missing[position]
            answers[index] = self.keep(keys[index], batch[index], answer)
        return [answer for answer in answers.values() if answer is not None]

    def look_up(self, key: bytes, call: Call) -> Answer | None:
        """The stored answer to a call, if any. The first look-up verifies the checkpoint."""
        if self._stored_calls and self.journal:
            self.warnings += self._stored_calls.verify(self.journal, self.pool, call.callee)
        if key in self.store.ready:
            return self.store.ready[key]
        answer = self.store.get(key)
        if answer is not None:
            self.forecast.note(call.groups)
        return answer

    def keep(self, key: bytes, call: Call, answer: Answer) -> Answer:
        """Store the answer to a call that has just been made, or raise it if it is fatal."""
        self.store.put_call(key, call, self._accepted(call.callee, answer, call.groups))
        return answer

    def _accepted(self, callee: Callee, answer: Answer, groups: int) -> Answer:
        """Raise a new answer if it is fatal, and otherwise note its time."""
        if "fatal" in answer:
            error = Untraceable if callee.role == RECORDER else AbcgError
            raise error(answer["fatal"])
        self.forecast.note(groups, answer["seconds"])
        return answer

    # Whole steps

    @property
    def stores_steps(self) -> bool:
        """Whether a sampler should pass its steps through ``step``."""
        return self.journal is not None and not self.settings.call_by_call

    def step(self, rng: np.random.Generator, inputs: Any, work: Callable[[], Any]) -> Any:
        """Do some work and store its result, or take that from the checkpoint.

        The work must depend only on ``rng``, on ``inputs`` and on the sampler's settings. Either
        way, the generator, the ledger and the record of failures end as the work leaves them.
        """
        key = self._key_of_step(rng, inputs)
        stored = self.store.get(key)
        if stored is not None and stored["spent"] <= self.ledger.left:
            self.ledger.charge(stored["spent"])
            self.forecast.note(stored["spent"])
            calls.move(rng, stored["stream"])
            self.record.add(FailureRecord.from_state(stored["failures"]))
            return stored["result"]
        before = self.ledger.total
        try:
            with self.store.within_a_step(), self.recording() as record:
                result = work()
        finally:
            self.record.add(record)
        spent = self.ledger.total - before
        entry = {"result": result, "spent": spent, "stream": calls.position(rng)}
        self.store.put_step(key, entry, record)
        return result

    def has_step(self, rng: np.random.Generator, inputs: Any) -> bool:
        """Whether the checkpoint holds the result of such a ``step``."""
        if self.journal is None:
            return False
        return self.store.get(self._key_of_step(rng, inputs)) is not None

    def _key_of_step(self, rng: np.random.Generator, inputs: Any) -> bytes:
        return key_of(self.settings.steps.encode(), pack([calls.position(rng), inputs]))

    def once(self, name: str, work: Callable[[], T]) -> T:
        """Reach a verdict on the model. A fit that resumes takes it from the checkpoint."""
        return work() if self.journal is None else self.step(generator(0), name, work)


class ShardExecutor(Executor):
    """The executor of one shard of a large fit, which may live on a worker.

    It places its calls as the fit's pool does, but has no budget and no checkpoint. What it counts
    and records is handed back to the fit.
    """

    def __init__(self, pool: Pool) -> None:
        super().__init__()
        self.pool = pool

    def __reduce__(self) -> tuple[Any, ...]:
        return ShardExecutor, (self.pool,)


def executor_of(simulator: Simulator) -> Executor:
    """The executor of a simulator's fit. Outside a fit, it is a new one with no limits."""
    return simulator.executor if isinstance(simulator.executor, Executor) else Executor()
