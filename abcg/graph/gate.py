"""The place that every call of a simulator of data passes, so that a fit can take charge of it.

With no gate open, as in ``Model.simulate``, the function is just called. A fit opens one that
counts the calls, and may store them or make them elsewhere: see ``simulation/spending.py``.
"""

from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.node import Function, Raised, Values, call


class Callee(NamedTuple):
    """A node's function, or its fused simulator."""

    role: str
    name: str
    function: Function | None


class Gate:
    def together(
        self, callee: Callee, rng: np.random.Generator, size: Any, arguments: Values, count: int
    ) -> Any:
        """One call, which simulates ``count`` groups."""
        return call(*callee, rng, size, **arguments)

    def each(
        self,
        callee: Callee,
        rng: np.random.Generator,
        size: Any,
        cases: Iterable[Values],
        count: int,
    ) -> Iterator[Any]:
        """One call for each of ``count`` cases. One that fails gives its error as its result."""
        for arguments in cases:
            try:
                yield self.together(callee, rng, size, arguments, 1)
            except Raised as error:
                yield error


PLAIN = Gate()
OPEN: ContextVar[Gate] = ContextVar("gate", default=PLAIN)
