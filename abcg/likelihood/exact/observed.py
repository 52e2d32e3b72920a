"""What the observed data can show of a traced density, though no simulation does.

Each check raises ``Untraceable`` with its reason. Arrays are shaped like the result of a call, with
the draws of the parameters on their first axis.
"""

from typing import Any

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.rectangle import Rectangle
from abcg.tracing.arrays.draws import Piece
from abcg.tracing.closeness import close
from abcg.tracing.density import Replays
from abcg.tracing.lines import describe_function
from abcg.tracing.routing import Routing

JUST_INSIDE = 1e-5  # as a share of the data's size; well above what rounding hides
NEGLIGIBLE = 7.0  # a second way to a value, less likely by this in logarithms, adds under 0.1%


def require_fixed_support(rectangle: Rectangle, draws: Values, routing: Routing) -> None:
    """Refuse unless each value that is not drawn, or lies on a lattice, fits at all the draws."""
    replays = rectangle.replays(draws, routing, strict=True)
    present = ~rectangle.absent
    differs = ~close(replays.result, rectangle.filled) & ~np.isnan(replays.result)
    not_drawn = np.isnan(replays.terms)
    if (present & differs & not_drawn).any():
        function = describe_function(rectangle.node)
        raise Untraceable(f"{function} returns some values that it does not draw")
    _require_one_measure(rectangle, replays)
    unreachable = replays.of_pieces(lambda piece: piece.distribution.could_give(piece.data), 1) == 0
    cause = "makes a draw that cannot give some of the observed values"
    _refuse_any(replays, present & unreachable, cause)


def require_fit(
    rng: np.random.Generator,
    rectangle: Rectangle,
    draws: Values,
    routing: Routing,
    simulated: Array,
) -> Array:
    """Refuse unless the routing holds near the observed data, and return their log density.

    An outlier may lie at a limit or a fold that no simulation reaches. So the function is handed
    values that lie further than the data from those ``simulated`` at these draws, and must return
    them as they are. At a limit that is known it is handed a value just inside, since what is
    recorded there may stand for larger values too.
    """
    observed = rectangle.replays(draws, routing)
    present = ~rectangle.absent
    _require_one_measure(rectangle, observed)
    terms = observed.log_density

    data = rectangle.filled
    scale = np.abs(data).mean()
    outward = np.nan_to_num(data - simulated) * rng.random(simulated.shape) ** 2
    are_whole = (data % 1 == 0) & (simulated % 1 == 0)
    outward = np.where(are_whole, np.sign(outward), outward)
    inward = np.nan_to_num(observed.of_pieces(_away_from_limit))
    moved = data + present * np.where(inward, JUST_INSIDE * scale * inward, outward)

    nearby = Replays(rectangle.call(draws), routing, moved, rectangle.absent)
    changed = ~close(nearby.result, moved, scale) & np.isfinite(nearby.result)
    least_that_matters = np.where(inward, -np.inf, terms - NEGLIGIBLE)
    matters = present & np.isfinite(terms) & (nearby.terms > least_that_matters)
    cause = "makes a draw that is changed near the observed values, once it is plain numbers"
    _refuse_any(nearby, changed & matters, cause)
    return terms


def most_suspect(terms: dict[Rectangle, Array]) -> list[tuple[Rectangle, Array]]:
    """For each length, the rectangle that is likeliest to hold an impossible datum, with its terms.

    That is the one with the fewest rows that have no density, since a poor draw leaves many so.
    """
    counts = {each: _impossible_rows(each, terms[each]).sum() for each in terms}
    suspects = sorted((each for each in terms if counts[each]), key=lambda each: -counts[each])
    last_of_length = {each.rows.shape[1]: each for each in suspects}
    return [(each, terms[each]) for each in last_of_length.values()]


def require_some_density(
    rectangle: Rectangle, draws: Values, routing: Routing, terms: Array
) -> None:
    """Refuse data that are impossible at every draw, and so leave a sampler nowhere to start.

    A zero among data with lognormal noise is one. The group that these ``terms`` make the most
    doubtful is tried at all the ``draws``. A value may still be reached if the nearest end of its
    range moves with them.
    """
    impossible = _impossible_rows(rectangle, terms)
    if not impossible.any():
        return
    worst = rectangle.groups[impossible.sum(axis=1).argmax(keepdims=True)]
    alone = Rectangle(rectangle.simulator, rectangle.node, worst, rectangle.rows[0])
    replays = alone.replays(draws, routing)
    nearest_ends = replays.of_pieces(lambda piece: piece.distribution.ends(piece.data)[0])
    may_be_reached = _moves(nearest_ends).any(axis=0)
    rows = np.flatnonzero(_impossible_rows(alone, np.where(may_be_reached, 0, replays.log_density)))
    if len(rows):
        raise Untraceable(
            f"{describe_function(alone.node)} cannot give the value observed in "
            f"{alone.place(0, rows[0])}, at any of the parameters that were tried"
        )


class WrongSign(Untraceable):
    """A refusal because a value of zero or less is out of range on all the paths tried."""


def require_right_sign(rectangle: Rectangle, draws: Values, routing: Routing, terms: Array) -> None:
    """Refuse a value below the fixed start of its range: a count of −9, or a lognormal zero.

    This stands in for ``require_some_density`` where the draws hold paths of hidden states. A few
    paths say little of what others could give, so no positive value is judged.
    """
    is_suspect = ~rectangle.absent & (rectangle.filled <= 0) & ~np.isfinite(terms).any(axis=0)
    if not is_suspect.any():
        return
    replays = rectangle.replays(draws, routing)
    starts = replays.of_pieces(lambda piece: np.minimum(*piece.distribution.ends(piece.data)))
    starts = np.where(rectangle.absent, np.nan, starts)
    cases_and_rows = tuple(range(starts.ndim - rectangle.node.has_response_axis))
    start = np.fmin.reduce(starts, axis=cases_and_rows)
    is_fixed = start == np.fmax.reduce(starts, axis=cases_and_rows)
    is_continuous = replays.of_pieces(lambda piece: piece.distribution.continuous) == 1
    is_outside = (rectangle.filled < 0) | (is_continuous & np.isneginf(terms)).all(axis=0)
    is_wrong = is_suspect & is_outside & is_fixed & (rectangle.filled <= start)
    places = np.argwhere(rectangle.summed_by_row(is_wrong)[0])
    if len(places):
        raise WrongSign(
            "the function of the data cannot give the value observed in "
            f"{rectangle.place(*places[0])}, at any of the states that were tried"
        )


def _impossible_rows(rectangle: Rectangle, terms: Array) -> Array:
    """The rows that have no density at any draw: (lines, rows)."""
    return np.asarray(np.isinf(rectangle.summed_by_row(terms)).all(axis=0))


def _away_from_limit(piece: Piece) -> Any:
    """The direction away from a limit, for the values that lie at one. Zero for the rest."""
    if piece.distribution.continuous or piece.distribution.discrete:
        return 0
    near, far = piece.distribution.ends(piece.data)
    return np.where(piece.data == near, np.sign(far - near), 0)


def _require_one_measure(rectangle: Rectangle, replays: Replays) -> None:
    """Refuse a value that has a probability at some draws and a density at others.

    The two cannot be compared. A zero would have each by turns, where noise is proportional to a
    curve that starts after an unknown lag.
    """
    present = ~rectangle.absent
    masses = replays.of_pieces(lambda piece: piece.distribution.checksum_of_masses)
    if rectangle.counts_may_shift:
        is_count = replays.of_pieces(lambda piece: piece.distribution.is_mapped_count) == 1
        masses = np.where(is_count, 0, masses)
    has_mass = replays.of_pieces(lambda piece: piece.distribution.has_mass(piece.data))
    by_turns = _moves(np.where(np.isfinite(replays.terms), has_mass, np.nan))
    cause = "puts its probability on values that move with the parameters"
    _refuse_any(replays, present & (_moves(masses) | by_turns), cause)
    degenerate = replays.of_pieces(lambda piece: piece.distribution.is_degenerate_at(piece.data), 0)
    _refuse_any(replays, present & (degenerate == 1), "draws from a singular covariance")


def _moves(numbers: Array) -> Array:
    """Where a number is above its least over all the draws, and so moves with the parameters."""
    return numbers > np.fmin.reduce(numbers, axis=0)


def _refuse_any(replays: Replays, wrong: Array, cause: str) -> None:
    if wrong.any():
        raise Untraceable(f"{replays.line(wrong)} {cause}")
