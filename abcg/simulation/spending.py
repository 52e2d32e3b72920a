"""One fit's account of its simulations: the gate that all of them pass.

It counts each call against the budget, looks for it in the checkpoint, and otherwise has it made
in the right place. A call normally goes on with its caller's generator, so a checkpoint or a
time-out changes no bit. Calls that are set *apart* get a seed each from their place in the fit, and
can then be made side by side.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import failures, gate
from abcg.graph.gate import Callee, Gate
from abcg.graph.node import Raised, Values, is_trusted
from abcg.simulation import calls
from abcg.simulation.calls import Answer
from abcg.simulation.checkpoint import Checkpoint, Journal, key_of
from abcg.simulation.forecast import Forecast
from abcg.simulation.packing import pack, unpack
from abcg.simulation.places import Errand, Places

T = TypeVar("T")


class BudgetSpent(AbcgError):
    """The next call would go beyond the budget, and has not been made."""


class Terms(NamedTuple):
    """What a part of a fit needs to know, wherever it runs."""

    budget: int | None = None
    timeout: float | None = None
    folder: Path | None = None
    settings: bytes = b""  # those that a stored piece of work depends on
    apart: bool = False
    singly: bool = False  # calls that are apart, and of one draw each, are what is sent and stored


class _Listed(Exception):
    """Ends a rehearsal, with the calls that it has come to."""

    def __init__(self, errands: list[Errand], count: int) -> None:
        self.errands, self.count = errands, count


class Spending(Gate):
    """``limit`` is the most that may be ``spent`` for now. Both count groups of data."""

    def __init__(self) -> None:
        self.terms, self.limit, self.spent = Terms(), math.inf, 0
        self.checking = 0  # the part of it that the trial and the checks took
        self.breaking: dict[str, float] = {}  # by function: the share that broke in its last batch
        self.places, self.forecast = Places(), Forecast()
        self.checkpoint: Checkpoint | None = None
        self.journal: Journal | None = None
        self._ahead: dict[bytes, Answer] = {}
        self._repeats: Counter[bytes] | None = None
        self._rehearsing = self._in_piece = False

    def agree(self, terms: Terms, limit: float, part: str, client: Any = None) -> None:
        self.terms, self.limit, self.places = terms, limit, Places(terms.timeout, client)
        self.journal = None if terms.folder is None else Journal(terms.folder, part)

    @property
    def left(self) -> float:
        return self.limit - self.spent

    def set_apart(self) -> None:
        self.terms = self.terms._replace(apart=True)

    @contextmanager
    def keeping(self, reserve: float) -> Iterator[None]:
        """Hold so many simulations back, for later."""
        limit, self.limit = self.limit, self.limit - reserve
        try:
            yield
        finally:
            self.limit = limit

    @contextmanager
    def on_trial(self) -> Iterator[None]:
        """Calls get the caller's own generator, and one that is repeated is really made again."""
        terms, self.terms, self._repeats = self.terms, self.terms._replace(apart=False), Counter()
        try:
            with self.for_checks():
                yield
        finally:
            self.terms, self._repeats = terms, None

    @contextmanager
    def for_checks(self) -> Iterator[None]:
        """What was held back is now free."""
        before, self.limit = self.spent, self.terms.budget or math.inf
        yield
        self.checking += self.spent - before

    @contextmanager
    def part(self, name: str, share: float) -> Iterator[None]:
        """A job of the fit that runs here, with its share of the budget and its own entries."""
        whole = self.journal
        self.journal = None if whole is None else Journal(whole.folder, name)
        try:
            with self.keeping(self.left - share if share < math.inf else 0):
                yield
        finally:
            if self.journal is not None:
                self.journal.close()
            self.journal = whole

    def together(
        self, callee: Callee, rng: np.random.Generator, size: Any, arguments: Values, count: int
    ) -> Any:
        if self._rehearsing:
            own = [(callee, calls.request(callee, rng, size, arguments))]
            raise _Listed([] if is_trusted(callee.function or int) else own, count)
        self.charge(count)
        plain = self.journal is None and self.places.timeout is None and not self._ahead
        if plain or is_trusted(callee.function or int):
            start = time.perf_counter()
            result = super().together(callee, rng, size, arguments, count)
            self._note(count, time.perf_counter() - start)
            return result
        request = calls.request(callee, rng, size, arguments)
        key = self._key(request)
        if (answer := self._known(key, count)) is None:
            answer = self._receive(key, self.places.one(callee, request), count)
        if isinstance(result := calls.outcome(answer, rng), Raised):
            raise result
        return result

    def each(
        self,
        callee: Callee,
        rng: np.random.Generator,
        size: Any,
        cases: Iterable[Values],
        count: int,
    ) -> Iterator[Any]:
        self.require(count)
        if not self.terms.apart:
            return super().each(callee, rng, size, cases, count)
        seed = int(rng.integers(2**63))
        errands = [
            (callee, calls.request(callee, [seed, place], size, arguments))
            for place, arguments in enumerate(cases)
        ]
        if self._rehearsing:
            raise _Listed(errands, 1)
        self.charge(count)
        return map(calls.outcome, self._answers(errands, [1] * count))

    def side_by_side(self, tasks: Sequence[Callable[[], T]], counts: Sequence[int]) -> list[T]:
        """Do tasks that each begin by simulating ``counts`` groups, with a generator of their own.

        Each is first rehearsed, up to its calls. Those of all tasks are made on the workers. The
        tasks then run here, in order, and find their answers waiting.
        """
        self.require(later := sum(counts))
        if self.places.client is not None:
            listed = [self._rehearse(task) for task in tasks]
            errands = [errand for own in listed for errand in own.errands]
            answers = self._answers(errands, [own.count for own in listed for _ in own.errands])
            self._ahead = {self._key(e[1]): a for e, a in zip(errands, answers, strict=True)}
        results = []
        for task, count in zip(tasks, counts, strict=True):
            with self.keeping(later := later - count):
                results.append(task())
        self._ahead = {}
        return results

    def piece(self, rng: np.random.Generator, inputs: Any, work: Callable[[], Any]) -> Any:
        """What ``work`` returns, or returned before. It is stored in place of its many calls."""
        assert self.journal is not None
        record = failures.current()
        assert record is not None
        key = key_of(self.terms.settings, pack([calls.position(rng), inputs]))
        if (stored := self._stored(key)) is not None and stored["spent"] <= self.left:
            self.charge(stored["spent"])
            self.forecast.note(stored["spent"])
            calls.move(rng, stored["stream"])
            record.add(calls.revive_record(stored["failures"]))
            return stored["result"]
        before, self._in_piece = self.spent, True
        try:
            with failures.recording() as own:
                result = work()
        finally:
            self._in_piece = False
            record.add(own)
        entry = {"result": result, "spent": self.spent - before, "stream": calls.position(rng)}
        if any(f.first for f in own.of.values()):
            entry["error"] = True
        if any(f.counts[failures.TIMED_OUT] for f in own.of.values()):
            entry["timeout"] = self.terms.timeout
        self.journal.put(key, entry | {"failures": calls.describe_record(own)})
        self.journal.drop_passing()
        return result

    @property
    def stores_pieces(self) -> bool:
        return self.journal is not None and not self.terms.singly

    def require(self, count: int) -> None:
        if count > self.left:
            raise BudgetSpent(
                f"the budget of {self.terms.budget or 0:,} simulations ran out before the fit "
                "ended. Raise it; with a checkpoint, the fit then goes on from here"
            )

    def charge(self, count: int) -> None:
        self.require(count)
        self.spent += count

    def _rehearse(self, task: Callable[[], object]) -> _Listed:
        self._rehearsing = True
        try:
            with failures.recording():
                task()
        except _Listed as listed:
            return listed.with_traceback(None)
        finally:
            self._rehearsing = False
        return _Listed([], 0)

    def _answers(self, errands: Sequence[Errand], counts: Sequence[int]) -> list[Answer]:
        keys = [self._key(request) for _, request in errands]
        answers = [self._known(key, count) for key, count in zip(keys, counts, strict=True)]
        missing = [index for index, answer in enumerate(answers) if answer is None]
        for place, packed in self.places.many([errands[index] for index in missing]):
            index = missing[place]
            answers[index] = self._receive(keys[index], packed, counts[index])
        return [answer for answer in answers if answer is not None]

    def _key(self, request: bytes) -> bytes:
        key = key_of(request)
        if self._repeats is None:
            return key
        self._repeats[key] += 1
        return key_of(key, b"%d" % self._repeats[key])

    def _known(self, key: bytes, count: int) -> Answer | None:
        if key in self._ahead:
            return self._ahead[key]
        if (answer := self._stored(key)) is not None:
            self.forecast.note(count)
        return answer

    def _stored(self, key: bytes) -> Any:
        """What timed out is tried again if there is now more time."""
        stored = None if self.journal is None else self.journal.get(key)
        if stored and (self.terms.timeout or math.inf) > stored.get("timeout", math.inf):
            return None
        return stored

    def _receive(self, key: bytes, packed: bytes, count: int) -> Answer:
        answer = unpack(packed)
        if "fatal" in answer:
            raise AbcgError(answer["fatal"])
        if answer.get("error", {}).get("lost") == failures.TIMED_OUT:
            answer["timeout"] = self.terms.timeout
        if self.journal is not None:
            self.journal.put(key, answer, passing=self._in_piece)
        self._note(count, answer["seconds"])
        return answer

    def _note(self, count: int, seconds: float) -> None:
        telling = self._repeats is None or count == 1  # a trial's few rows are mostly overhead
        self.forecast.note(count, seconds if telling else None)


def current() -> Spending:
    """That of the fit under way, or else one with no terms."""
    found = gate.OPEN.get()
    return found if isinstance(found, Spending) else Spending()


@contextmanager
def account() -> Iterator[Spending]:
    """Open a gate and a record of failures in this thread, and leave no process behind."""
    nested = gate.OPEN.get() is not gate.PLAIN  # such as one of a calibration's many fits
    token = gate.OPEN.set(spending := Spending())
    spending.forecast.said = nested
    try:
        with failures.recording():
            yield spending
    except AbcgError as error:
        if spending.checkpoint and spending.journal:
            failed = isinstance(error, Raised) or isinstance(error.__cause__, Raised)
            spending.checkpoint.after_an_error(spending.journal, failed)
        raise
    finally:
        gate.OPEN.reset(token)
        if spending.journal is not None:
            spending.journal.close()
        spending.places.close()
