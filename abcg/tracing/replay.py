"""A call of a simulator with a generator that hands back given data in place of drawing.

A draw is followed through its maps until it reaches the place where, by the ``Routing``, it is
data. There it is *pinned*: the function gets the next of the data in its place, so that later draws
depend on what was observed. By the chain rule, p(y₁, y₂, …) = p(y₁) p(y₂ | y₁) …, the density of
the data is then the product of those of the pinned pieces.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
from typing_extensions import override

from abcg.graph.cases import Size
from abcg.graph.values import Array
from abcg.tracing.arrays import merging
from abcg.tracing.arrays.array import TracedArray
from abcg.tracing.arrays.draws import Draw, Path, Piece
from abcg.tracing.arrays.traced import Follower, Reason, Traced
from abcg.tracing.calls import TracedCall
from abcg.tracing.closeness import close
from abcg.tracing.lines import users_line
from abcg.tracing.maps.base import forward
from abcg.tracing.pushforward import Pushforward
from abcg.tracing.routing import DataQueue, Route, Routing

FILLER = 1.0  # is handed back for a missing value; in the support of nearly every distribution
FEWEST_TO_STACK = 3  # pieces; as one array, those of a loop over 60 rows save a tenth of its time


class Replay(Follower):
    """Makes the call, with its draws pinned to the ``data``, and keeps the pieces and the result.

    The data are (*cases, *shape), and hold ``FILLER`` where they are ``missing``. ``real_draws``
    are those of a simulation that gave them, for use where the data leave a draw open.

    A *piece* is the part of a draw that is pinned at one time, such as one row in a loop.
    """

    def __init__(
        self,
        call: TracedCall,
        routing: Routing,
        data: Array,
        missing: Any = False,
        real_draws: Sequence[Array] = (),
    ) -> None:
        super().__init__(call.cases, call.shape, call.broadcast)
        self.routing = routing
        self.data = data
        self.real_draws = real_draws
        self.queue = DataQueue(data, missing, call.cases, routing.order)
        self.draws: list[Draw] = []
        self.pieces: list[Piece] = []
        # By draw: how many of its pieces `_recover` has inverted, and the values that they gave.
        self._recovered: dict[Draw, tuple[int, Array]] = {}
        self.result = call.shaped(self.run(call))

    # While the function runs

    @override
    def draw(self, distribution: Pushforward, shape: Size) -> Any:
        draw = Draw.made_at(users_line(), len(self.draws), distribution, shape)
        self.draws.append(draw)
        return self.reached(TracedArray(self, draw, distribution, shape))

    @override
    def reached(self, traced: Traced) -> Any:
        route = self.routing.route(traced.draw.site, traced.path)
        if route is None or self.is_settled(traced):
            return traced
        return self._pin(traced, traced.distribution, route)[()]

    @override
    def is_settled(self, traced: Traced) -> bool:
        self._require_unmerged(traced)
        return bool(traced.draw.pieces) and bool(_pinned(traced).all())

    @override
    def value(self, traced: Traced, reason: Reason) -> Array:
        if not self.is_settled(traced):
            return self._pin_off_route(traced)
        x = self._recover(traced.draw)[traced.indices]
        if traced.distribution.base.discrete and np.isfinite(x).all():
            x = x.astype(int)
        return np.asarray(traced.distribution.forward(x))

    @override
    def merged(self, operation: Any, terms: list[Any], latest: Traced, path: Path) -> Any:
        traced_terms = [term for term in terms if isinstance(term, Traced)]
        if not all(self._can_merge(term, latest) for term in traced_terms):
            return None
        arguments = (term.distribution if isinstance(term, Traced) else term for term in terms)
        base = merging.RULES[operation](*arguments)
        if base is None or np.broadcast(latest.indices, *base.numbers).shape != latest.shape:
            return None
        for term in traced_terms:
            self._require_unmerged(term)
            term.draw.mark_merged(term.indices)
        draw = Draw(
            latest.draw.number,
            latest.draw.line,
            latest.draw.site,
            Pushforward(base),
            latest.shape,
            operation,
            # Copies, since the function may go on to change a term in place.
            terms=tuple(term.copy() if isinstance(term, TracedArray) else term for term in terms),
            path=latest.path + path,
        )
        return self.reached(TracedArray(self, draw, draw.distribution, draw.shape))

    def blame(self, draw: Draw, cause: str) -> NoReturn:
        """Refuse for this cause, unless a draw was in doubt already, which is the likelier one."""
        for doubted in self.draws:
            if doubt := self.routing.doubts.get(doubted.site):
                self.refuse(doubt, doubted.line)
        self.refuse(cause, draw.line)

    def _can_merge(self, term: Traced, latest: Traced) -> bool:
        """Whether a term is hidden in the result. One that is itself among the data is not."""
        will_be_data = term is not latest and term.draw.site in self.routing.routes
        if term.draw.pieces or will_be_data:
            return False
        return term.shape == latest.shape and term.distribution.elementwise

    def _require_unmerged(self, traced: Traced) -> None:
        """Refuse a further use of a merged term, on which the merged draw would depend."""
        if traced.draw.merged is not None and traced.draw.merged[traced.indices].any():
            self.blame(traced.draw, "makes a draw that is used again after it has met another")

    def _pin(self, traced: Traced, distribution: Pushforward, route: Route) -> Array:
        """Take the next of the data for this array, and return what the function gets for it."""
        if traced.draw.pieces and _pinned(traced).any():
            self.blame(traced.draw, "makes a draw that several values of the data share")
        data = self.queue.take(traced.shape, route.time_first)
        if data is None:
            self.blame(traced.draw, "makes a draw that is not among the data")
        if route.unseen_maps:
            distribution = distribution.then(*route.unseen_maps)
        piece = Piece(traced.draw, traced.at, distribution, data, route.time_first)
        self.pieces.append(piece)
        traced.draw.add_piece(piece)
        for map_ in reversed(route.unseen_maps):
            data = map_.inverse(data)
        return np.array(data, route.dtype)

    def _pin_off_route(self, traced: Traced) -> Array:
        """Pin an array that must become numbers though it is not at the end of a route.

        It is taken to have been data at the last map that it shares with a route, or as it stands
        if its site has none.
        """
        draw = traced.draw
        base, maps = traced.distribution
        paths = self.routing.routes.get(draw.site) or [traced.path]
        shared = max(_common_length(path, traced.path) for path in paths) - len(draw.path)
        depth = max(len(draw.distribution.maps), shared)
        route = Route(int if base.discrete and not depth else float)
        data = self._pin(traced, Pushforward(base, maps[:depth]), route)
        return np.asarray(forward(maps[depth:], data))

    def _recover(self, draw: Draw) -> Array:
        """What was drawn before any map, as a flat array. Only pinned elements have a meaning."""
        if draw.number < len(self.real_draws):
            real = really_drawn(draw, self.real_draws)
            return real.ravel() if real.shape == draw.shape else np.full(draw.shape, np.nan).ravel()
        done, x = self._recovered.get(draw) or (0, np.empty(math.prod(draw.shape)))
        for piece in draw.pieces[done:]:
            at = slice(None) if piece.at is None else piece.at.ravel()
            x[at] = piece.distribution.inverse(piece.data).ravel()
        self._recovered[draw] = len(draw.pieces), x
        return x

    # Once it has returned. Each array is shaped like the data.

    def log_density(self) -> Array:
        """The ``terms``, with −∞ wherever the function did not return the data."""
        if not np.count_nonzero(self.result != self.data):
            return self.terms()
        return np.where(close(self.result, self.data), self.terms(), -np.inf)

    def terms(self, not_drawn: float = 0.0) -> Array:
        """The log density of each value given those drawn before it, whatever was returned."""
        if _can_be_stacked(self.pieces):
            terms = list(_stacked_terms(self.pieces))
        else:
            terms = [piece.distribution.log_density(piece.data) for piece in self.pieces]
        return self._laid_out(terms, not_drawn)

    def of_pieces(self, each: Callable[[Piece], Any], not_drawn: float) -> Array:
        """A number or an array for each piece, in the places of the data that the piece became."""
        arrays = [np.broadcast_to(each(piece), piece.data.shape) for piece in self.pieces]
        return self._laid_out(arrays, not_drawn)

    def first_draw(self, among: Array) -> Draw:
        """The earliest of the draws that made the data in this mask."""
        numbers = self.of_pieces(lambda piece: piece.draw.number, len(self.draws) - 1)
        return self.draws[int(numbers[among].min())]

    def _laid_out(self, arrays: list[Array], not_drawn: float) -> Array:
        pairs = zip(arrays, self.pieces, strict=True)
        parts = [self.queue.by_line(array, piece.time_first) for array, piece in pairs]
        return self.queue.put_back(parts, not_drawn)


def really_drawn(draw: Draw, real_draws: Sequence[Array]) -> Array:
    """A draw's value before any map, given those of a simulation's calls of the generator."""
    if not draw.terms:
        return real_draws[draw.number]

    def value(term: Any) -> Any:
        if not isinstance(term, Traced):
            return term
        return term.distribution.forward(really_drawn(term.draw, real_draws).ravel()[term.indices])

    return draw.operation(*map(value, draw.terms))


def _pinned(traced: Traced) -> Array:
    """Which elements of an array are pinned, given that its draw has a piece."""
    mask = traced.draw.pinned
    return np.ones((), bool) if mask is None else mask[traced.indices]


def _common_length(first: Path, second: Path) -> int:
    """The number of maps with which both paths start."""
    for depth, (one, other) in enumerate(zip(first, second, strict=False)):
        if one != other:
            return depth
    return min(len(first), len(second))


def _can_be_stacked(pieces: list[Piece]) -> bool:
    """Whether there are several pieces that differ only in their numbers and their data."""
    if len(pieces) < FEWEST_TO_STACK or not pieces[0].distribution.elementwise:
        return False
    return len({(piece.data.shape, piece.distribution.structure) for piece in pieces}) == 1


def _stacked_terms(pieces: list[Piece]) -> Array:
    """The log densities of all the pieces in one evaluation, with the pieces on a first axis."""
    data = np.array([piece.data for piece in pieces])
    numbers = []
    for of_each_piece in zip(*(piece.distribution.numbers for piece in pieces), strict=True):
        stacked = np.empty(data.shape)
        for i, number in enumerate(of_each_piece):
            stacked[i] = number
        numbers.append(stacked)
    return pieces[0].distribution.with_numbers(numbers).log_density(data)
