"""What a simulator asks of its executor. A fit has the full one, of ``simulation/executor.py``."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.failures import Record
from abcg.graph.functions import Function, Raised, Values, call, is_trusted

NODE, FUSED, RECORDER = "node", "the fused simulator of", "the simulator of"


class Callee(NamedTuple):
    """A ``function(rng, size, **arguments)``. Its role and its node's name identify it."""

    role: str
    name: str
    function: Function | None

    @property
    def is_built_in(self) -> bool:
        """Then it is quick and safe. In any other role, it may wrap a user's function."""
        return self.role in (NODE, FUSED) and is_trusted(self.function or int)


class BaseExecutor:
    """Just makes the calls. A failure is raised, unless there is a ``record`` to put it on."""

    record: Record | None = None

    @contextmanager
    def recording(self) -> Iterator[Record]:
        """Start a new record, for the while. A simulation that fails is then NaN."""
        outer, self.record = self.record, Record()
        try:
            with np.errstate(all="ignore"):  # overflow is expected, and is counted
                yield self.record
        finally:
            self.record = outer

    def require_most_to_work(self) -> None:
        if self.record is not None:
            self.record.require_most_to_work()

    def call(
        self, callee: Callee, rng: np.random.Generator, size: Any, arguments: Values, groups: int
    ) -> Any:
        """One call, which simulates so many ``groups``."""
        return call(*callee, rng, size, **arguments)

    def map(
        self, callee: Callee, rng: np.random.Generator, size: Any, cases: Iterable[Values], n: int
    ) -> Iterator[Any]:
        """One call for each of ``n`` cases. One that fails gives its error as its result."""
        for arguments in cases:
            try:
                yield self.call(callee, rng, size, arguments, 1)
            except Raised as error:
                yield error
