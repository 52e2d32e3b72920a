"""The density of given data, by running their simulator on a generator that hands them back.

A draw is followed through its maps until it reaches the place where, by the ``Plan``, it is data.
There it is *pinned*: the function gets the next of the data in its place, so that later draws
depend on what was observed. The density is the product of those of the pinned pieces.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial, reduce
from typing import Any, NamedTuple, NoReturn

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.node import Array
from abcg.tracing.calls import Call, Index, assembled, sum_of_squares
from abcg.tracing.closeness import close
from abcg.tracing.distributions import Size
from abcg.tracing.generator import Line, Tracer, users_line
from abcg.tracing.maps import Map, forward
from abcg.tracing.merging import RULES
from abcg.tracing.pushforward import Pushforward
from abcg.tracing.traced import Draw, Follower, Path, Piece, Site, Traced

FILLER = 1.0  # is handed back for a missing value; in the support of nearly every distribution


class Route(NamedTuple):
    """How the end of a path lies in the data."""

    dtype: Any
    time_first: bool = False
    beyond: tuple[Map, ...] = ()  # what the function does to it after it has become plain numbers


class Order(NamedTuple):
    """In which a function draws the values of one case, shaped (rows, ...)."""

    skipped: int = 0  # rows at the start that are not drawn
    by_column: bool = False
    columns: tuple[int, ...] | None = None
    present: bool = False  # only the values that are not missing, case after case

    @cache  # noqa: B019 (a handful of tuples)
    def positions(self, shape: Size) -> Array:
        positions = np.atleast_1d(np.arange(math.prod(shape)).reshape(shape))[self.skipped :]
        positions = positions if self.columns is None else positions[..., list(self.columns)]
        return (np.moveaxis(positions, -1, 0) if self.by_column else positions).ravel()


IN_ORDER = Order()
Routes = dict[Site, dict[Path, Route]]


@dataclass(frozen=True)
class Plan:
    routes: Routes
    order: Order = IN_ORDER
    # Why the draws of some sites seem not to be data.
    doubts: dict[Site, str] = field(default_factory=dict)
    direct: Route | None = None  # if the function makes one draw, and returns it as it is


class Replay(Follower):
    """Runs the call. ``data`` are shaped as its result is, and filled where they are ``missing``.

    ``drawn`` has the values of a real simulation's draws, to use where the data leave them open.
    """

    def __init__(
        self, call: Call, plan: Plan, data: Array, missing: Any = False, drawn: Sequence[Array] = ()
    ) -> None:
        super().__init__(call.cases, call.shape, call.spread)
        self.plan, self.data, self.drawn = plan, data, drawn
        # The data wait in a queue for each case, or in one for all.
        self.queues = () if plan.order.present else call.cases
        self.positions = plan.order.positions(call.shape)
        if plan.order.present:
            self.positions = np.flatnonzero(~np.broadcast_to(missing, data.shape))
        self.queue, self.used = data.reshape(*self.queues, -1), 0
        if plan.order != IN_ORDER:
            self.queue = self.queue[..., self.positions]
        self.draws: list[Draw] = []
        self.pieces: list[Piece] = []
        self.recovered: dict[Draw, tuple[int, Array]] = {}
        self.result = call.shaped(self.run(call))

    def draw(self, distribution: Pushforward, shape: Size) -> Any:
        self.draws.append(draw := Draw(len(self.draws), users_line(), distribution, shape))
        return self.reached(Traced(self, draw, distribution, shape))

    def reached(self, traced: Traced) -> Any:
        routes = self.plan.routes.get(traced.draw.site)
        route = routes and routes.get(traced.path)
        if not route or self.settled(traced):
            return traced
        return self._pin(traced, traced.distribution, route)[()]

    def settled(self, traced: Traced) -> bool:
        if traced.draw.merged is not None and traced.draw.merged[traced.indices].any():
            self.blame(traced.draw, "makes a draw that is used again after it has met another")
        return bool(traced.draw.pieces) and bool(self._pinned(traced).all())

    def merged(self, operation: Any, terms: list[Any], latest: Traced, path: Path) -> Any:
        """Not if an earlier draw is itself among the data."""
        draws = [term for term in terms if type(term) is Traced]
        for term in draws:
            data = term.draw.pieces or (term is not latest and term.draw.site in self.plan.routes)
            if data or term.shape != latest.shape or not term.distribution.elementwise:
                return None
        base = RULES[operation](*(t.distribution if type(t) is Traced else t for t in terms))
        if base is None or np.broadcast(latest.indices, *base.numbers).shape != latest.shape:
            return None
        for term in draws:
            self.settled(term)
            term.draw.merge(term.indices)
        draw = Draw(latest.draw.number, latest.draw.line, Pushforward(base), latest.shape)
        draw.terms = tuple(term.copy() if type(term) is Traced else term for term in terms)
        draw.operation, draw.site, draw.path = operation, latest.draw.site, latest.path + path
        return self.reached(Traced(self, draw, draw.distribution, latest.shape))

    def _pinned(self, traced: Traced) -> Array:
        pinned = traced.draw.pinned
        return np.ones((), bool) if pinned is None else pinned[traced.indices]

    def value(self, traced: Traced, why: str) -> Array:
        draw, (base, maps) = traced.draw, traced.distribution
        if not self.settled(traced):
            # It has left its route, or has none: it is data as it stood when it left.
            routes = self.plan.routes.get(draw.site)
            shared = [_shared(path, traced.path) for path in routes or [traced.path]]
            depth = max(len(draw.distribution.maps), max(shared) - len(draw.path))
            route = Route(int if base.discrete and not depth else float)
            data = self._pin(traced, Pushforward(base, maps[:depth]), route)
            return np.asarray(forward(maps[depth:], data))
        x = self._recover(draw)[traced.indices]
        whole = base.discrete and np.isfinite(x).all()
        return np.asarray(traced.distribution.forward(x.astype(int) if whole else x))

    def blame(self, draw: Draw, cause: str) -> NoReturn:
        """Refuse for this cause, unless a draw was in doubt already."""
        for doubted in self.draws:
            if doubt := self.plan.doubts.get(doubted.site):
                self.refuse(doubt, doubted.line)
        self.refuse(cause, draw.line)

    def _pin(self, traced: Traced, distribution: Pushforward, route: Route) -> Array:
        shape, (count, rest) = traced.shape, divmod(traced.size, math.prod(self.queues))
        if traced.draw.pieces and self._pinned(traced).any():
            self.blame(traced.draw, "makes a draw that several values of the data share")
        if rest or self.used + count > self.queue.shape[-1]:
            self.blame(traced.draw, "makes a draw that is not among the data")
        data = self.queue[..., self.used : self.used + count]
        if route.time_first:
            data = np.moveaxis(data.reshape(*self.cases, shape[0], -1), -2, 0)
        self.used, data = self.used + count, data.reshape(shape)
        whole = distribution.then(*route.beyond) if route.beyond else distribution
        piece = Piece(traced.draw, traced.at, whole, data, route.time_first)
        self.pieces.append(piece)
        traced.draw.add(piece)
        for map_ in reversed(route.beyond):
            data = map_.inverse(data)
        return np.array(data, route.dtype)

    def _recover(self, draw: Draw) -> Array:
        """What was drawn for those of its elements that are pinned; flat."""
        if self.drawn and draw.number < len(self.drawn):
            real = really_drawn(draw, self.drawn)
            return real.ravel() if real.shape == draw.shape else np.full(draw.shape, np.nan).ravel()
        done, x = self.recovered.get(draw) or (0, np.empty(math.prod(draw.shape)))
        for piece in draw.pieces[done:]:
            at = slice(None) if piece.at is None else piece.at.ravel()
            x[at] = piece.distribution.inverse(piece.data).ravel()
        self.recovered[draw] = len(draw.pieces), x
        return x

    def _laid_out(self, values: list[Array], not_drawn: float) -> Array:
        """An array for each piece, as one that is shaped like the data."""
        flat = [
            (np.moveaxis(v, 0, len(self.cases)) if p.time_first else v).reshape(*self.queues, -1)
            for p, v in zip(self.pieces, values, strict=True)
        ]
        if len(flat) == 1 and flat[0].size == self.data.size and self.plan.order == IN_ORDER:
            return flat[0].reshape(self.data.shape)
        whole = np.full(self.data.shape, not_drawn, float).reshape(*self.queues, -1)
        if flat:
            whole[..., self.positions[: self.used]] = np.concatenate(flat, -1)
        return whole.reshape(self.data.shape)

    def of_pieces(self, each: Callable[[Piece], Any], not_drawn: float) -> Array:
        """Something of each piece, in the places of the data that it became."""
        found = [np.broadcast_to(each(piece), piece.data.shape) for piece in self.pieces]
        return self._laid_out(found, not_drawn)

    def first_draw(self, among: Array) -> Draw:
        """Of those that made these values of the data."""
        numbers = self.of_pieces(lambda piece: piece.draw.number, len(self.draws) - 1)
        return self.draws[int(numbers[among].min())]

    def terms(self, not_drawn: float = 0.0) -> Array:
        """The log density of each value given those drawn before it, whatever was returned."""
        pieces = self.pieces
        if len(pieces) > 2 and pieces[0].distribution.elementwise and _of_one_form(pieces):
            columns = zip(*(piece.distribution.numbers for piece in pieces), strict=True)
            data = np.array([piece.data for piece in pieces])
            together = pieces[0].distribution.with_numbers(_stack(c, data.shape) for c in columns)
            return self._laid_out(list(together.log_density(data)), not_drawn)
        return self._laid_out([p.distribution.log_density(p.data) for p in pieces], not_drawn)

    def log_density(self) -> Array:
        """Shaped like the data. They are impossible where the function did not return them."""
        if (self.result == self.data).all():
            return self.terms()
        return np.where(close(self.result, self.data), self.terms(), -np.inf)


class Direct(Tracer):
    """A replay with nothing to follow, which is the commonest kind and takes half as long."""

    def __init__(self, call: Call, route: Route, data: Array) -> None:
        super().__init__(call.cases, call.shape, call.spread)
        self.data = data.astype(route.dtype)
        result = self.run(call)
        if not self.count or np.shape(result) != data.shape or np.count_nonzero(result != data):
            raise Untraceable

    def draw(self, distribution: Pushforward, shape: Size) -> Any:
        if shape != self.data.shape or self.count > 1:
            raise Untraceable
        self.distribution = distribution
        return self.data


class Replays:
    """As few as cover the cases for which the function works. Their arrays are NaN in the rest."""

    def __init__(
        self, call: Call, plan: Plan, data: Array, missing: Any = False, strict: bool = False
    ) -> None:
        gaps = np.broadcast_to(missing, data.shape) if plan.order.present else data
        tried = call.attempts(lambda at, some: Replay(some, plan, data[at], gaps[at]), strict)
        self.parts: list[tuple[Index, Replay]] = list(tried)
        self.shape = data.shape

    def of_replays(self, each: Callable[[Replay], Array], failed: float = np.nan) -> Array:
        return assembled(((at, each(replay)) for at, replay in self.parts), self.shape, failed)

    def of_pieces(self, each: Callable[[Piece], Any], not_drawn: float = np.nan) -> Array:
        return self.of_replays(lambda replay: replay.of_pieces(each, not_drawn))

    @property
    def result(self) -> Array:
        return self.of_replays(lambda replay: replay.result)

    @property
    def terms(self) -> Array:
        """The log density of each value that is drawn, whatever was returned."""
        return self.of_replays(lambda replay: replay.terms(np.nan))

    @property
    def log_density(self) -> Array:
        return self.of_replays(Replay.log_density, failed=-np.inf)

    def line(self, wrong: Array) -> Line:
        """That of the draw which made the first of the ``wrong`` values."""
        replay, own = next((replay, wrong[at]) for at, replay in self.parts if wrong[at].any())
        return replay.first_draw(own).line


def log_density(call: Call, plan: Plan, data: Array, missing: Any = False) -> Array:
    """Of each of the ``data``; −∞ in the cases for which the function fails."""
    gaps = np.broadcast_to(missing, data.shape) if plan.order.present else None
    direct = plan.direct if call.node.vectorized or call.spread else None
    work = partial(_log_density, plan, direct, data, gaps)
    return call.evaluate(work, data.shape, failed=-np.inf, ignored=missing)


def _log_density(
    plan: Plan, direct: Route | None, data: Array, gaps: Array | None, index: Index, call: Call
) -> Array:
    """Of the cases at this index: −∞ where the data are impossible, and NaN where it failed."""
    data = data[index]
    try:
        distribution = Direct(call, direct, data).distribution if direct else None
    except Untraceable:  # it drew otherwise this time, which only a replay can follow
        distribution = None
    if distribution is not None:
        terms = distribution.log_density(data)
        if math.isfinite(sum_of_squares(terms)):
            return terms
        return np.where(np.isinf(terms) & _is_undefined(distribution, data), np.nan, terms)
    replay = Replay(call, plan, data, False if gaps is None else gaps[index])
    terms = replay.log_density()
    if math.isfinite(sum_of_squares(terms)):
        return terms
    undefined = replay.of_pieces(lambda piece: _is_undefined(piece.distribution, piece.data), 0)
    failed = np.isinf(terms) & ((undefined > 0) | ~np.isfinite(replay.result))
    return np.where(failed, np.nan, terms)


def _is_undefined(distribution: Pushforward, data: Array) -> Array:
    """Where a real generator would give no number, as with a negative sd or a mean that is NaN."""
    base = distribution.base
    plain = not (distribution.maps or distribution.mixed)
    if not plain and not base.has_quantile:
        numbers = distribution.numbers if distribution.elementwise else ()
        return reduce(np.logical_or, map(np.isnan, numbers), np.zeros(data.shape, bool))
    doubtful = (
        np.isnan(base.log_density(data)) if plain else np.isinf(distribution.log_density(data))
    )
    if not (doubtful.any() and base.has_quantile):
        return doubtful
    if not distribution.elementwise:
        return np.isnan(distribution.forward(base.from_normal(np.zeros(data.shape))))
    # A median settles it. That can be very slow to find, so only the doubtful values get one.
    some = distribution.with_numbers(
        np.broadcast_to(number, data.shape)[doubtful] if np.ndim(number) else number
        for number in distribution.numbers
    )
    undefined = np.zeros(data.shape, bool)
    undefined[doubtful] = np.isnan(some.forward(some.base.from_normal(np.zeros(doubtful.sum()))))
    return undefined


def really_drawn(draw: Draw, drawn: Sequence[Array]) -> Array:
    """Before any map, given the values of a real simulation's calls of the generator."""
    if not draw.terms:
        return drawn[draw.number]

    def value(term: Traced) -> Array:
        return term.distribution.forward(really_drawn(term.draw, drawn).ravel()[term.indices])

    return draw.operation(*(value(t) if type(t) is Traced else t for t in draw.terms))


def _shared(a: Path, b: Path) -> int:
    return next(
        (i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x is not y), min(len(a), len(b))
    )


def _of_one_form(pieces: list[Piece]) -> bool:
    return len({(piece.data.shape, piece.distribution.form) for piece in pieces}) == 1


def _stack(numbers: tuple[Any, ...], shape: Size) -> Array:
    stacked = np.empty(shape)
    for i, number in enumerate(numbers):
        stacked[i] = number
    return stacked
