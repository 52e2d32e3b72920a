"""The executor of a fit. Every simulation of data goes through it, by way of the ``Simulator``.

It charges a call to the budget, looks for it in the checkpoint, and otherwise has the pool make it,
and stores it. A call normally goes on with its caller's generator, so a checkpoint or a time-out
changes no bit. With ``own_streams`` each has a seed from its position in the fit instead, and calls
can be made side by side.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from abcg.errors import AbcgError, Untraceable
from abcg.graph.executor import NODE, RECORDER, BaseExecutor, Callee
from abcg.graph.failures import TIMED_OUT, Record
from abcg.graph.functions import Raised, Values
from abcg.graph.simulator import Simulator
from abcg.simulation import calls, comparison
from abcg.simulation.calls import Answer, Call
from abcg.simulation.checkpoint import Checkpoint, Entry, Journal, key_of, made_with
from abcg.simulation.forecast import Forecast
from abcg.simulation.ledger import Ledger
from abcg.simulation.packing import pack, unpack
from abcg.simulation.pool import Pool

T = TypeVar("T")

SLOW_CALL = 0.01  # seconds for each group; quicker calls are not worth their disk beside a step
# These of them stay all the same, to be made again on resuming. Each is a small share of the fit.
SPECIMENS = frozenset(2**n for n in range(6, 40))
TRIES = 3  # a stored call that now fails so often is not just unlucky


class Settings(NamedTuple):
    """What a part of a fit needs to know, wherever it runs."""

    budget: int | None = None
    timeout: float | None = None
    folder: Path | None = None
    steps: str = ""  # the sampler's settings, on which a stored step depends
    own_streams: bool = False
    by_call: bool = False  # single calls are what is sent and stored, and not chains and steps


class _Reached(Exception):
    """Ends a dry run, with the calls that it has come to."""


class Executor(BaseExecutor):
    """Makes a fit's calls, and charges each to its ``ledger``.

    Use it in a ``with`` block, which leaves no process and no open file behind.
    """

    record: Record

    def __init__(self, settings: Settings | None = None, client: Any = None) -> None:
        self.settings = settings = settings or Settings()
        self.ledger = Ledger(settings.budget)
        self.traced = 0  # how many of the ledger's simulations were traced calls
        self.quickest = math.inf  # the fewest seconds that a traced group has taken
        self.breaking: dict[str, float] = {}  # by function: the share that broke in its last batch
        self.pool = Pool(settings.timeout, client, wary=bool(settings.budget or settings.folder))
        self.forecast = Forecast(settings.budget, self.pool.workers)
        self.record, self.warnings = Record(), list[str]()
        self.checkpoint: Checkpoint | None = None
        self.journal: Journal | None = None
        self._ready: dict[bytes, Answer] = {}  # calls that were made ahead of their turn
        self._repeats: Counter[bytes] | None = None  # during the trial
        self._verified, self._cross_checked = set[tuple[str, str]](), set[tuple[str, str]]()
        self._stored_calls = 0
        self._dry = self._in_step = self._twice = False

    def __reduce__(self) -> tuple[Any, ...]:
        """On a worker, a chain starts with an executor of its own."""
        return Executor, (self.settings,)

    def __enter__(self) -> "Executor":
        with ExitStack() as stack:
            stack.callback(self.pool.close)
            stack.enter_context(np.errstate(all="ignore"))
            stack.enter_context(self.part("fit", math.inf))
            self._exit = stack.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._exit:
            if isinstance(error, AbcgError) and self.checkpoint and self.journal:
                failed = isinstance(error, Raised) or isinstance(error.__cause__, Raised)
                self.checkpoint.after_an_error(self.journal, failed)

    @contextmanager
    def part(self, name: str, share: float) -> Iterator[None]:
        """A job of the fit, such as a chain, with its share of the budget and its own entries."""
        whole, folder = self.journal, self.settings.folder
        self.journal = None if folder is None else Journal(folder, name)
        try:
            with self.ledger.at_most(share):
                yield
        finally:
            if self.journal is not None:
                self.journal.close()
            self.journal = whole

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Calls get the caller's own generator, and one that is repeated is really made again."""
        settings, self._repeats = self.settings, Counter()
        self.settings = settings._replace(own_streams=False)
        with self.ledger.spending("checks"):
            yield
        self.settings, self._repeats, self._ready = settings, None, {}

    @contextmanager
    def twice(self) -> Iterator[None]:
        """For calls of the trial that are about to be repeated. That can be done in this process,
        which shows at no cost whether a worker has the user's state.
        """
        self._twice = self.pool.wary or (self.pool.client, self.pool.timeout) != (None, None)
        yield
        self._twice = False

    # Calls

    def call(
        self, callee: Callee, rng: np.random.Generator, size: Any, arguments: Values, groups: int
    ) -> Any:
        if not callee.of_data:
            return super().call(callee, rng, size, arguments, groups)
        if self._dry:
            own = Call(callee, calls.request(callee, rng, size, arguments), groups)
            raise _Reached([] if callee.is_quick_and_safe else [own])
        self.ledger.charge(groups)
        recorded = self.journal is not None or self._ready or self._twice
        if not (recorded or self.pool.isolates(callee)) or callee.is_quick_and_safe:
            start = time.perf_counter()
            result = super().call(callee, rng, size, arguments, groups)
            self._time(groups, time.perf_counter() - start)
            return result
        call = Call(callee, calls.request(callee, rng, size, arguments), groups)
        if (answer := self._look_up(key := self._key(call), call)) is None:
            answer = self._store(key, call, self._make(call))
        self.ledger.charge(answer.get("extra", 0))
        if isinstance(result := calls.outcome(answer, rng), Raised):
            raise result
        return result

    def map(
        self, callee: Callee, rng: np.random.Generator, size: Any, cases: Iterable[Values], n: int
    ) -> Iterator[Any]:
        if not callee.of_data:
            return super().map(callee, rng, size, cases, n)
        self.ledger.require(n)
        if not self.settings.own_streams:
            return super().map(callee, rng, size, cases, n)
        seed = int(rng.integers(2**63))
        batch = [
            Call(callee, calls.request(callee, [seed, index], size, arguments))
            for index, arguments in enumerate(cases)
        ]
        if self._dry:
            raise _Reached(batch)
        self.ledger.charge(n)
        return map(calls.outcome, self._answers(batch))

    def trace(self, callee: Callee, first: tuple[Any, ...], arguments: Values, groups: int) -> Any:
        if not callee.of_data or callee.role != NODE:
            return super().trace(callee, first, arguments, groups)
        self.ledger.charge(groups)
        self.traced += groups
        start = time.perf_counter()
        result = super().trace(callee, first, arguments, groups)
        self.quickest = min(self.quickest, (time.perf_counter() - start) / groups)
        return result

    def side_by_side(self, jobs: Sequence[Callable[[], T]], groups: Sequence[int]) -> list[T]:
        """Do jobs that each begin by simulating so many ``groups``, with a generator of their own.

        With a client, a dry run of each finds its first calls, and the workers make all of those.
        The jobs then run here, in order, and find their answers ready.
        """
        self.ledger.require(later := sum(groups))
        if self.pool.client is not None:
            batch = [call for job in jobs for call in self._dry_run(job)]
            self._ready = dict(zip(map(self._key, batch), self._answers(batch), strict=True))
        results = []
        for job, own in zip(jobs, groups, strict=True):
            with self.ledger.withholding(later := later - own):
                results.append(job())
        self._ready = {}
        return results

    @property
    def stores_steps(self) -> bool:
        return self.journal is not None and not self.settings.by_call

    def step(self, rng: np.random.Generator, inputs: Any, work: Callable[[], Any]) -> Any:
        """What ``work`` returns, or returned before. It is stored in place of its quick calls."""
        assert self.journal is not None
        key = key_of(self.settings.steps.encode(), pack([calls.position(rng), inputs]))
        if (stored := self._stored(key)) is not None and stored["spent"] <= self.ledger.left:
            self.ledger.charge(stored["spent"])
            self.forecast.note(stored["spent"])
            calls.move(rng, stored["stream"])
            self.record.add(Record.from_state(stored["failures"]))
            return stored["result"]
        before, self._in_step = self.ledger.total, True
        try:
            with self.recording() as own:
                result = work()
        finally:
            self._in_step = False
            self.record.add(own)
        entry = {
            "result": result,
            "spent": self.ledger.total - before,
            "stream": calls.position(rng),
        }
        if any(f.first for f in own.of.values()):
            entry["error"] = True
        if any(f.counts[TIMED_OUT] for f in own.of.values()):
            entry["timeout"] = self.settings.timeout
        self.journal.put(key, entry | {"failures": own.state()})
        self.journal.drop_passing()
        return result

    def _dry_run(self, job: Callable[[], object]) -> list[Call]:
        self._dry = True
        try:
            with self.recording():
                job()
        except _Reached as reached:
            return reached.args[0]
        finally:
            self._dry = False
        return []

    def _answers(self, batch: Sequence[Call]) -> list[Answer]:
        keys = list(map(self._key, batch))
        answers = list(map(self._look_up, keys, batch))
        missing = [index for index, answer in enumerate(answers) if answer is None]
        for position, answer in self.pool.run_all([batch[index] for index in missing]):
            index = missing[position]
            answers[index] = self._store(keys[index], batch[index], answer)
        return answers

    def _make(self, call: Call) -> Answer:
        if not self._twice or call.callee[:2] in self._cross_checked:
            return self.pool.run(call)
        answer, *others = self._cross_check(call)
        if others:
            key = key_of(call.request, b"2")
            self._ready[key] = self._store(key, call, others[0])
        return answer | {"extra": len(others[1:]) * call.groups}

    def _cross_check(self, call: Call) -> list[Answer]:
        answers = self.pool.cross_check(call)
        if comparison.is_telling(answers[0].get("result")):
            self._cross_checked.add(call.callee[:2])
        return answers

    def _time(self, groups: int, seconds: float) -> None:
        telling = self._repeats is None or groups == 1  # a trial's few rows are mostly overhead
        self.forecast.note(groups, seconds if telling else None)

    # The checkpoint

    def _key(self, call: Call) -> bytes:
        if self._repeats is None:
            return key_of(call.request)
        self._repeats[call.request] += 1
        return key_of(call.request, b"%d" % self._repeats[call.request])

    def _look_up(self, key: bytes, call: Call) -> Any:
        if self.checkpoint is not None and call.callee[:2] not in self._verified:
            self._verified.add(call.callee[:2])
            self._verify(call.callee, self.checkpoint.folder)
        if key in self._ready:
            return self._ready[key] if self._repeats is None else self._ready.pop(key)
        if (answer := self._stored(key)) is not None:
            self.forecast.note(call.groups)
        return answer

    def _stored(self, key: bytes) -> Any:
        """What timed out is tried again if there is now more time."""
        stored = None if self.journal is None else self.journal.get(key)
        if stored and (self.settings.timeout or math.inf) > stored.get("timeout", math.inf):
            return None
        return stored

    def _store(self, key: bytes, call: Call, answer: Answer) -> Answer:
        if "fatal" in answer:
            raise (Untraceable if call.callee.role == RECORDER else AbcgError)(answer["fatal"])
        if answer.get("error", {}).get("lost") == TIMED_OUT:
            answer["timeout"] = self.settings.timeout
        if self.journal is not None:
            self._stored_calls += 1
            entry = answer | {"request": unpack(call.request)}
            if self._stored_calls in SPECIMENS:
                entry["specimen"] = True
            worth_keeping = "specimen" in entry or answer["seconds"] > SLOW_CALL * call.groups
            self.journal.put(key, entry, passing=self._in_step and not worth_keeping)
        self._time(call.groups, answer["seconds"])
        return answer

    @cached_property
    def _some_stored(self) -> list[Entry]:
        return list(self.journal.some_calls()) if self.journal else []

    def _verify(self, callee: Callee, folder: Path) -> None:
        """Before a function's stored calls are used, make a few again. They are not charged."""
        stored = [call for call in self._some_stored if tuple(call["request"][:2]) == callee[:2]]
        who = f"{callee.role} '{callee.name}'"

        def run(entry: comparison.Stored) -> Answer:
            call, checked = Call(callee, pack(entry["request"])), callee[:2] in self._cross_checked
            return self.pool.run(call) if checked else self._cross_check(call)[0]

        def again(entry: comparison.Stored) -> Any:
            for answer in map(run, [entry] * TRIES):
                if "result" in answer or answer.get("error", {}).get("lost") == TIMED_OUT:
                    return answer.get("result")
            cause = answer.get("fatal") or answer["error"]["message"]
            raise made_with(folder, f"a simulator that worked where it now fails ({cause})")

        verdict = comparison.verdict([call for call in stored if "result" in call], again)
        if verdict == "changed":
            raise made_with(folder, f"another version of the model ({who} gives other results now)")
        raised = [call for call in stored if "error" in call and not call["error"]["lost"]]
        if verdict == "unrepeatable":
            self.warnings.append(
                f"{who} cannot repeat itself, so the checkpoint's simulations could not be held "
                "against it, and were used on trust. If it has changed, give a new folder"
            )
        elif raised and "result" in run(raised[0]):
            self.warnings.append(
                f"{who} now works where the checkpoint has it fail, and the stored failures were "
                "used. If it has been mended, give a new folder"
            )


def executor_of(simulator: Simulator) -> Executor:
    """That of its fit, or outside a fit one with no limits."""
    return simulator.executor if isinstance(simulator.executor, Executor) else Executor()
