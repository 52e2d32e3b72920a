"""Call a node's function with a tracer, so that a failure costs only its own case.

A *case* is one draw of the parents, in one group.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.node import Array, Node, Raised, Values, call
from abcg.tracing.distributions import Size
from abcg.tracing.generator import Tracer

Index = tuple[Any, ...]  # of some cases
Count = Callable[[int], object]  # is told of the cases of each call, before it is made
Result = TypeVar("Result")


class Call(NamedTuple):
    """The function gets ``cases + size`` as its size, and returns the shape ``cases + shape``."""

    node: Node
    cases: Size
    size: Size
    shape: Size
    parents: Values
    counter: Count | None = None
    spread: bool = False  # a function of one case is given the parents of all

    def __call__(self, rng: np.random.Generator) -> Any:
        if self.counter:
            self.counter(math.prod(self.cases))
        size = self.size if self.spread else self.cases + self.size
        try:
            return call("node", self.node.name, self.node.function, rng, size, **self.parents)
        finally:
            if isinstance(rng, Tracer) and rng.refusal:
                raise rng.refusal

    def shaped(self, result: Any) -> Any:
        """What the function returned, as an array of the shape that it should have."""
        try:
            result = result.astype(float).filled(np.nan) if np.ma.is_masked(result) else result
            array = np.asarray(result)
            if array.dtype.kind not in "fiub":
                raise ValueError
            return array.reshape(self.cases + self.shape)
        except ValueError:
            raise Raised(f"node '{self.node.name}' did not return its numbers") from None

    def part(self, index: Index) -> "Call":
        """The cases in these slices."""
        parents = {
            name: v[
                tuple(s if n > 1 else slice(None) for s, n in zip(index, v.shape, strict=False))
            ]
            for name, v in self.parents.items()
        }
        cases = tuple(len(range(n)[s]) for n, s in zip(self.cases, index, strict=True))
        return self._replace(cases=cases, parents=parents)

    def singly(self) -> Iterator[tuple[Index, "Call"]]:
        """Each case, as a function of one case expects it."""
        lead, spread = len(self.cases), {}
        for name, value in self.parents.items():
            rest = value.shape[lead if name in self.node.by_row else lead + len(self.size) :]
            spread[name] = np.broadcast_to(
                value.reshape(value.shape[:lead] + rest), self.cases + rest
            )
        for index in np.ndindex(self.cases):
            parents = {name: value[index] for name, value in spread.items()}
            yield index, Call(self.node, (), self.size, self.shape, parents, self.counter)

    def attempts(
        self, work: Callable[[Index, "Call"], Result], strict: bool = False
    ) -> Iterator[tuple[Index, Result]]:
        """The results of ``work`` on as few calls as will do. Cases that fail are left out.

        With ``strict``, a refusal to be traced is raised.
        """
        whole = tuple(slice(0, n) for n in self.cases)
        together = self.node.vectorized or self.spread
        pending = [(whole, self)] if together else list(self.singly())[::-1]
        while pending:
            index, some = pending.pop()
            try:
                yield index, work(index, some)
            except (Raised, Untraceable, np.linalg.LinAlgError) as error:
                if strict and isinstance(error, Untraceable):
                    raise
                pending += [(half, self.part(half)) for half in _halves(index) if together]


def _halves(index: Index) -> list[Index]:
    for axis, span in enumerate(index):
        if isinstance(span, slice) and span.stop - span.start > 1:
            middle = (span.start + span.stop) // 2
            halves = slice(middle, span.stop), slice(span.start, middle)
            return [(*index[:axis], half, *index[axis + 1 :]) for half in halves]
    return []


def assembled(parts: Iterable[tuple[Index, Array]], shape: Size, failed: float = np.nan) -> Array:
    """The results of some attempts as one array, with ``failed`` in the cases that have none."""
    parts = list(parts)
    if len(parts) == 1 and parts[0][1].shape == shape:
        return parts[0][1]
    if sum(part.size for _, part in parts) == math.prod(shape):
        whole = np.empty(shape, np.result_type(*{part.dtype for _, part in parts}))
    else:
        whole = np.full(shape, failed)
    for index, part in parts:
        whole[index] = part
    return whole


def some_rows(values: Values, rows: Any) -> Values:
    """Known values, which have one row, stay as they are."""
    return {name: value if len(value) == 1 else value[rows] for name, value in values.items()}


def thinned(rng: np.random.Generator, values: Values, most: int) -> tuple[int, Values]:
    """At most so many of the rows, and their number."""
    rows = max(map(len, values.values()))
    kept = np.sort(rng.permutation(rows)[: max(most, 2)])
    return len(kept), some_rows(values, kept)
