"""A density continued to values that floating point rounds to zero or to one.

A sixth of the draws of Beta(0.03, 0.03) are exactly 1, and half of those of Gamma(0.001) exactly 0.
Their free coordinates tell them apart, but the density cannot be evaluated at them. To leave them
out would favour the parents under which they are rare.

Let t be the logarithm of a value's gap to its bound. Near the bound, the log density of a beta, a
gamma or a Dirichlet is a line in t, and that of a lognormal or a logit-normal is a parabola. So it
is evaluated at three gaps that floating point holds, and continued as the parabola through them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from abcg.graph.values import Array


@dataclass(frozen=True)
class Side:
    """The gaps to one bound, as powers of two, which are exact."""

    limit: int  # the density is continued within this gap
    spacing: int  # between the three gaps at which it is evaluated, from the limit inward
    tested: int  # nearer than the limit, yet exact: the continuation is tested here
    rounded: int  # a smaller gap rounds to the bound


@dataclass(frozen=True)
class LongTail:
    """What counts as a tail that a sampler must stretch. Depths are in logarithms or logits."""

    start: float = 5.0  # the depth from which a coordinate lies in a tail
    measured_at: float = 14.0  # the depth at which its length is measured
    step: float = 4.0  # over so much further depth
    least_length: float = 3.0  # a shorter one is served by the other moves
    least_share: float = 0.05  # of the coordinates, that must lie in one
    most_components: int = 20  # of a vector, each of whose tails takes an evaluation


LONG_TAIL = LongTail()
AT_ZERO = Side(limit=-330, spacing=30, tested=-430, rounded=-1075)
AT_ONE = Side(limit=-44, spacing=4, tested=-52, rounded=-54)
LOG_2 = float(np.log(2))
STRAIGHT = 1e-9  # a second difference below this share of the log density is rounding
SLOWEST_DECAY = 1e-9  # of a straight tail, for each unit of t, so that its mass is finite

# The log density (rows, groups) of values, given the parents in these rows.
DensityAtRows = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Gaps:
    """How near each component of some values is to its bound: (rows, groups, components)."""

    log_gap: Array
    upper: Array  # whether that bound is one, and not zero

    def of_side(self, each: Callable[[Side], int]) -> Array:
        """For each component, the power of two that ``each`` picks from the side of its bound."""
        return np.where(self.upper, each(AT_ONE), each(AT_ZERO))

    @cached_property
    def depth(self) -> Array:
        """How far t lies beyond the limit, or zero if it does not."""
        return np.fmax(LOG_2 * self.of_side(lambda side: side.limit) - self.log_gap, 0)

    def value_at(self, each: Callable[[Side], int]) -> Array:
        """The values that lie at one of their side's gaps."""
        return np.where(self.upper, 1 - 2.0 ** each(AT_ONE), 2.0 ** each(AT_ZERO))


class Tails(NamedTuple):
    """The parabolas that continue a log density toward the bounds of its components.

    At a depth d beyond its limit, a component adds (1 − decay) d − curvature d² / 2.
    """

    at_limit: Array  # the log density with no component beyond its limit, (rows, groups)
    decay: Array  # the rate at which the density of t falls, (rows, groups, components)
    curvature: Array  # the rate at which that decay grows

    @classmethod
    def measured(cls, density: DensityAtRows, value: Array, gaps: Gaps) -> "Tails":
        """Fit those of the components that lie beyond their limits, in one call of the density."""
        beyond = gaps.depth > 0
        limited = np.where(beyond, gaps.value_at(lambda side: side.limit), value)
        inward = [
            gaps.value_at(lambda side: side.limit + side.spacing),
            gaps.value_at(lambda side: side.limit + 2 * side.spacing),
        ]
        # Each pair of a row and a component gets two more points, which serve all its groups.
        rows, components = np.nonzero(beyond.any(axis=1))
        moved = beyond[rows] & (np.arange(value.shape[-1]) == components[:, None, None])
        points = [limited, *(np.where(moved, gap[rows], limited[rows]) for gap in inward)]
        rows_of_points = np.concatenate([np.arange(len(value)), rows, rows])
        at_points = density(np.concatenate(points), rows_of_points)
        at_limit, near, far = np.split(at_points, [len(value), len(value) + len(rows)])

        spacing = LOG_2 * gaps.of_side(lambda side: side.spacing)[rows, :, components]
        bend = 2 * near - at_limit[rows] - far  # minus the second difference
        bend = np.where(bend > STRAIGHT * (1 + np.abs(near)), bend, 0)
        rate = 1 - (at_limit[rows] - near - bend / 2) / spacing
        decay = np.ones(value.shape)
        decay[rows, :, components] = np.where(bend > 0, rate, np.maximum(rate, SLOWEST_DECAY))
        curvature = np.zeros(value.shape)
        curvature[rows, :, components] = bend / spacing**2
        return cls(at_limit, np.where(beyond, decay, 1), np.where(beyond, curvature, 0))

    def log_density(self, depth: Array) -> Array:
        """The continued log density of the values at these depths: (rows, groups)."""
        gain = depth * (1 - self.decay - self.curvature * depth / 2)
        return np.fmax(self.at_limit + gain.sum(axis=-1), -np.inf)

    def log_mass_beyond(self, depth: Array) -> Array:
        """For each component, the log of the mass of t beyond a depth over its density there."""
        decay = self.decay + self.curvature * depth
        root = np.sqrt(self.curvature)
        mills_ratio = np.sqrt(np.pi / 2) * special.erfcx(decay / root / np.sqrt(2))
        return np.log(np.where(root > 0, mills_ratio / root, 1 / decay))

    def draw_depths(self, rng: np.random.Generator) -> Array:
        """Draw each component's depth, given that it lies beyond its limit.

        It is exponential in a straight tail, and a truncated normal in a curved one.
        """
        exponential = rng.standard_exponential(self.decay.shape)
        root = np.sqrt(self.curvature)
        limit = self.decay / root
        normal = -special.ndtri_exp(special.log_ndtr(-limit) - exponential)
        return np.where(root > 0, (normal - limit) / root, exponential / self.decay)
