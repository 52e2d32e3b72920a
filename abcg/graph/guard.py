"""Simulate so that a failure costs its own candidate, and nothing else.

If a call of many cases raises, it is halved until the cases at fault are alone (see ``cases.py``).
Those become NaN, and go on the run's record.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.cases import Index, Size, every, halved, part, singly
from abcg.graph.failures import FailedCall, FailureRecord
from abcg.graph.functions import Raised
from abcg.graph.node import Array, Values
from abcg.graph.places import Locator

Errors = list[tuple[Any, Raised]]  # an index of cases, and what they raised
# Simulates the cases of this shape. Arguments begin with those axes, or with 1 in their place.
Attempt = Callable[[Size, Values], Array]

# Python and NumPy have no class for the error of a function that expects one case and gets many.
NOT_VECTORISED = re.compile("shape|broadcast|ambiguous|scalar")


def together(
    record: FailureRecord | None,
    owner: str,
    attempt: Attempt,
    cases: Size,
    arguments: Values,
    shape: Size | None = None,
    ignored: Array | None = None,
    origin: Locator | None = None,
) -> Array:
    """All cases in one call, if that works. Each gives an array of this ``shape``, where known.

    It does not matter whether the ``ignored`` values are finite.
    """
    errors: Errors = []
    try:
        result = attempt(cases, arguments)
    except Raised as error:
        if record is None:
            raise
        pieces, errors = _apart(attempt, cases, arguments, error)
        if (shape is None and not pieces) or (not errors and NOT_VECTORISED.search(str(error))):
            raise
        errors = errors if pieces else [(..., error)]
        result = np.full(
            cases + (pieces[0][1].shape[len(cases) :] if shape is None else shape), np.nan
        )
        for index, piece in pieces:
            result[index] = piece
    count(record, owner, result, cases, arguments, errors, ignored, origin)
    return result


def _apart(
    attempt: Attempt, cases: Size, arguments: Values, error: Raised
) -> tuple[list[tuple[Index, Array]], Errors]:
    """The results and the errors of cases that raised ``error`` together."""

    def on_part(index: Index) -> Array | Raised | None:
        try:
            return attempt(*part(cases, arguments, index))
        except Raised as again:
            return again
        except AbcgError:  # the budget is spent, or the function cannot take only some groups
            return None

    pieces, errors = [], Errors()
    for index, outcome in halved(on_part, every(cases), error):
        if isinstance(outcome, np.ndarray):
            pieces.append((index, outcome))
        else:
            errors.append((index, outcome if isinstance(outcome, Raised) else error))
    return pieces, errors


def one_at_a_time(
    record: FailureRecord | None,
    name: str,
    each: Callable[[Size, Iterable[Values], int], Iterator[Any]],
    size: Size,
    arguments: Values,
    *,
    data_axes: int,
    shape: Size,
    by_row: Collection[str] = (),
    ignored: Array | None = None,
    origin: Locator | None = None,
) -> Array:
    """Loop a function that makes one draw; the last ``data_axes`` of ``size`` are that draw's.

    Only the arguments ``by_row`` vary along those axes, and keep them. A draw should have
    this ``shape``; if all agree on another, the caller is left to say so.
    """
    cases, one = size[: len(size) - data_axes], size[len(size) - data_axes :]
    draws: list[Array] = []
    errors: Errors = []
    nothing = np.full(shape, np.nan)
    parents = (case for _, case in singly(cases, arguments, data_axes, by_row))
    results = each(one, parents, math.prod(cases))
    for index, returned in zip(np.ndindex(cases), results, strict=True):
        try:
            if isinstance(returned, Raised):
                raise returned
            drawn = as_numbers(name, returned)
            if drawn.shape != shape and drawn.size and np.isnan(drawn).all():
                drawn = nothing
        except Raised as error:
            if record is None:
                raise
            drawn = nothing
            errors.append((index, error))
        draws.append(drawn[None] if shape == (1,) and not drawn.ndim else drawn)
    if len({drawn.shape for drawn in draws}) > 1:
        raise varying_length(name)
    result = np.array(draws).reshape(cases + draws[0].shape)
    if draws[0].shape == shape:
        count(record, f"'{name}'", result, cases, arguments, errors, ignored, origin)
    return result


def all_finite(array: Array) -> bool:
    return bool(np.count_nonzero(np.isfinite(array)) == array.size)


def as_numbers(name: str, result: Any) -> Array:
    """What a node's function returned, as an array. A masked value is NaN."""
    if type(result) is not np.ndarray:
        if np.ma.is_masked(result):
            return np.asarray(result.astype(float).filled(np.nan))
        try:
            result = np.array(result)
        except ValueError:
            raise varying_length(name) from None
    if result.dtype.kind not in "fiub":
        if result.size and np.ndim(result.flat[0]):
            raise varying_length(name)
        raise Raised(f"node '{name}' must return an array of numbers; is a return missing?")
    return result


VARYING = (
    "For output of varying length, let the function return its summaries, as in "
    "[len(times), times.sum()], and give observed() the same summaries of the data, with "
    "summary=lambda s: s"
)


def varying_length(name: str) -> AbcgError:
    return AbcgError(f"the draws of '{name}' must all have one shape, and do not. {VARYING}")


def count(
    record: FailureRecord | None,
    owner: str,
    result: Array,
    cases: Size,
    arguments: Values,
    errors: Errors,
    ignored: Array | None,
    origin: Locator | None,
) -> None:
    """Put one call on the record: its cases, and those that raised or were not finite."""
    if record is None:
        return
    failures = record.of[owner]
    failures.tried += math.prod(cases)
    if all_finite(result):
        return
    wild = ~np.isfinite(result)
    if ignored is not None:
        wild &= ~ignored
    at = np.flatnonzero(wild)  # failures are few, so what follows looks at those alone
    if not len(at):
        return
    failed, infinite = np.zeros(cases, bool), np.zeros(cases, bool)
    case_of = at // (result.size // failed.size)
    failed.flat[case_of] = True
    infinite.flat[case_of[np.isinf(result.flat[at])]] = True
    drawn = origin is None or origin.may_draw
    failures.note(FailedCall(failed, infinite, errors, arguments, origin, drawn))
