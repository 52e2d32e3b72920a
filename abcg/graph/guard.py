"""Simulate so that a failure costs its own candidate, and nothing else.

If a call of many cases raises, it is halved until the cases at fault are alone (see ``cases.py``).
Those become NaN, and go on the run's record. With no record, the first error is raised.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.cases import Index, Size, every, halved, part, singly
from abcg.graph.failures import FailedCall, FailureRecord
from abcg.graph.functions import Raised
from abcg.graph.places import Locator
from abcg.graph.returned import as_numbers, varying_length
from abcg.graph.values import Array, Values

Errors = list[tuple[Any, Raised]]  # an index of cases, and what they raised
# Simulates the cases of this shape. Arguments begin with those axes, or with 1 in their place.
Attempt = Callable[[Size, Values], Array]

# So many calls must fail for their shape alone, before a function is taken not to be vectorised.
# For one that fails by chance in three cases of ten, two calls in 100,000 look like that.
CONVINCING_FAILURES = 15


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
    """Simulate all cases in one call, or in parts if that raises. Returns (*cases, *shape).

    ``owner`` is the function's name on the record, and ``shape`` that of one case's result, where
    it is known. It does not matter whether the ``ignored`` values are finite.
    """
    errors: Errors = []
    try:
        result = attempt(cases, arguments)
    except Raised as error:
        if record is None:
            raise
        halving = _Halving(attempt, cases, arguments, error)
        if halving.fails_for_its_shape() or (shape is None and not halving.pieces):
            raise
        errors = halving.errors if halving.pieces else [(..., error)]
        result = halving.assembled(shape)
    record_call(record, owner, result, cases, arguments, errors, ignored, origin)
    return result


class _Halving:
    """The cases of a call that raised ``error``, simulated again in ever smaller parts."""

    def __init__(self, attempt: Attempt, cases: Size, arguments: Values, error: Raised) -> None:
        self.attempt = attempt
        self.cases = cases
        self.arguments = arguments
        self.error = error
        self.pieces: list[tuple[Index, Array]] = []  # the parts that worked, with their results
        self.errors: Errors = []  # the cases that did not
        self._shapes_that_failed = [cases]  # with an entry for each such call
        self._shapes_that_worked: set[Size] = set()
        for index, outcome in halved(self._try, every(cases), error):
            if isinstance(outcome, np.ndarray):
                self.pieces.append((index, outcome))
            else:
                self.errors.append((index, outcome if isinstance(outcome, Raised) else error))

    def assembled(self, shape: Size | None) -> Array:
        """The pieces as one array, with NaN in the cases that failed."""
        if shape is None:
            shape = self.pieces[0][1].shape[len(self.cases) :]
        result = np.full(self.cases + shape, np.nan)
        for index, piece in self.pieces:
            result[index] = piece
        return result

    def fails_for_its_shape(self) -> bool:
        """Whether the function cannot take many cases at once, and did not just fail by chance.

        Such a function must be refused. It would be very slow, and a part in which its axes happen
        to broadcast would be wrong. No case of it is at fault, and a call's shape alone decides
        whether it works.
        """
        worked = self._shapes_that_worked
        if self.errors or not self.error.shapes or worked.intersection(self._shapes_that_failed):
            return False
        lacking = CONVINCING_FAILURES - len(self._shapes_that_failed)
        if lacking <= 0:
            return not self._only_limits_its_rows()
        # A small call has too few parts to tell. It is repeated only if some had to stand alone.
        has_many_rows = self.cases[0] > 1
        if not any(math.prod(shape) == 1 or (has_many_rows and shape[0] == 1) for shape in worked):
            return False
        return all(isinstance(self._try(every(self.cases)), Raised) for _ in range(lacking))

    def _only_limits_its_rows(self) -> bool:
        """Whether the function merely refuses large calls, and works for any fewer rows."""
        fewer = max(shape[0] for shape in self._shapes_that_worked) - 1
        if fewer < 2:
            return False
        _, *other_axes = every(self.cases)
        return isinstance(self._try((slice(0, fewer), *other_axes)), np.ndarray)

    def _try(self, index: Index) -> Array | Raised | None:
        """The result or the error of some cases, or None if they cannot be tried."""
        cases, arguments = part(self.cases, self.arguments, index)
        try:
            result = self.attempt(cases, arguments)
        except Raised as error:
            self._shapes_that_failed.append(cases)
            return error
        except AbcgError:  # the budget is spent, or the function cannot take only some groups
            return None
        self._shapes_that_worked.add(cases)
        return result


def one_at_a_time(
    record: FailureRecord | None,
    name: str,
    call_each: Callable[[Iterable[Values], int], Iterator[Any]],
    cases: Size,
    arguments: Values,
    *,
    data_axes: int,
    shape: Size,
    row_inputs: Collection[str] = (),
    ignored: Array | None = None,
    origin: Locator | None = None,
) -> Array:
    """Simulate the cases of the node ``name``, whose function takes only one in a call.

    ``call_each`` takes the cases' arguments and their number, and yields each result or error.
    Here the arguments have ``data_axes`` after those of the cases, which only the ``row_inputs``
    keep. A draw should have this ``shape``; if all agree on another, the caller is left to say so.
    """
    draws: list[Array] = []
    errors: Errors = []
    nothing = np.full(shape, np.nan)
    parents = (case for _, case in singly(cases, arguments, data_axes, row_inputs))
    results = call_each(parents, math.prod(cases))
    for index, result in zip(np.ndindex(cases), results, strict=True):
        try:
            if isinstance(result, Raised):
                raise result
            drawn = as_numbers(name, result)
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
    stacked = np.array(draws).reshape(cases + draws[0].shape)
    if draws[0].shape == shape:
        record_call(record, f"'{name}'", stacked, cases, arguments, errors, ignored, origin)
    return stacked


def all_finite(array: Array) -> bool:
    """Whether an array has no NaN and no infinity. Counting is quicker than ``all``."""
    return bool(np.count_nonzero(np.isfinite(array)) == array.size)


def record_call(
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
    not_finite = ~np.isfinite(result)
    if ignored is not None:
        not_finite &= ~ignored
    at = np.flatnonzero(not_finite)  # failures are few, so what follows looks at those alone
    if not len(at):
        return
    case_of = at // (result.size // math.prod(cases))
    failed = np.zeros(cases, bool)
    failed.flat[case_of] = True
    infinite = np.zeros(cases, bool)
    infinite.flat[case_of[np.isinf(result.flat[at])]] = True
    drawn = origin is None or origin.may_draw
    failures.note(FailedCall(failed, infinite, errors, arguments, origin, drawn))
