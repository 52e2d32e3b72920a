"""Simulate so that a failure costs its own candidate, and nothing else.

A call holds many *cases*: a row, or a group in a row. If it raises, it is halved and tried again
until the cases at fault are alone. Those become NaN, and go on the run's record.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import failures
from abcg.graph.cases import Index, Size, every, halved, part, singly
from abcg.graph.functions import Array, Raised, Values

Errors = list[tuple[Any, Raised]]  # an index of cases, and what they raised
# Simulates the cases of this shape. Arguments begin with those axes, or with 1 in their place.
Attempt = Callable[[Size, Values], Array]

HUGE = 1e30  # an argument beyond this, or as near to zero, has all but overflowed
OVERFLOW = re.compile("overflow|too large", re.IGNORECASE)
NOT_VECTORISED = re.compile("shape|broadcast|ambiguous|scalar")  # if each case works alone
MOST_COMPONENTS = 8  # of a vector, in the search for the region of the failures


def together(
    record: failures.Record | None,
    owner: str,
    attempt: Attempt,
    cases: Size,
    arguments: Values,
    own: Size | None = None,
    ignored: Array | None = None,
) -> Array:
    """All cases in one call, if that works. Each gives an array of shape ``own``, where known.

    It does not matter whether the ``ignored`` values are finite.
    """
    errors: Errors = []
    try:
        result = attempt(cases, arguments)
    except Raised as error:
        if record is None:
            raise
        pieces, errors = _apart(attempt, cases, arguments, error)
        if (own is None and not pieces) or (not errors and NOT_VECTORISED.search(str(error))):
            raise
        errors = errors if pieces else [(..., error)]
        result = np.full(cases + (pieces[0][1].shape[len(cases) :] if own is None else own), np.nan)
        for index, piece in pieces:
            result[index] = piece
    _count(record, owner, result, cases, arguments, errors, ignored)
    return result


def _apart(
    attempt: Attempt, cases: Size, arguments: Values, error: Raised
) -> tuple[list[tuple[Index, Array]], Errors]:
    """The results and the errors of cases that raised ``error`` together."""
    whole = every(cases)

    def on_part(index: Index) -> Array | Raised | None:
        try:
            return error if index is whole else attempt(*part(cases, arguments, index))
        except Raised as again:
            return again
        except AbcgError:  # the budget is spent, or the function cannot take only some groups
            return None

    pieces, errors = [], Errors()
    for index, outcome in halved(on_part, whole):
        if isinstance(outcome, np.ndarray):
            pieces.append((index, outcome))
        else:
            errors.append((index, outcome if isinstance(outcome, Raised) else error))
    return pieces, errors


def one_at_a_time(
    record: failures.Record | None,
    name: str,
    each: Callable[[Size, Iterable[Values], int], Iterator[Any]],
    size: Size,
    arguments: Values,
    *,
    own_axes: int,
    own: Size,
    by_row: Collection[str] = (),
    ignored: Array | None = None,
) -> Array:
    """Loop a function that makes one draw; the last ``own_axes`` of ``size`` are that draw's.

    Only the arguments ``by_row`` vary along those axes, and keep them. A draw should have the
    shape ``own``; if all agree on another, the caller is left to say so.
    """
    cases, one = size[: len(size) - own_axes], size[len(size) - own_axes :]
    draws: list[Array] = []
    errors: Errors = []
    nothing = np.full(own, np.nan)
    parents = (case for _, case in singly(cases, arguments, own_axes, by_row))
    results = each(one, parents, math.prod(cases))
    for index, returned in zip(np.ndindex(cases), results, strict=True):
        try:
            if isinstance(returned, Raised):
                raise returned
            drawn = as_numbers(name, returned)
            if drawn.shape != own and drawn.size and np.isnan(drawn).all():
                drawn = nothing
        except Raised as error:
            if record is None:
                raise
            drawn = nothing
            errors.append((index, error))
        draws.append(drawn[None] if own == (1,) and not drawn.ndim else drawn)
    if len({drawn.shape for drawn in draws}) > 1:
        raise varying_length(name)
    result = np.array(draws).reshape(cases + draws[0].shape)
    if draws[0].shape == own:
        _count(record, f"'{name}'", result, cases, arguments, errors, ignored)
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


def _count(
    record: failures.Record | None,
    owner: str,
    result: Array,
    cases: Size,
    arguments: Values,
    errors: Errors,
    ignored: Array | None,
) -> None:
    """Count the cases of one call, and the ways in which any failed."""
    if record is None:
        return
    own = record.of[owner]
    own.tried += cases[0] * (cases[1] if len(cases) > 1 else 1)
    if all_finite(result):
        return
    wild = ~np.isfinite(result)
    if ignored is not None:
        wild &= ~ignored
    failed, raised, overflowed = (np.zeros(cases, bool) for _ in range(3))
    # Failures are few, so all that follows looks at those alone.
    places = np.flatnonzero(wild)
    if not len(places):
        return
    which = places // (result.size // failed.size)
    failed.flat[which] = True
    overflowed.flat[which[np.isinf(result.flat[places])]] = True
    for index, _ in errors:
        failed[index] = True
    columns, which = _columns(arguments, cases), np.flatnonzero(failed)
    if columns:
        size = np.abs([column.flat[which] for column in columns.values()], dtype=float)
        overflowed.flat[which] |= (~(size < HUGE) | ((size < 1 / HUGE) & (size > 0))).any(axis=0)
    lost = {way: np.zeros(cases, bool) for way in (failures.CRASHED, failures.TIMED_OUT)}
    for index, error in errors:
        lost.get(error.lost, raised)[index] = True
        overflowed[index] |= bool(OVERFLOW.search(str(error)))
        own.first = own.first or error
    ways = {
        failures.RAISED: raised & ~overflowed,
        failures.NOT_A_NUMBER: failed & ~raised & ~overflowed,
        failures.OVERFLOWED: failed & overflowed,
    }
    if (gone := lost[failures.CRASHED] | lost[failures.TIMED_OUT]).any():
        ways = {way: some & ~gone for way, some in ways.items()} | lost
        own.lose({label: column[gone].astype(float).tolist() for label, column in columns.items()})
    own.counts.update({way: n for way, some in ways.items() if (n := int(np.count_nonzero(some)))})
    if own.wants_examples:
        own.remember({label: column.astype(float) for label, column in columns.items()}, failed)


def _columns(arguments: Values, cases: Size) -> dict[str, Array]:
    """Each number that a case was given, by a label such as ``beta[1]``."""
    columns = {}
    for name, value in arguments.items():
        flat = value.reshape(*value.shape[: len(cases)], -1)
        if value.dtype.kind in "fiu" and flat.shape[-1] <= MOST_COMPONENTS:
            for i in range(flat.shape[-1]):
                label = name if flat.shape[-1] == 1 else f"{name}[{i}]"
                columns[label] = np.broadcast_to(flat[..., i], cases)
    return columns
