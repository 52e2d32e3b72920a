"""Several comparisons of one continuous draw, joined into one step function of it.

An operation that has a draw twice cannot usually be followed. But a comparison is a step function
of the draw, and so is any operation on several of those. Its edges are all of theirs, and its value
between two edges is the operation on their values there. Those values are found by counting edges,
and not by trying points, so that thresholds may be infinite or equal.
"""

from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from abcg.graph.values import Array
from abcg.tracing.arrays.traced import Traced
from abcg.tracing.maps.base import Maps, forward
from abcg.tracing.maps.coarse import Below
from abcg.tracing.maps.invertible import Rescale, Shift
from abcg.tracing.maps.steps import StepFunction, StepTable
from abcg.tracing.pushforward import Pushforward

# For each comparison: whether it is true once the draw, as its first argument, is past a threshold.
TRUE_ABOVE = {np.greater: True, np.greater_equal: True, np.less: False, np.less_equal: False}


def has_thresholds(traced: Traced) -> bool:
    """Whether an array was made by comparing a draw with something."""
    return any(isinstance(map_, Below) for map_ in traced.distribution.maps)


def is_hidden_scale(distribution: Pushforward) -> bool:
    """Whether steps of it have known probabilities: its values are continuous and independent."""
    return distribution.continuous and distribution.elementwise


def joined(function: Any, args: Sequence[Any]) -> Any:
    """An elementwise function of step functions of one draw, as one of those; or else None."""
    operands = [arg for arg in args if isinstance(arg, Traced)]
    first = operands[0]
    is_elementwise = function is np.where or getattr(function, "signature", "") is None
    if not is_elementwise or not all(_has_same_elements(first, other) for other in operands):
        return None
    constants = [arg for arg in args if not isinstance(arg, Traced)]
    if np.broadcast(first.indices, *constants).shape != first.shape:
        return None
    hidden = _hidden_scale(operands)
    if not is_hidden_scale(hidden):
        return None
    found = [_table(each.distribution.maps[len(hidden.maps) :], first.ndim) for each in operands]
    tables = [table for table in found if table is not None]
    if len(tables) < len(operands):
        return None

    edges, values = _on_common_edges(tables)
    of_operands = iter(values)
    results = function(*(next(of_operands) if isinstance(arg, Traced) else arg for arg in args))
    drawn = None
    if first.drawn is not None:
        drawn = function(*(arg.drawn if isinstance(arg, Traced) else arg for arg in args))
    distribution = hidden.then(StepFunction(StepTable(edges, results)))
    steps = type(first)(first.tracer, first.draw, distribution, first.shape, first.at, drawn)
    return first.tracer.reached(steps)


def reduced(thresholds: Array, true_above: bool, reduction: Callable[..., Array]) -> StepFunction:
    """A reduction, such as a sum, of a draw's comparisons with thresholds along their axis 0."""
    count = len(thresholds)
    ranks = thresholds.argsort(axis=0).argsort(axis=0)
    intervals = np.arange(count + 1).reshape(-1, *(1,) * thresholds.ndim)
    is_past = ranks < intervals  # (intervals, thresholds, ...)
    return StepFunction(
        StepTable(np.sort(thresholds, axis=0), reduction(is_past == true_above, axis=1))
    )


def _has_same_elements(first: Traced, other: Traced) -> bool:
    if other.draw is not first.draw or other.shape != first.shape:
        return False
    return other.at is first.at or np.array_equal(other.indices, first.indices)


def _hidden_scale(operands: Sequence[Traced]) -> Pushforward:
    """The draw after all the maps that these arrays share before any comparison."""
    base, maps = operands[0].distribution
    # Indexing copies the maps, so those that the generator gave the draw are not told by identity.
    given = len(operands[0].draw.distribution.maps)
    later = zip(*(each.distribution.maps[given:] for each in operands), strict=False)

    def is_shared(of_each: Maps) -> bool:
        return not isinstance(of_each[0], Below) and all(map_ is of_each[0] for map_ in of_each)

    return Pushforward(base, maps[: given + len(list(takewhile(is_shared, later)))])


def _table(maps: Maps, axes: int) -> StepTable | None:
    """The step function that these maps make of a draw with so many axes, if they make one.

    They must be shifts and scales, then a comparison or steps, and then any maps at all.
    """
    linear = list(takewhile(lambda map_: type(map_) in (Shift, Rescale), maps))
    comparison = maps[len(linear)] if len(linear) < len(maps) else None
    if isinstance(comparison, StepFunction):
        edges = _stacked(comparison.edges, axes)
        values = _stacked(comparison.values, axes)
    elif type(comparison) is Below:
        edges = _stacked(comparison.numbers, axes)
        values = _stacked([True, False], axes)
    else:
        return None
    values = forward(maps[len(linear) + 1 :], values)
    for map_ in reversed(linear):
        edges = map_.inverse(edges)
        if type(map_) is Rescale:
            is_reversed = np.signbit(1.0 * map_.numbers[0])
            edges = np.where(is_reversed, edges[::-1], edges)
            values = np.where(is_reversed, values[::-1], values)
    return StepTable(edges, values)


def _on_common_edges(tables: Sequence[StepTable]) -> tuple[Array, list[Array]]:
    """The edges of all the tables in order, and each table's values between those."""
    edges = np.array(np.broadcast_arrays(*(edge for table in tables for edge in table.edges)))
    owners = np.repeat(np.arange(len(tables)), [len(table.edges) for table in tables])
    owners_in_order = owners[edges.argsort(axis=0, kind="stable")]
    values = []
    for number, table in enumerate(tables):
        passed = np.cumsum(owners_in_order == number, axis=0)
        interval = np.concatenate([np.zeros_like(passed[:1]), passed])
        values.append(np.take_along_axis(table.values, interval, axis=0))
    return np.sort(edges, axis=0), values


def _stacked(numbers: Sequence[Any], axes: int) -> Array:
    """Some numbers on a first axis, before so many that broadcast against the draw."""
    stacked = np.array(np.broadcast_arrays(*numbers))
    return stacked.reshape(len(stacked), *(1,) * (axes + 1 - stacked.ndim), *stacked.shape[1:])
