"""The executor, through which every call of a user's function goes.

The executor here only makes the calls. A fit has a subclass, in ``simulation/executor.py``, which
also counts those that simulate data, stores them, and may send them to another process. There are
three kinds of call:

- ``run`` makes one that draws no data, such as a summary's or a derived node's;
- ``call`` and ``map`` draw a node with a real generator;
- ``evaluate`` does work that calls a function through ``trace``, with a tracer for its generator.
  A tracer cannot leave its process while it runs, so the work is sent as a whole.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.failures import FailureRecord
from abcg.graph.functions import Raised, call, is_trusted
from abcg.graph.values import Function, Values

# The roles of a function, worded to stand before a node's name. Checkpoints store these texts.
NODE = "node"  # a simulator or a prior
DERIVED = "derived"
SUMMARY = "the summary of"
FUSED = "the fused simulator of"  # returns the summary of a simulation, and not its data
RECORDER = "the simulator of"  # wraps a simulator, and returns the arguments of its draws
DENSITY = "the log density of"

Result = TypeVar("Result")


class Callee(NamedTuple):
    """A function to be called, with its role and the name of its node."""

    role: str
    name: str
    function: Function | None
    of_data: bool = True  # whether it simulates data; other calls are free, and are never sent away

    @property
    def identity(self) -> tuple[str, str]:
        """The role and the name, which no other function of the model shares."""
        return self.role, self.name

    @property
    def is_quick_and_safe(self) -> bool:
        """Whether there is no reason to store its calls, or to make them in another process."""
        if not self.of_data or self.function is None:
            return True
        return self.role != RECORDER and is_trusted(self.function)  # a recorder wraps the user's


class BaseExecutor:
    """Makes calls in this process. A failure is raised, unless there is a ``record`` for it."""

    record: FailureRecord | None = None

    @contextmanager
    def recording(self) -> Iterator[FailureRecord]:
        """Keep a new record within a ``with`` block. A simulation that fails there gives NaN."""
        outer = self.record
        self.record = FailureRecord()
        try:
            with np.errstate(all="ignore"):  # overflow is expected, and is counted
                yield self.record
        finally:
            self.record = outer

    def require_most_to_work(self) -> None:
        """Raise an error if the record shows that most calls of some function have failed."""
        if self.record is not None:
            self.record.require_most_to_work()

    def run(
        self, role: str, name: str, function: Function | None, /, *args: Any, **nodes: Any
    ) -> Any:
        """Call a function that draws no data."""
        return call(role, name, function, *args, **nodes)

    def call(
        self, callee: Callee, rng: np.random.Generator, size: Any, arguments: Values, groups: int
    ) -> Any:
        """Call a function with a generator. In a budget, that counts as so many ``groups``."""
        return call(callee.role, callee.name, callee.function, rng, size, **arguments)

    def map(
        self, callee: Callee, rng: np.random.Generator, size: Any, cases: Iterable[Values], n: int
    ) -> Iterator[Any]:
        """Call a function once for each of ``n`` cases, and yield each result or error."""
        for arguments in cases:
            try:
                yield self.call(callee, rng, size, arguments, 1)
            except Raised as error:
                yield error

    def trace(self, callee: Callee, first: tuple[Any, ...], arguments: Values, groups: int) -> Any:
        """Call a function from within the work of ``evaluate``.

        ``first`` has its positional arguments, such as a tracer and a size. In a budget, the call
        counts as so many ``groups``.
        """
        return call(callee.role, callee.name, callee.function, *first, **arguments)

    def evaluate(
        self, callee: Callee, works: Iterable[Callable[[], Result]]
    ) -> Iterator[Result | Exception]:
        """Do some pieces of work that trace a function, and yield the result or error of each.

        They may be done in another process, so must change nothing but the generators they hold.
        """
        return map(outcome_of, works)


def outcome_of(work: Callable[[], Result]) -> Result | Exception:
    """Do a piece of work. An error that rules out only its cases is returned, and not raised."""
    try:
        return work()
    except (Raised, Untraceable, np.linalg.LinAlgError) as error:
        return error
