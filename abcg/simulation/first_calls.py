"""Find the calls with which a job begins, so that those of many jobs can be made side by side."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from typing_extensions import override

from abcg.graph.executor import BaseExecutor, Callee
from abcg.graph.values import Values
from abcg.simulation import calls
from abcg.simulation.calls import Call


def first_calls(job: Callable[[BaseExecutor], object]) -> list[Call]:
    """Run a job until it first asks for data to be simulated, and return what it asks for."""
    executor = _Interrupting()
    try:
        with executor.recording():
            job(executor)
    except _Reached as reached:
        return reached.calls
    return []


class _Reached(Exception):
    """Stops a job at its first simulation of data, and carries the calls that it asked for."""

    def __init__(self, calls: list[Call]) -> None:
        self.calls = calls


class _Interrupting(BaseExecutor):
    """An executor that draws parameters as usual, and raises ``_Reached`` in place of data."""

    @override
    def call(
        self, callee: Callee, rng: np.random.Generator, size: Any, arguments: Values, groups: int
    ) -> Any:
        if not callee.of_data:
            return super().call(callee, rng, size, arguments, groups)
        if callee.is_quick_and_safe:
            raise _Reached([])  # not worth sending
        raise _Reached([Call(callee, calls.request(callee, rng, size, arguments), groups)])

    @override
    def map(
        self, callee: Callee, rng: np.random.Generator, size: Any, cases: Iterable[Values], n: int
    ) -> Iterator[Any]:
        if not callee.of_data:
            return super().map(callee, rng, size, cases, n)
        raise _Reached(calls.with_separate_streams(callee, rng, size, cases))
