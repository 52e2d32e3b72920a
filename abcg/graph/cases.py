"""The cases of one call, and the search for those at fault when the call fails.

A *case* is one draw of a node's parents, in one group. A vectorised function gets many at once, on
the leading axes of its arguments. An argument that all share has 1 in the place of an axis.
"""

from collections.abc import Callable, Collection, Iterator
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from abcg.graph.values import Values

Size = tuple[int, ...]  # the shape of an array, or some of its axes
Index = tuple[Any, ...]  # of some cases: a slice or a number for each axis
Result = TypeVar("Result")


def halved(
    attempt: Callable[[Index], Result | Exception], index: Index, error: Exception
) -> Iterator[tuple[Index, Result | Exception]]:
    """Halve the cases at ``index``, which failed with ``error``, until those at fault are alone.

    An attempt that fails returns its error. Each case is in exactly one of the pairs yielded.
    """
    halves = _halves(index)
    if not halves:
        yield index, error
    for half in halves:
        outcome = attempt(half)
        if isinstance(outcome, Exception):
            yield from halved(attempt, half, outcome)
        else:
            yield half, outcome


def _halves(index: Index) -> list[Index]:
    """Split the first axis that has several cases. A single case has no halves."""
    for axis, span in enumerate(index):
        if span.stop - span.start > 1:
            middle = (span.start + span.stop) // 2
            halves = slice(span.start, middle), slice(middle, span.stop)
            return [(*index[:axis], half, *index[axis + 1 :]) for half in halves]
    return []


@lru_cache(maxsize=64)
def every(cases: Size) -> Index:
    """The index of all the cases."""
    return tuple(slice(0, length) for length in cases)


def part(cases: Size, arguments: Values, index: Index) -> tuple[Size, Values]:
    """The shape and the arguments of the cases in these slices."""
    sliced = {}
    for name, value in arguments.items():
        spans = zip(index, value.shape, strict=False)
        sliced[name] = value[tuple(span if length > 1 else slice(None) for span, length in spans)]
    return tuple(len(range(n)[span]) for n, span in zip(cases, index, strict=True)), sliced


def singly(
    cases: Size, arguments: Values, data_axes: int, by_row: Collection[str]
) -> Iterator[tuple[Index, Values]]:
    """Yield the index of each case, with the arguments that a function of one case expects.

    The ``data_axes`` follow those of the cases. Only the arguments ``by_row`` keep them.
    """
    lead = len(cases)
    spread = {}
    for name, value in arguments.items():
        rest = value.shape[lead if name in by_row else lead + data_axes :]
        spread[name] = np.broadcast_to(value.reshape(value.shape[:lead] + rest), cases + rest)
    for index in np.ndindex(cases):
        yield index, {name: value[index] for name, value in spread.items()}
