"""The log density of given data in many cases, by as few replays as will do.

A sampler calls ``log_density``. The checks use ``Replays``, which also show how it came about.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from typing_extensions import override

from abcg.errors import Untraceable
from abcg.graph.cases import Index, Size
from abcg.graph.values import Array
from abcg.tracing.arrays.draws import Piece
from abcg.tracing.calls import TracedCall, assembled, sum_of_squares
from abcg.tracing.generator import Tracer
from abcg.tracing.lines import Line
from abcg.tracing.pushforward import Pushforward
from abcg.tracing.replay import Replay
from abcg.tracing.routing import Route, Routing


def log_density(call: TracedCall, routing: Routing, data: Array, missing: Any = False) -> Array:
    """The log density of each of the ``data``, (*cases, *shape), given those drawn before it.

    The data hold ``FILLER`` where they are ``missing``, and the terms there mean nothing. A case
    for which the function fails has −∞, and goes on the executor's record.
    """
    skipped = np.broadcast_to(missing, data.shape) if routing.order.skips_missing else None
    direct = routing.direct if call.takes_all_cases else None
    work = partial(_log_density, routing, direct, data, skipped)
    return call.evaluate(work, data.shape, failed=-np.inf, ignored=missing)


class Replays:
    """The replays of all the cases of a call for which the function works.

    Each array is shaped like the data, and is NaN in the other cases. With ``strict``, a refusal
    is raised.
    """

    def __init__(
        self,
        call: TracedCall,
        routing: Routing,
        data: Array,
        missing: Any = False,
        strict: bool = False,
    ) -> None:
        gaps = np.broadcast_to(missing, data.shape) if routing.order.skips_missing else None

        def replay(index: Index, part: TracedCall) -> Replay:
            return Replay(part, routing, data[index], False if gaps is None else gaps[index])

        self.parts = list(call.attempts(replay, strict))
        self.shape = data.shape

    @property
    def result(self) -> Array:
        """What the function returned."""
        return self._assembled(lambda replay: replay.result)

    @property
    def terms(self) -> Array:
        """The log density of each value that is drawn, whatever was returned; NaN for the rest."""
        return self._assembled(lambda replay: replay.terms(not_drawn=np.nan))

    @property
    def log_density(self) -> Array:
        """The log density of each value, with −∞ where the function failed or returned another."""
        return self._assembled(Replay.log_density, failed=-np.inf)

    def of_pieces(self, each: Callable[[Piece], Any], not_drawn: float = np.nan) -> Array:
        """A number or an array for each piece, in the places of the data that the piece became."""
        return self._assembled(lambda replay: replay.of_pieces(each, not_drawn))

    def line(self, wrong: Array) -> Line:
        """The user's line that drew the first of the values in this mask."""
        index, replay = next((index, replay) for index, replay in self.parts if wrong[index].any())
        return replay.first_draw(wrong[index]).line

    def _assembled(self, each: Callable[[Replay], Array], failed: float = np.nan) -> Array:
        arrays = ((index, each(replay)) for index, replay in self.parts)
        return assembled(arrays, self.shape, failed)


class DirectReplay(Tracer):
    """A replay of a function that returns its one draw as it is, and so has nothing to follow.

    Most functions are of that kind, and this takes two thirds of the time of a ``Replay``.
    """

    def __init__(self, call: TracedCall, route: Route, data: Array) -> None:
        super().__init__(call.cases, call.shape, call.broadcast)
        self.data = data.astype(route.dtype)  # a copy, which the function may change
        self.distribution: Pushforward | None = None  # stays None if it behaves otherwise this time
        try:
            result = self.run(call)
        except Untraceable:
            result = None
        if result is None or np.shape(result) != data.shape or np.count_nonzero(result != data):
            self.distribution = None

    @override
    def draw(self, distribution: Pushforward, shape: Size) -> Any:
        if shape != self.data.shape or self.draws_made > 1:
            raise Untraceable
        self.distribution = distribution
        return self.data


def _log_density(
    routing: Routing,
    direct: Route | None,
    data: Array,
    skipped: Array | None,
    index: Index,
    call: TracedCall,
) -> Array:
    """The terms of the cases at an index: −∞ where data are impossible, and NaN where it failed."""
    data = data[index]
    distribution = DirectReplay(call, direct, data).distribution if direct else None
    if distribution is not None:
        terms = distribution.unchecked_log_density(data)
        if math.isfinite(sum_of_squares(terms)):
            return terms
        terms = distribution.checked(terms, data)
        return np.where(np.isinf(terms) & _is_undefined(distribution, data), np.nan, terms)

    replay = Replay(call, routing, data, False if skipped is None else skipped[index])
    terms = replay.log_density()
    if math.isfinite(sum_of_squares(terms)):
        return terms
    undefined = replay.of_pieces(lambda piece: _is_undefined(piece.distribution, piece.data), 0)
    failed = np.isinf(terms) & ((undefined > 0) | ~np.isfinite(replay.result))
    return np.where(failed, np.nan, terms)


def _is_undefined(distribution: Pushforward, data: Array) -> Array:
    """Where a real generator would give no number, as with a negative sd or a mean that is NaN.

    Such a case is a failure of the simulator, of which the user is told. Data that are merely
    impossible are not. The two are told apart by whether the distribution has a median.
    """
    base = distribution.base
    if not distribution.maps and not distribution.is_mixture:
        doubtful = np.isnan(base.log_density(data))
    elif base.has_quantile:
        doubtful = np.isinf(distribution.log_density(data))
    else:
        numbers = distribution.numbers if distribution.elementwise else ()
        return reduce(np.logical_or, map(np.isnan, numbers), np.zeros(data.shape, bool))
    if not (doubtful.any() and base.has_quantile):
        return doubtful
    if not distribution.elementwise:
        return np.isnan(_median(distribution, data.shape))
    # A median can be very slow to find, so only the doubtful values get one.
    of_doubtful = distribution.with_numbers(
        np.broadcast_to(number, data.shape)[doubtful] if np.ndim(number) else number
        for number in distribution.numbers
    )
    undefined = np.zeros(data.shape, bool)
    undefined[doubtful] = np.isnan(_median(of_doubtful, (doubtful.sum(),)))
    return undefined


def _median(distribution: Pushforward, shape: Size) -> Array:
    """What the maps make of the base's median."""
    return distribution.forward(distribution.base.from_normal(np.zeros(shape)))
