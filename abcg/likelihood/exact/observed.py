"""What the observed data can show of a traced density, though no simulation does.

Each check raises ``Untraceable`` with its reason.
"""

from typing import Any

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.node import Array, Values
from abcg.likelihood.exact.table import Rectangle
from abcg.tracing.closeness import close
from abcg.tracing.confirmation import first_line
from abcg.tracing.replay import Plan, Replays
from abcg.tracing.traced import Piece

JUST_INSIDE = 1e-5  # as a share of the data's size; well above what rounding hides
NEGLIGIBLE = 7.0  # a second way to a value, less likely by this in logarithms, adds under 0.1%


def require_fixed_support(rectangle: Rectangle, draws: Values, plan: Plan) -> None:
    """A value that is not drawn, or lies on a lattice, must fit the data whatever the draws."""
    found, present = rectangle.replays(draws, plan, strict=True), ~rectangle.absent
    differs = ~close(found.result, rectangle.filled) & ~np.isnan(found.result)
    if (present & differs & np.isnan(found.terms)).any():
        function = first_line(rectangle.node)
        raise Untraceable(f"{function} returns some values that it does not draw")
    _require_one_measure(found, present)
    apart = found.of_pieces(lambda piece: piece.distribution.could_give(piece.data), 1) == 0
    _refuse(found, present & apart, "makes a draw that cannot give some of the observed values")


def require_fit(
    rng: np.random.Generator, rectangle: Rectangle, draws: Values, plan: Plan, simulated: Array
) -> Array:
    """At the ``draws`` that gave these simulations. Returns the log density of each value."""
    observed, present = rectangle.replays(draws, plan), ~rectangle.absent
    _require_one_measure(observed, present)

    # An outlier may lie at a limit or a fold that no simulation reaches, so step beyond it. From a
    # limit that is known, step just inside: what is recorded there may stand for larger values.
    data, terms, scale = rectangle.filled, observed.log_density, np.abs(rectangle.filled).mean()
    step = np.nan_to_num(data - simulated) * rng.random(simulated.shape) ** 2
    step = np.where((data % 1 == 0) & (simulated % 1 == 0), np.sign(step), step)
    inward = np.nan_to_num(observed.of_pieces(_inward))
    moved = data + present * np.where(inward, JUST_INSIDE * scale * inward, step)
    found = Replays(rectangle.call(draws), plan, moved, rectangle.absent)
    changed = ~close(found.result, moved, scale) & np.isfinite(found.result)
    least = np.where(inward, -np.inf, terms - NEGLIGIBLE)
    matters = present & np.isfinite(terms) & (found.terms > least)
    cause = "makes a draw that is changed near the observed values, once it is plain numbers"
    _refuse(found, changed & matters, cause)
    return terms


def _inward(piece: Piece) -> Any:
    """The direction away from a limit, for the values that lie at one. Zero for the rest."""
    if piece.distribution.continuous or piece.distribution.discrete:
        return 0
    near, far = piece.distribution.ends(piece.data)
    return np.where(piece.data == near, np.sign(far - near), 0)


def require_some_density(rectangle: Rectangle, draws: Values, plan: Plan, terms: Array) -> None:
    """A zero among data with lognormal noise, say, leaves a sampler nowhere to start.

    The group that these ``terms`` make the most doubtful is tried at all the ``draws``. A value
    may still be reached if the nearest end of its range moves with them.
    """
    impossible = np.isinf(rectangle.summed_by_row(terms)).all(axis=0)
    if not impossible.any():
        return
    node, group = rectangle.node, rectangle.groups[impossible.sum(axis=1).argmax(keepdims=True)]
    alone = Rectangle(rectangle.simulator, node, group, rectangle.rows[0])
    found = alone.replays(draws, plan)
    ends = found.of_pieces(lambda piece: piece.distribution.ends(piece.data)[0])
    terms = np.where(_moves(ends).any(axis=0), 0, found.log_density)
    for row in np.flatnonzero(np.isinf(alone.summed_by_row(terms)).all(axis=0)):
        raise Untraceable(
            f"{first_line(node)} cannot give the value observed in {alone.place(0, row)}, "
            "at any of the parameters that were tried"
        )


def _require_one_measure(found: Replays, present: Array) -> None:
    """A probability and a density cannot be compared, so no value may have each by turns.

    A zero would, where noise is proportional to a curve that starts after an unknown lag.
    """
    masses = found.of_pieces(lambda piece: piece.distribution.fixed_sum)
    massive = found.of_pieces(lambda piece: piece.distribution.has_mass(piece.data))
    by_turns = _moves(np.where(np.isfinite(found.terms), massive, np.nan))
    cause = "puts its probability on values that move with the parameters"
    _refuse(found, present & (_moves(masses) | by_turns), cause)
    degenerate = found.of_pieces(lambda piece: piece.distribution.is_degenerate_at(piece.data), 0)
    _refuse(found, present & (degenerate == 1), "draws from a singular covariance")


def _moves(numbers: Array) -> Array:
    """Where a draw's is above the least of all draws'."""
    return numbers > np.fmin.reduce(numbers, axis=0)


def _refuse(found: Replays, wrong: Array, cause: str) -> None:
    if wrong.any():
        raise Untraceable(f"{found.line(wrong)} {cause}")
