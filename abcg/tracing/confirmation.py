"""Confirm a plan in the forward direction.

That a function gives back the data it is handed proves nothing: so does ``abs`` of a draw. So
simulate with plain arrays, note what was drawn, and replay the result. The replay must ask for the
same distributions, and its maps must take what was really drawn to the data that it pinned there.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.functions import Raised
from abcg.graph.node import Array, Node
from abcg.tracing.calls import Call, Index
from abcg.tracing.closeness import close
from abcg.tracing.discovery import WILD, find_plans
from abcg.tracing.distributions import Size
from abcg.tracing.generator import Inconclusive, Line, Tracer
from abcg.tracing.pushforward import Pushforward
from abcg.tracing.replay import FILLER, IN_ORDER, Plan, Replay, Route, really_drawn
from abcg.tracing.traced import Draw, Piece, Traced


class Simulation(Tracer):
    """Runs the call with real draws, and keeps each as it was before any map."""

    def __init__(self, call: Call, rng: np.random.Generator) -> None:
        super().__init__(call.cases, call.shape)
        self.rng = rng
        self.asked: list[Pushforward] = []
        self.drawn: list[Array] = []
        self.result = call.shaped(self.run(call)).astype(float)

    def draw(self, distribution: Pushforward, shape: Size) -> Any:
        self.asked.append(distribution)
        self.drawn.append(x := np.asarray(distribution.base.sample(self.rng, shape)))
        result = np.array(distribution.forward(x))
        return result if shape else result.item()


def find_plan(
    rng: np.random.Generator, call: Call, missing: Any = False, limits: bool = False
) -> tuple[Plan, list[tuple[Index, Replay]]]:
    """A confirmed plan and the replays that confirm it, or else raise ``Untraceable``."""
    plans, refusals = find_plans(rng, call, missing, limits), []
    for plan in plans:
        try:
            found = confirm(rng, call, plan, missing)
            return replace(plan, direct=_direct(found[0][1])), found
        except Untraceable as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _direct(replay: Replay) -> Route | None:
    (draw, *others), plan = replay.draws, replay.plan
    route = plan.routes.get(draw.site, {}).get(tuple(map(type, draw.distribution.maps)))
    if others or not route or route.time_first or route.beyond or plan.order != IN_ORDER:
        return None
    return route if draw.shape == replay.data.shape else None


def confirm(
    rng: np.random.Generator, call: Call, plan: Plan, missing: Any = False
) -> list[tuple[Index, Replay]]:
    """Raise ``Untraceable``, or return the replays. They must do without the ``missing`` values."""
    gaps = np.broadcast_to(missing, call.cases + call.shape)
    tried = call.attempts(lambda at, some: _confirm(rng, some, plan, gaps[at]), strict=True)
    if not (found := [(at, replay) for at, replay in tried if replay]):
        raise Inconclusive(
            f"{first_line(call.node)} gave no finite simulation to check a density with"
        )
    return found


def _confirm(rng: np.random.Generator, call: Call, plan: Plan, missing: Array) -> Replay | None:
    simulation = Simulation(call, rng)
    simulated, own = simulation.result, tuple(range(len(call.cases), missing.ndim))
    sound = ((np.abs(simulated) < WILD) | missing).all(axis=own, keepdims=True)
    if not (telling := sound & ~missing).any():
        return None
    try:
        replay = Replay(call, plan, np.where(telling, simulated, FILLER), missing)
        if not replay.pieces:
            raise Untraceable(f"{first_line(call.node)} returns none of its draws from rng")
        scale = float(np.median(np.abs(simulated[telling])))
        right = replay.of_pieces(lambda piece: _agrees(piece, simulation, scale), True) > 0
        right &= close(replay.result, simulated, scale)
        # A threshold or a rounding hides most errors of a constant, so look at those directly.
        used = [piece.distribution for piece in replay.pieces]
        coarse = any(own.mixed or not own.continuous for own in used)
        constants = any(own.mixed or own.maps for own in used)
        if coarse and (right | ~telling).all() and (constants or missing.any()):
            others = np.where(sound & np.isfinite(simulated), simulated, FILLER)
            others = np.where(missing & (others == FILLER), 0, others)
            right &= _repeats(replay, Replay(call, plan, others, missing, simulation.drawn))
    except Raised as error:
        if not telling.all():
            return None
        raise Untraceable(
            f"{first_line(call.node)} fails when it is given its own result"
        ) from error
    if (wrong := telling & ~right).any():
        gap = "a missing value, " if missing.any() else ""
        replay.blame(
            replay.first_draw(wrong),
            f"makes a draw that the data do not give back: it depends on {gap}a hidden state or "
            "another generator, or is changed after it has become plain numbers",
        )
    return replay


def _repeats(replay: Replay, again: Replay) -> Array:
    """Where two replays have pinned the data to the same distributions."""
    partners = dict(zip(map(id, replay.pieces), again.pieces, strict=False))

    def same(piece: Piece) -> Any:
        own, other = piece.distribution, partners.get(id(piece))
        if not other or own.form != other.distribution.form or piece.data.shape != other.data.shape:
            return False
        found = np.ones(piece.data.shape, bool)
        for a, b in zip(own.numbers, other.distribution.numbers, strict=True):
            found &= close(a, b) | np.isnan(b) if own.elementwise else True
        return found

    return replay.of_pieces(same, True) > 0


def _asked_alike(draw: Draw, simulation: Simulation, scale: float) -> Array | None:
    """For each element, whether the simulation drew it from the same distribution."""
    same = np.ones(draw.shape, bool)
    for term in (term for term in draw.terms if type(term) is Traced):
        if (alike := _asked_alike(term.draw, simulation, scale)) is None:
            return None
        same &= alike.ravel()[term.indices]
    if draw.terms:
        return same
    if draw.number >= len(simulation.drawn):
        return None
    real, x = simulation.asked[draw.number], simulation.drawn[draw.number]
    if real.form != draw.distribution.form or x.shape != draw.shape:
        return None
    for a, b in zip(draw.distribution.base.numbers, real.base.numbers, strict=True):
        equal = close(a, b, scale if real.base.supports[:1] == ("real",) else 0)
        same &= equal if real.base.elementwise else (equal | np.isnan(b)).all()
    return same


def _agrees(piece: Piece, simulation: Simulation, scale: float) -> Array:
    """For each element, whether the piece is what was really drawn."""
    if (same := _asked_alike(piece.draw, simulation, scale)) is None:
        return np.zeros(piece.data.shape, bool)
    x = really_drawn(piece.draw, simulation.drawn)
    if piece.at is not None:
        x, same = x.ravel()[piece.at], same.ravel()[piece.at]
    if not piece.distribution.elementwise:  # a gap among its components must leave the rest alone
        real_terms = piece.distribution.log_density(piece.distribution.forward(x))
        same &= close(piece.distribution.log_density(piece.data), real_terms, 1e3)
    for map_ in piece.distribution.maps:
        x = map_(x)
        same = same & ~np.isnan(x)  # it lay outside the map's domain, which a threshold would hide
    if piece.distribution.discrete:  # an inverse may lose the digits that put it on its lattice
        same = same & piece.distribution.could_give(piece.data)
    return same & close(x, piece.data, scale)


def first_line(node: Node) -> str:
    function: Any = getattr(node.function, "func", node.function)
    code = getattr(function, "__code__", None)
    where = f" ({Line(code.co_filename, code.co_firstlineno).place})" if code else ""
    return f"the function of '{node.name}'{where}"
