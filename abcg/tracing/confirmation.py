"""Confirm a routing in the forward direction.

That a function gives back the data it is handed proves nothing: so does ``abs`` of a draw. So
simulate with plain arrays, note what was drawn, and replay the result. The replay must ask for the
same distributions, and its maps must take what was really drawn to the data that it pinned there.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from typing_extensions import override

from abcg.errors import Untraceable
from abcg.graph.cases import Index, Size
from abcg.graph.functions import Raised
from abcg.graph.values import Array
from abcg.tracing.arrays.draws import Draw, Piece
from abcg.tracing.arrays.traced import Traced
from abcg.tracing.calls import TracedCall
from abcg.tracing.closeness import close
from abcg.tracing.discovery import WILD, guess_routings
from abcg.tracing.generator import Inconclusive, Tracer
from abcg.tracing.lines import describe_function
from abcg.tracing.pushforward import Pushforward
from abcg.tracing.replay import FILLER, Replay, really_drawn
from abcg.tracing.routing import IN_ORDER, Route, Routing

VECTOR_TERMS_SCALE = 1e3  # lets a vector's terms differ by 1e-6, since a matrix is inverted


class NotedSimulation(Tracer):
    """Makes the call with real, plain draws, and keeps each as it was before any map."""

    def __init__(self, call: TracedCall, rng: np.random.Generator) -> None:
        super().__init__(call.cases, call.shape)
        self.rng = rng
        self.distributions: list[Pushforward] = []
        self.real_draws: list[Array] = []
        self.result = call.shaped(self.run(call)).astype(float)

    @override
    def draw(self, distribution: Pushforward, shape: Size) -> Any:
        self.distributions.append(distribution)
        x = np.asarray(distribution.base.sample(self.rng, shape))
        self.real_draws.append(x)
        result = np.array(distribution.forward(x))
        return result if shape else result.item()


def find_routing(
    rng: np.random.Generator, call: TracedCall, missing: Any = False, seek_limits: bool = False
) -> tuple[Routing, list[tuple[Index, Replay]]]:
    """A confirmed routing, and the replays that confirm it. Raises ``Untraceable`` if none is."""
    refusals = []
    for routing in guess_routings(rng, call, missing, seek_limits):
        try:
            replays = confirm(rng, call, routing, missing)
        except Untraceable as refusal:
            refusals.append(refusal)
        else:
            _, first = replays[0]
            return replace(routing, direct=_direct_route(first)), replays
    raise refusals[0]


def confirm(
    rng: np.random.Generator, call: TracedCall, routing: Routing, missing: Any = False
) -> list[tuple[Index, Replay]]:
    """Test a routing on one simulation of each case, and return the replays of those.

    The replays must do without the ``missing`` values. Raises ``Untraceable`` if one is wrong.
    """
    gaps = np.broadcast_to(missing, call.cases + call.shape)
    attempts = call.attempts(lambda at, part: _confirm(rng, part, routing, gaps[at]), strict=True)
    replays = [(index, replay) for index, replay in attempts if replay]
    if not replays:
        raise Inconclusive(
            f"{describe_function(call.node)} gave no finite simulation to check a density with"
        )
    return replays


def _direct_route(replay: Replay) -> Route | None:
    """The route of the function's one draw, if that is all the data just as it is drawn."""
    draw, *later_draws = replay.draws
    if later_draws or draw.shape != replay.data.shape or replay.routing.order != IN_ORDER:
        return None
    route = replay.routing.route(draw.site, tuple(map(type, draw.distribution.maps)))
    return None if route is None or route.time_first or route.unseen_maps else route


def _confirm(
    rng: np.random.Generator, call: TracedCall, routing: Routing, missing: Array
) -> Replay | None:
    """Simulate, and replay the result. It is None if the simulation can tell nothing."""
    simulation = NotedSimulation(call, rng)
    data_axes = tuple(range(len(call.cases), missing.ndim))
    sound = ((np.abs(simulation.result) < WILD) | missing).all(axis=data_axes, keepdims=True)
    tested = sound & ~missing
    if not tested.any():
        return None
    try:
        replay = Replay(call, routing, np.where(tested, simulation.result, FILLER), missing)
        if not replay.pieces:
            raise Untraceable(f"{describe_function(call.node)} returns none of its draws from rng")
        right = _gives_back(replay, simulation, tested)
        if (right | ~tested).all() and _may_hide_errors(replay, missing):
            informed = _informed_replay(call, routing, simulation, sound, missing)
            right &= _have_same_distributions(replay, informed)
    except Raised as error:
        if not tested.all():  # the fillers may be at fault
            return None
        raise Untraceable(
            f"{describe_function(call.node)} fails when it is given its own result"
        ) from error
    wrong = tested & ~right
    if wrong.any():
        gap = "a missing value, " if missing.any() else ""
        replay.blame(
            replay.first_draw(wrong),
            f"makes a draw that the data do not give back: it depends on {gap}a hidden state or "
            "another generator, or is changed after it has become plain numbers",
        )
    return replay


def _gives_back(replay: Replay, simulation: NotedSimulation, tested: Array) -> Array:
    """Where a replay has the simulation's draws and its result, shaped like the data."""
    scale = float(np.median(np.abs(simulation.result[tested])))
    was_drawn = replay.of_pieces(lambda piece: _was_drawn(piece, simulation, scale), True) > 0
    return was_drawn & close(replay.result, simulation.result, scale)


def _was_drawn(piece: Piece, simulation: NotedSimulation, scale: float) -> Array:
    """For each element of a piece, whether its maps take what was really drawn to its data."""
    right = _has_same_base(piece.draw, simulation, scale)
    if right is None:
        return np.zeros(piece.data.shape, bool)
    x = really_drawn(piece.draw, simulation.real_draws)
    if piece.at is not None:
        x = x.ravel()[piece.at]
        right = right.ravel()[piece.at]
    distribution = piece.distribution
    if not distribution.elementwise:  # a gap among its components must leave the rest alone
        real_terms = distribution.log_density(distribution.forward(x))
        right &= close(distribution.log_density(piece.data), real_terms, VECTOR_TERMS_SCALE)
    for map_ in distribution.maps:
        x = map_(x)
        # A NaN lay outside the map's domain, which a later threshold would hide.
        right = right & ~np.isnan(x)
    if distribution.discrete:  # an inverse may lose the digits that put it on its lattice
        right = right & distribution.could_give(piece.data)
    return right & close(x, piece.data, scale)


def _has_same_base(draw: Draw, simulation: NotedSimulation, scale: float) -> Array | None:
    """For each element of a draw, whether the simulation asked for the same base distribution.

    It is None if the simulation made no such draw at all.
    """
    same = np.ones(draw.shape, bool)
    if draw.terms:
        for term in (term for term in draw.terms if isinstance(term, Traced)):
            of_term = _has_same_base(term.draw, simulation, scale)
            if of_term is None:
                return None
            same &= of_term.ravel()[term.indices]
        return same
    if draw.number >= len(simulation.real_draws):
        return None
    real = simulation.distributions[draw.number]
    real_shape = simulation.real_draws[draw.number].shape
    if real.structure != draw.distribution.structure or real_shape != draw.shape:
        return None
    has_location = real.base.supports[:1] == ("real",)  # which keeps the rounding of the data
    for number, real_number in zip(draw.distribution.base.numbers, real.base.numbers, strict=True):
        equal = close(number, real_number, scale if has_location else 0)
        # Counts are drawn as zero where a number is NaN, as it may be far out in a vague prior.
        equal |= np.isnan(number) & np.isnan(real_number)
        same &= equal if real.base.elementwise else (equal | np.isnan(real_number)).all()
    return same


def _may_hide_errors(replay: Replay, missing: Array) -> bool:
    """Whether a map's number could be wrong and yet give the same data, as past a threshold."""
    distributions = [piece.distribution for piece in replay.pieces]
    is_coarse = any(each.is_mixture or not each.continuous for each in distributions)
    has_maps = any(each.is_mixture or each.maps for each in distributions)
    return is_coarse and (has_maps or bool(missing.any()))


def _informed_replay(
    call: TracedCall, routing: Routing, simulation: NotedSimulation, sound: Array, missing: Array
) -> Replay:
    """A replay that also knows what the data hide: the missing values, and the draws themselves.

    If that changes any distribution, then the data alone do not determine it.
    """
    data = np.where(sound & np.isfinite(simulation.result), simulation.result, FILLER)
    data = np.where(missing & (data == FILLER), 0, data)  # every gap must differ from its filler
    return Replay(call, routing, data, missing, simulation.real_draws)


def _have_same_distributions(replay: Replay, other: Replay) -> Array:
    """Where two replays have pinned the data to the same distributions, shaped like the data."""
    partners = dict(zip(map(id, replay.pieces), other.pieces, strict=False))

    def is_same(piece: Piece) -> Any:
        partner = partners.get(id(piece))
        if partner is None or piece.data.shape != partner.data.shape:
            return False
        if piece.distribution.structure != partner.distribution.structure:
            return False
        same = np.ones(piece.data.shape, bool)
        if piece.distribution.elementwise:
            for a, b in zip(piece.distribution.numbers, partner.distribution.numbers, strict=True):
                same &= close(a, b) | np.isnan(b)
        return same

    return replay.of_pieces(is_same, True) > 0
