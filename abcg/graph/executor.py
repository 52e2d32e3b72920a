"""The executor, through which every call of a user's function goes.

This one just makes the calls. That of a fit, in ``simulation/executor.py``, also counts, stores and
places those that simulate data. There are three kinds of call:

- ``run`` makes one that draws no data, such as a summary's or a derived node's;
- ``call`` and ``map`` draw a node with a real generator;
- ``evaluate`` does work that calls a function through ``trace``, with a tracer for its generator.
  A tracer cannot leave its process while it runs, so it is the whole of such work that is placed.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.failures import FailureRecord
from abcg.graph.functions import Raised, call, is_trusted
from abcg.graph.node import Function, Values

# The roles of a function, as a message has them before the node's name.
NODE = "node"
FUSED = "the fused simulator of"
RECORDER = "the simulator of"  # wraps a simulator, and returns the arguments of its draws
DENSITY = "the log density of"

Result = TypeVar("Result")


class Callee(NamedTuple):
    """A user's function. Its role and its node's name identify it."""

    role: str
    name: str
    function: Function | None
    of_data: bool = True  # a prior's calls are free, and are made where they are needed

    @property
    def identity(self) -> tuple[str, str]:
        return self.role, self.name

    @property
    def is_quick_and_safe(self) -> bool:
        """Whether there is no reason to store its calls, or to make them in another process."""
        built_in = self.role != RECORDER and is_trusted(self.function or int)
        return built_in or not self.of_data


class BaseExecutor:
    """Makes calls in this process. A failure is raised, unless there is a ``record`` for it."""

    record: FailureRecord | None = None

    @contextmanager
    def recording(self) -> Iterator[FailureRecord]:
        """Start a new record, for the while. A simulation that fails is then NaN."""
        outer, self.record = self.record, FailureRecord()
        try:
            with np.errstate(all="ignore"):  # overflow is expected, and is counted
                yield self.record
        finally:
            self.record = outer

    def require_most_to_work(self) -> None:
        if self.record is not None:
            self.record.require_most_to_work()

    def run(
        self, role: str, name: str, function: Function | None, /, *args: Any, **nodes: Any
    ) -> Any:
        """One call that draws no data."""
        return call(role, name, function, *args, **nodes)

    def call(
        self, callee: Callee, rng: np.random.Generator, size: Any, arguments: Values, groups: int
    ) -> Any:
        """One call, which simulates so many ``groups``."""
        return call(callee.role, callee.name, callee.function, rng, size, **arguments)

    def map(
        self, callee: Callee, rng: np.random.Generator, size: Any, cases: Iterable[Values], n: int
    ) -> Iterator[Any]:
        """One call for each of ``n`` cases. One that fails gives its error as its result."""
        for arguments in cases:
            try:
                yield self.call(callee, rng, size, arguments, 1)
            except Raised as error:
                yield error

    def trace(self, callee: Callee, first: tuple[Any, ...], arguments: Values, groups: int) -> Any:
        """One call within an evaluation, which counts as so many ``groups``."""
        return call(callee.role, callee.name, callee.function, *first, **arguments)

    def evaluate(
        self, callee: Callee, works: Iterable[Callable[[], Result]]
    ) -> Iterator[Result | Exception]:
        """What each piece of work returns, or the error with which its case failed.

        It may be done in another process, so it must change nothing but the generators it holds.
        """
        return map(outcome_of, works)


def outcome_of(work: Callable[[], Result]) -> Result | Exception:
    """What an evaluation returns, or an error that costs only its own cases."""
    try:
        return work()
    except (Raised, Untraceable, np.linalg.LinAlgError) as error:
        return error
