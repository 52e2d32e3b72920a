"""The executor of a fit. Every call of its model's functions goes through it.

A call that simulates data is charged to the ``ledger``, looked for in the ``store``, and otherwise
made where the ``pool`` places it. A traced evaluation is charged and placed alike, but is not
stored: an exact likelihood makes very many, and each is cheap.

A call normally goes on with its caller's generator, so a checkpoint or a time-out changes no bit.
With ``separate_streams`` each has a seed from its position in the fit instead, and calls can be
made side by side.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from abcg.errors import AbcgError, Untraceable
from abcg.graph.executor import RECORDER, BaseExecutor, Callee, outcome_of
from abcg.graph.failures import FailureRecord
from abcg.graph.functions import Raised
from abcg.graph.node import Values
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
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
    """What a part of a fit needs to know, wherever it runs."""

    budget: int | None = None
    timeout: float | None = None
    folder: Path | None = None
    steps: str = ""  # the sampler's settings, on which a stored step depends
    separate_streams: bool = False
    call_by_call: bool = False  # single calls are sent and stored, and not chains and steps


class Executor(BaseExecutor):
    """Makes a fit's calls, and keeps the record of those that fail.

    Use it in a ``with`` block, which leaves no process and no open file behind.
    """

    record: FailureRecord

    def __init__(self, settings: Settings | None = None, client: Any = None) -> None:
        self.settings = settings = settings or Settings()
        self.ledger = Ledger(settings.budget)
        self.store = Store(settings.folder, settings.timeout)
        self.pool = Pool(settings.timeout, client, wary=bool(settings.budget or settings.folder))
        self.forecast = Forecast(settings.budget, self.pool.workers)
        self.record = FailureRecord()
        self.breaking: dict[str, float] = {}  # by function: the share that broke in its last batch
        self.warnings: list[str] = []
        self.checkpoint: Checkpoint | None = None
        self.stored_calls: StoredCalls | None = None  # by which the checkpoint knows its model

    def __reduce__(self) -> tuple[Any, ...]:
        """On a worker, a chain starts with an executor of its own."""
        return Executor, (self.settings,)

    def __enter__(self) -> "Executor":
        with ExitStack() as stack:
            stack.callback(self.pool.close)
            stack.enter_context(np.errstate(all="ignore"))
            stack.enter_context(self.store.part("fit"))
            self._exit = stack.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._exit:
            if isinstance(error, AbcgError) and self.checkpoint and self.journal:
                failed = isinstance(error, Raised) or isinstance(error.__cause__, Raised)
                self.checkpoint.after_an_error(self.journal, failed)

    def use_checkpoint(self, checkpoint: Checkpoint, known_inputs: frozenset[str]) -> None:
        """Compare each simulator with the checkpoint's calls, before any of those is used."""
        self.checkpoint = checkpoint
        self.stored_calls = StoredCalls(checkpoint.folder, known_inputs)

    @property
    def journal(self) -> Journal | None:
        """The checkpoint's entries for the present part of the fit."""
        return self.store.journal

    @contextmanager
    def part(self, name: str, share: float) -> Iterator[None]:
        """A job of the fit, such as a chain, with its share of the budget and its own entries."""
        with self.store.part(name), self.ledger.at_most(share):
            yield

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Calls get the caller's own generator, and one that is repeated is really made again."""
        settings = self.settings
        self.settings = settings._replace(separate_streams=False)
        with self.ledger.spending("checks"), self.store.numbering(), self.forecast.single_calls():
            yield
        self.settings = settings

    def call(
        self, callee: Callee, rng: np.random.Generator, size: Any, arguments: Values, groups: int
    ) -> Any:
        if not callee.of_data:
            return super().call(callee, rng, size, arguments, groups)
        self.ledger.charge(groups)
        if callee.is_quick_and_safe or not self._needs_request(callee):
            start = time.perf_counter()
            result = super().call(callee, rng, size, arguments, groups)
            self.forecast.note(groups, time.perf_counter() - start)
            return result
        call = Call(callee, calls.request(callee, rng, size, arguments), groups)
        key = self.store.key(call)
        answer = self.look_up(key, call) or self.keep(key, call, self.pool.run(call))
        if isinstance(result := calls.outcome(answer, rng), Raised):
            raise result
        return result

    def map(
        self, callee: Callee, rng: np.random.Generator, size: Any, cases: Iterable[Values], n: int
    ) -> Iterator[Any]:
        if callee.of_data:
            self.ledger.require(n)
        if not (callee.of_data and self.settings.separate_streams):
            return super().map(callee, rng, size, cases, n)
        self.ledger.charge(n)
        return map(
            calls.outcome, self.answers(calls.with_separate_streams(callee, rng, size, cases))
        )

    def trace(self, callee: Callee, first: tuple[Any, ...], arguments: Values, groups: int) -> Any:
        assert not self.pool.isolates(callee), "a traced call must be part of an evaluation"
        if callee.of_data and groups:
            self.ledger.charge(groups)
        return super().trace(callee, first, arguments, groups)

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
        self.ledger.require(later := sum(groups))
        self.settings = self.settings._replace(separate_streams=True)  # for the checks too
        if self.pool.client is not None:
            batch = [call for job in jobs for call in first_calls(job)]
            self.store.ready.update(
                zip(map(self.store.key, batch), self.answers(batch), strict=True)
            )
        results = []
        for job, share in zip(jobs, groups, strict=True):
            later -= share
            with self.ledger.withholding(later):
                results.append(job(self))
        self.store.ready.clear()
        return results

    @property
    def client_for_jobs(self) -> Any:
        """The client to which whole jobs go, such as chains, or None if they stay here."""
        return None if self.settings.call_by_call else self.pool.client

    def expect_jobs(self, count: int) -> None:
        """Say that the fit will consist of so many jobs, before it makes any call."""
        if not self.settings.call_by_call:
            self.forecast.workers = lambda: min(count, self.pool.workers())
            self.pool.shields_dask = False  # a job's calls are made in its worker's own process

    @property
    def stores_steps(self) -> bool:
        return self.journal is not None and not self.settings.call_by_call

    def step(self, rng: np.random.Generator, inputs: Any, work: Callable[[], Any]) -> Any:
        """What ``work`` returns, or returned before. It is stored in place of its quick calls."""
        key = key_of(self.settings.steps.encode(), pack([calls.position(rng), inputs]))
        if (stored := self.store.get(key)) is not None and stored["spent"] <= self.ledger.left:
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

    def once(self, name: str, work: Callable[[], T]) -> T:
        """A verdict on the model, which a fit that resumes takes from its checkpoint."""
        return work() if self.journal is None else self.step(generator(0), name, work)

    def keep(self, key: bytes, call: Call, answer: Answer) -> Answer:
        """Store the answer of a call that has just been made, unless it ends the fit."""
        if "fatal" in answer:
            raise (Untraceable if call.callee.role == RECORDER else AbcgError)(answer["fatal"])
        self.store.put_call(key, call, answer)
        self.forecast.note(call.groups, answer["seconds"])
        return answer

    def _needs_request(self, callee: Callee) -> bool:
        """Whether a call must be put as plain data, to be stored or sent."""
        return self.store.is_in_use or self.pool.isolates(callee)

    def look_up(self, key: bytes, call: Call) -> Answer | None:
        """The answer that is in hand. A checkpoint first makes sure that it is this model's."""
        if self.stored_calls and self.journal:
            self.warnings += self.stored_calls.verify(self.journal, self.pool, call.callee)
        if key in self.store.ready:
            return self.store.ready[key]
        if (answer := self.store.get(key)) is not None:
            self.forecast.note(call.groups)
        return answer

    def answers(self, batch: Sequence[Call]) -> list[Answer]:
        """Those of calls that have been charged, made side by side where that is possible."""
        keys = [self.store.key(call) for call in batch]
        answers = dict(enumerate(map(self.look_up, keys, batch)))
        missing = [index for index, answer in answers.items() if answer is None]
        for position, answer in self.pool.run_all([batch[index] for index in missing]):
            index = missing[position]
            answers[index] = self.keep(keys[index], batch[index], answer)
        return [answer for answer in answers.values() if answer is not None]


class ShardExecutor(Executor):
    """That of one shard, which may live on a worker. It places its calls as the fit's pool does.

    It has no budget and no checkpoint. What it counts and records is handed back to the fit.
    """

    def __init__(self, pool: Pool) -> None:
        super().__init__()
        self.pool = pool

    def __reduce__(self) -> tuple[Any, ...]:
        return ShardExecutor, (self.pool,)


def executor_of(simulator: Simulator) -> Executor:
    """That of its fit, or outside a fit one with no limits."""
    return simulator.executor if isinstance(simulator.executor, Executor) else Executor()
