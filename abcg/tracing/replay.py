"""The density of given data, by running their simulator on a generator that hands them back.

A draw is followed through its maps until it reaches the place where, by the ``Plan``, it is data.
There it is *pinned*: the function gets the next of the data in its place, so that later draws
depend on what was observed. The density is the product of those of the pinned pieces.
"""

import math
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.node import Array
from abcg.tracing.calls import Call
from abcg.tracing.distributions import Size
from abcg.tracing.generator import users_line
from abcg.tracing.maps import Map
from abcg.tracing.pushforward import Pushforward
from abcg.tracing.traced import Draw, Follower, Path, Piece, Site, Traced

FILLER = 1.0  # is handed back for a missing value; in the support of nearly every distribution
PRECISION = 1e-9  # the relative error that a map and its inverse may leave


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

    @cache  # noqa: B019 (a handful of tuples)
    def positions(self, shape: Size) -> Array:
        positions = np.atleast_1d(np.arange(math.prod(shape)).reshape(shape))[self.skipped :]
        positions = positions if self.columns is None else positions[..., list(self.columns)]
        return (np.moveaxis(positions, -1, 0) if self.by_column else positions).ravel()


IN_ORDER = Order()


@dataclass(frozen=True)
class Plan:
    routes: dict[Site, dict[Path, Route]]
    order: Order = IN_ORDER
    # For a site with no route, why its draws seem not to be data.
    doubts: dict[Site, str] = field(default_factory=dict)


class Replay(Follower):
    """Runs the call. ``data`` are shaped as its result is, and have no gaps."""

    def __init__(self, call: Call, plan: Plan, data: Array) -> None:
        super().__init__(call.cases, call.spread)
        self.plan, self.data, self.own = plan, data, call.shape
        self.queue = data.reshape(*call.cases, -1)
        if plan.order != IN_ORDER:
            self.queue = self.queue[..., plan.order.positions(call.shape)]
        self.used, self.case_count = 0, math.prod(call.cases)
        self.draws: list[Draw] = []
        self.pieces: list[Piece] = []
        self.recovered: dict[int, tuple[int, Array, Array]] = {}
        self.result = call.shaped(call(self))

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
        if not traced.draw.pieces:
            return False
        return bool(self._recover(traced.draw)[0][traced.indices].all())

    def value(self, traced: Traced, why: str) -> Array:
        draw, (base, maps) = traced.draw, traced.distribution
        if not self.settled(traced):
            if draw.pieces and self._recover(draw)[0][traced.indices].any():
                self.refuse("uses a draw twice")
            # It has left its route, or has none: it is data as it stood when it left.
            routes = self.plan.routes.get(draw.site)
            shared = [_shared(path, traced.path) for path in routes or [traced.path]]
            depth = max(len(draw.distribution.maps), *shared)
            route = Route(int if base.discrete and not depth else float)
            data = self._pin(traced, Pushforward(base, maps[:depth]), route)
            return np.asarray(Pushforward(base, maps[depth:]).forward(data))
        x = self._recover(draw)[1][traced.indices]
        whole = base.discrete and np.isfinite(x).all()
        return np.asarray(traced.distribution.forward(x.astype(int) if whole else x))

    def _pin(self, traced: Traced, distribution: Pushforward, route: Route) -> Array:
        shape, (count, rest) = traced.shape, divmod(traced.size, self.case_count)
        if rest or self.used + count > self.queue.shape[-1]:
            doubt = self.plan.doubts.get(traced.draw.site)
            self.refuse(doubt or "makes a draw that is not among the data", traced.draw.line)
        data = self.queue[..., self.used : self.used + count]
        if route.time_first:
            data = np.moveaxis(data.reshape(*self.cases, shape[0], -1), -2, 0)
        self.used, data = self.used + count, data.reshape(shape)
        whole = distribution.then(*route.beyond) if route.beyond else distribution
        piece = Piece(traced.draw, traced.at, whole, data, route.time_first)
        self.pieces.append(piece)
        traced.draw.pieces.append(piece)
        for map_ in reversed(route.beyond):
            data = map_.inverse(data)
        return np.array(data, route.dtype)

    def _recover(self, draw: Draw) -> tuple[Array, Array]:
        """Which of its elements are pinned, and what was drawn for them. Both are flat."""
        size = math.prod(draw.shape)
        done, pinned, x = self.recovered.get(draw.number) or (
            0,
            np.zeros(size, bool),
            np.empty(size),
        )
        for piece in draw.pieces[done:]:
            at = slice(None) if piece.at is None else piece.at.ravel()
            pinned[at], x[at] = True, piece.distribution.inverse(piece.data).ravel()
        self.recovered[draw.number] = len(draw.pieces), pinned, x
        return pinned, x

    def laid_out(self, values: list[Array], otherwise: float = 0.0) -> Array:
        """An array for each piece, as one that is shaped like the data."""
        flat = [
            (np.moveaxis(v, 0, len(self.cases)) if p.time_first else v).reshape(*self.cases, -1)
            for p, v in zip(self.pieces, values, strict=True)
        ]
        if len(flat) == 1 and flat[0].size == self.data.size and self.plan.order == IN_ORDER:
            return flat[0].reshape(self.data.shape)
        whole = np.full((*self.cases, math.prod(self.own)), otherwise)
        if flat:
            whole[..., self.plan.order.positions(self.own)[: self.used]] = np.concatenate(flat, -1)
        return whole.reshape(self.data.shape)

    def terms(self) -> Array:
        """The log density of each value given those drawn before it, whatever was returned."""
        pieces = self.pieces
        if len(pieces) > 2 and pieces[0].distribution.elementwise and _alike(pieces):
            columns = zip(*(piece.distribution.numbers for piece in pieces), strict=True)
            data = np.array([piece.data for piece in pieces])
            together = pieces[0].distribution.with_numbers(_stack(c, data.shape) for c in columns)
            return self.laid_out(list(together.log_density(data)))
        return self.laid_out([p.distribution.log_density(p.data) for p in pieces])

    def log_density(self) -> Array:
        """Shaped like the data. They are impossible where the function did not return them."""
        if (self.result == self.data).all():
            return self.terms()
        return np.where(close(self.result, self.data), self.terms(), -np.inf)


def log_density(call: Call, plan: Plan, data: Array) -> Array:
    """Of each of the ``data``, which have no gaps; −∞ in the cases for which the function fails."""
    found = None
    for index, part in call.attempts(lambda at, some: Replay(some, plan, data[at]).log_density()):
        if part.shape == data.shape:
            return part
        found = np.full(data.shape, -np.inf) if found is None else found
        found[index] = part
    return np.full(data.shape, -np.inf) if found is None else found


def close(a: Any, b: Any, scale: float = 1e-3) -> Array:
    """To within rounding, for numbers that have met others of this ``scale``."""
    a, b = np.asarray(a, float), np.asarray(b, float)
    return (a == b) | (np.abs(a - b) < PRECISION * (np.abs(b) + scale))


def _shared(a: Path, b: Path) -> int:
    return next(
        (i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x is not y), min(len(a), len(b))
    )


def _alike(pieces: list[Piece]) -> bool:
    return len({(piece.data.shape, piece.distribution.form) for piece in pieces}) == 1


def _stack(numbers: tuple[Any, ...], shape: Size) -> Array:
    stacked = np.empty(shape)
    for i, number in enumerate(numbers):
        stacked[i] = number
    return stacked
