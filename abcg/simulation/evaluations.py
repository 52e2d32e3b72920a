"""Traced evaluations in a supervised process.

A tracer cannot leave its process while it runs, so the whole piece of work goes there, and what it
returns comes back. The user's function, the executor and the generators are not copied with it:
each is named by a token, for which either side has its own object.

Before each call, the process reports what has happened so far. The fit then replays those
events in order: it pays for each call, and moves its generators. So it ends as it would have if the
work had been done here, and a call that hangs or crashes costs only the work that it is part of.
"""

import io
import math
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from typing_extensions import override

from abcg.errors import AbcgError, Untraceable
from abcg.graph.executor import BaseExecutor, Callee, outcome_of
from abcg.graph.values import Function, Values
from abcg.simulation import calls
from abcg.simulation.ledger import Ledger
from abcg.simulation.pool import Pool
from abcg.simulation.processes import Progress
from abcg.simulation.sending import Pickler

Result = TypeVar("Result")
# The tokens. That of a generator is its index.
FUNCTION = "function"
EXECUTOR = "executor"


class _Calling(NamedTuple):
    """A call is about to be made, which counts as so many groups."""

    groups: int


class _Finished(NamedTuple):
    """A piece of work is done, and has left the generators at these positions."""

    outcome: Any
    positions: list[dict[str, Any]]


class _Stopped(NamedTuple):
    """A piece of work raised an error that is not the failure of a case."""

    error: Exception


def supervised(
    pool: Pool,
    callee: Callee,
    works: Iterable[Callable[[], Result]],
    ledger: Ledger,
) -> Iterator[Result | Exception]:
    """Do pieces of work in the pool's supervised process, and yield each result or error.

    If a call is lost, so is its piece of work, and the rest are sent to a new process.
    """
    waiting = list(works)
    while waiting:
        tokens = _Tokens(callee.function, None, [])
        pickled = tokens.dumps(waiting)
        positions = [calls.position(rng) for rng in tokens.generators]
        reply = pool.supervise(callee, _work, pickle.dumps((pickled, positions, ledger.left)))
        if reply.fatal:
            raise AbcgError(reply.fatal)
        for event in (event for report in reply.reports for event in tokens.loads(report)):
            if isinstance(event, _Stopped):
                raise event.error
            if isinstance(event, _Calling):
                ledger.charge(event.groups)
                continue
            for rng, position in zip(tokens.generators, event.positions, strict=False):
                calls.move(rng, position)
            del waiting[0]
            yield event.outcome
        if reply.lost:
            for rng in tokens.generators:
                calls.move_on(rng)
            del waiting[0]
            yield reply.error(callee.role, callee.name)


def _work(function: Function, body: bytes, tell: Callable[[Progress], None]) -> None:
    """Do the pieces of work that ``supervised`` has sent. This runs in the supervised process."""
    pickled, positions, allowance = pickle.loads(body)
    generators = [calls.revived(position) for position in positions]
    executor = _Reporting(function, generators, allowance, tell)
    try:
        with np.errstate(all="ignore"):
            for work in executor.tokens.loads(pickled):
                outcome = outcome_of(work)
                executor.events.append(_Finished(outcome, list(map(calls.position, generators))))
                if isinstance(outcome, Untraceable):  # the fit may well want no more
                    break
    except Exception as error:  # it is raised in the fit's process
        executor.events.append(_Stopped(error))
    executor.report(None)


class _Reporting(BaseExecutor):
    """The executor within a supervised process. It may spend an ``allowance`` of groups."""

    def __init__(
        self,
        function: Function,
        generators: list[np.random.Generator],
        allowance: float,
        tell: Callable[[Progress], None],
    ) -> None:
        self.tokens = _Tokens(function, self, generators)
        self.ledger = Ledger(int(allowance) if allowance < math.inf else None)
        self.tell = tell
        self.events: list[_Calling | _Finished | _Stopped] = []  # since the last report
        self.worked = False  # whether the last call returned

    @override
    def trace(self, callee: Callee, first: tuple[Any, ...], arguments: Values, groups: int) -> Any:
        self.events.append(_Calling(groups))
        self.ledger.charge(groups)  # if this refuses, so does the fit's own, at that event
        self.report(str([np.shape(value) for value in arguments.values()]))
        self.worked = False
        result = super().trace(callee, first, arguments, groups)
        self.worked = True
        return result

    def report(self, next_call: str | None) -> None:
        """Send the events so far. ``next_call`` describes the call to come, or is None at last."""
        self.tell(Progress(self.tokens.dumps(self.events), self.worked, next_call))
        self.events.clear()


class _Tokens:
    """Pickles with a token in the place of each object that both sides have.

    A generator that is met for the first time joins the ``generators``.
    """

    def __init__(
        self,
        function: Function | None,
        executor: BaseExecutor | None,
        generators: list[np.random.Generator],
    ) -> None:
        self.function = function
        self.executor = executor
        self.generators = generators

    def dumps(self, values: Sequence[Any]) -> bytes:
        buffer = io.BytesIO()
        _TokenPickler(buffer, self).dump(values)
        return buffer.getvalue()

    def loads(self, pickled: bytes) -> list[Any]:
        return _TokenUnpickler(io.BytesIO(pickled), self).load()


class _TokenPickler(Pickler):
    def __init__(self, file: io.BytesIO, tokens: _Tokens) -> None:
        super().__init__(file)
        self.tokens = tokens

    @override
    def persistent_id(self, value: Any) -> str | int | None:
        tokens = self.tokens
        if value is tokens.function:
            return FUNCTION
        if isinstance(value, BaseExecutor):
            return EXECUTOR
        if type(value) is not np.random.Generator:
            return None
        if value not in tokens.generators:
            if tokens.executor is not None:  # the work made it, so the fit has no such generator
                return None
            tokens.generators.append(value)
        return tokens.generators.index(value)


class _TokenUnpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, tokens: _Tokens) -> None:
        super().__init__(file)
        self.tokens = tokens

    @override
    def persistent_load(self, token: str | int) -> Any:
        if isinstance(token, int):
            return self.tokens.generators[token]
        return self.tokens.function if token == FUNCTION else self.tokens.executor
