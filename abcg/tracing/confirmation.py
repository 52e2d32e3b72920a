"""Confirm a plan in the forward direction.

That a function gives back the data it is handed proves nothing: so does ``abs`` of a draw. So
simulate with plain arrays, note what was drawn, and replay the result. The replay must ask for the
same distributions, and its maps must take what was really drawn to the data that it pinned there.
"""

from typing import Any

import numpy as np

from abcg.graph.node import Array, Raised
from abcg.tracing.calls import Call, Index
from abcg.tracing.discovery import find_plans
from abcg.tracing.distributions import Size
from abcg.tracing.generator import Line, Tracer, Untraceable
from abcg.tracing.pushforward import Pushforward
from abcg.tracing.replay import FILLER, Plan, Replay, close
from abcg.tracing.traced import Piece

WILD = 1e15  # a simulation with a value beyond this has lost its digits, and says nothing


class Simulation(Tracer):
    """Runs the call with real draws, and keeps each as it was before any map."""

    def __init__(self, call: Call, rng: np.random.Generator) -> None:
        super().__init__(call.cases)
        self.rng = rng
        self.drawn: list[tuple[Pushforward, Array]] = []
        self.result = call.shaped(call(self)).astype(float)

    def draw(self, distribution: Pushforward, shape: Size) -> Any:
        self.drawn.append(
            (distribution, x := np.asarray(distribution.base.sample(self.rng, shape)))
        )
        result = np.array(distribution.forward(x))
        return result if shape else result.item()


def find_plan(
    rng: np.random.Generator, surveyed: Call, checked: Call, missing: Any = False
) -> tuple[Plan, list[tuple[Index, Replay]]]:
    """A confirmed plan and the replays that confirm it, or else raise ``Untraceable``."""
    plans, refusals = find_plans(rng, surveyed), []
    for plan in plans:
        try:
            return plan, confirm(rng, checked, plan, missing)
        except Untraceable as refusal:
            refusals.append(refusal)
    raise refusals[0]


def confirm(
    rng: np.random.Generator, call: Call, plan: Plan, missing: Any = False
) -> list[tuple[Index, Replay]]:
    """Raise ``Untraceable``, or return the replays. They must do without the ``missing`` values."""
    gaps = np.broadcast_to(missing, call.cases + call.shape)
    tried = call.attempts(lambda at, some: _confirm(rng, some, plan, gaps[at]), strict=True)
    if not (replays := [(at, replay) for at, replay in tried if replay]):
        raise Untraceable(f"{first_line(call)} gave no finite simulation to check a density with")
    return replays


def _confirm(rng: np.random.Generator, call: Call, plan: Plan, missing: Array) -> Replay | None:
    simulation = Simulation(call, rng)
    simulated, own = simulation.result, tuple(range(len(call.cases), missing.ndim))
    sound = ((np.abs(simulated) < WILD) | missing).all(axis=own, keepdims=True)
    if not (telling := sound & ~missing).any():
        return None
    try:
        replay = Replay(call, plan, np.where(telling, simulated, FILLER))
    except Raised as error:
        if not telling.all():
            return None
        raise Untraceable(f"{first_line(call)} fails when it is given its own result") from error
    scale = float(np.median(np.abs(simulated[telling])))
    checks = [_agrees(piece, simulation, scale) for piece in replay.pieces]
    wrong = telling & (replay.laid_out(checks, 1.0) == 0)
    wrong |= telling & ~close(replay.result, simulated, scale)
    if not replay.pieces:
        raise Untraceable(f"{first_line(call)} returns none of its draws from rng")
    if wrong.any():
        raise _refusal(replay, wrong, gaps=bool(missing.any()))
    return replay


def _agrees(piece: Piece, simulation: Simulation, scale: float) -> Array:
    """For each element, whether the piece is what was really drawn."""
    draw, never = piece.draw, np.zeros(piece.data.shape, bool)
    if draw.number >= len(simulation.drawn):
        return never
    real, x = simulation.drawn[draw.number]
    if real.form != draw.distribution.form or x.shape != draw.shape:
        return never
    same = np.ones(x.shape, bool)
    for a, b in zip(draw.distribution.base.numbers, real.base.numbers, strict=True):
        equal = close(a, b, scale if real.base.supports[:1] == ("real",) else 0)
        same &= equal if real.base.elementwise else (equal | np.isnan(b)).all()
    if piece.at is not None:
        x, same = x.ravel()[piece.at], same.ravel()[piece.at]
    return same & close(piece.distribution.forward(x), piece.data, scale)


def _refusal(replay: Replay, wrong: Array, gaps: bool) -> Untraceable:
    for draw in replay.draws:
        if doubt := replay.plan.doubts.get(draw.site):
            return Untraceable(f"{draw.line} {doubt}")
    numbers = [np.full(piece.data.shape, piece.draw.number) for piece in replay.pieces]
    line = replay.draws[int(replay.laid_out(numbers, len(replay.draws) - 1)[wrong].min())].line
    hidden = "a missing value, " if gaps else ""
    return Untraceable(
        f"{line} makes a draw that the data do not give back: it depends on {hidden}a hidden state "
        "or another generator, or is changed after it has become plain numbers"
    )


def first_line(call: Call) -> str:
    function: Any = getattr(call.node.function, "func", call.node.function)
    code = getattr(function, "__code__", None)
    where = f" ({Line(code.co_filename, code.co_firstlineno).place})" if code else ""
    return f"the function of '{call.node.name}'{where}"
