"""Parameters that are angles, whose posterior may lie on both ends of their range.

Those ends are one direction. On the line they are two modes, each against a wall, between which
chains hardly pass. So the circle is cut open somewhere else, opposite the posterior.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from abcg.graph.support import Support
from abcg.graph.values import Array
from abcg.tracing.priors.transforms import Transform

NEAR = 0.03  # the share of a turn within which a draw is near a point
EMPTIER = 0.25  # a new cut must have fewer draws near it than this share of those near the old


class Turn(NamedTuple):
    """The range of an angle."""

    start: float
    length: float

    def is_near(self, angles: Array, point: Array | float, share: float = NEAR) -> Array:
        """Which angles lie within a share of the turn from a point, either way round."""
        return np.abs(((angles - point) / self.length + 0.5) % 1 - 0.5) < share


USUAL_TURNS = (Turn(-math.pi, 2 * math.pi), Turn(0, 2 * math.pi), Turn(-180, 360), Turn(0, 360))


def turn_of(draws: Array) -> Turn | None:
    """The usual range of an angle that these draws lie in and reach both ends of, if any."""
    support = Support(draws.ravel())
    for turn in USUAL_TURNS:
        gaps = support.low - turn.start, turn.start + turn.length - support.high
        if all(0 <= gap < NEAR * turn.length for gap in gaps):
            return turn
    return None


@dataclass(frozen=True, eq=False)
class Circular(Transform):
    """The transform of angles whose coordinates run for one turn from each component's ``cut``."""

    turn: Turn
    cut: Array

    @classmethod
    def opposite(cls, draws: Array) -> "Circular | None":
        """The cut opposite the circular mean of some draws, (rows, groups, components).

        It is None unless they are angles that lie across the ends of their range.
        """
        turn = turn_of(draws) if draws.dtype.kind == "f" else None
        if turn is None:
            return None
        radians = 2 * math.pi / turn.length
        mean = np.angle(np.nansum(np.exp(1j * radians * draws), axis=(0, 1))) / radians
        cut = mean - turn.length / 2
        near_new_cut = turn.is_near(draws, cut).sum()
        near_old_cut = turn.is_near(draws, turn.start).sum()
        return cls(turn, cut) if near_new_cut < EMPTIER * near_old_cut else None

    @override
    def value(self, z: Array) -> Array:
        return self.turn.start + (z - self.turn.start) % self.turn.length

    @override
    def coordinates(self, value: Array) -> Array:
        return self.cut + (value - self.cut) % self.turn.length

    @override
    def log_jacobian(self, z: Array) -> Array:
        # Further turns would repeat the same angles without end, so they are ruled out.
        on_the_turn = (self.cut <= z) & (z <= self.cut + self.turn.length)
        return np.where(on_the_turn.all(axis=-1), 0.0, -np.inf)
