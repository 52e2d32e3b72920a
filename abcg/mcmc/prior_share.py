"""The prior's share of a level's quadratic, which is measured afresh in each state.

It is what lets the groups shrink and spread with their population's sd. Without it, a chain whose
sd is near zero sticks there, and seems the best of all to the warm-up, for its density is so high.
"""

from dataclasses import dataclass

import numpy as np

from abcg.graph.values import Array
from abcg.mcmc.gradients import derivatives, stencil
from abcg.mcmc.state import Level, State
from abcg.mcmc.target import Target

WIDEST_IN_FULL = 6  # with more coordinates, mixed derivatives cost too much to measure each time
NORMAL_TOLERANCE = 1e-3  # the relative change of a prior's curvature that is taken for rounding


@dataclass(frozen=True, eq=False)
class PriorShare:
    """Measures the derivatives of a level's log prior by finite differences."""

    level: Level
    is_normal: bool  # whether its curvature is the same everywhere
    # In a wide level, the precision's mixed entries in their units, which are taken to stay fixed.
    coupling: Array | None  # (groups, width, width)

    @classmethod
    def of(
        cls,
        target: Target,
        level: Level,
        points: State,
        centre: Array,
        scale: Array,
        may_be_coupled: bool = True,
    ) -> "PriorShare":
        """Examine a level's prior, given the parents of a few ``points``, near its ``centre``."""
        width = centre.shape[-1]
        coupling = None if may_be_coupled else np.zeros((*centre.shape, width))
        trial = cls(level, is_normal=False, coupling=coupling)
        _, precision = trial.derivatives(target, points, centre, scale)
        _, further_on = trial.derivatives(target, points, centre + scale, scale)
        units = _outer_roots(precision)
        is_normal = bool((np.abs(further_on - precision) <= NORMAL_TOLERANCE * units).all())
        if width <= WIDEST_IN_FULL:
            return cls(level, is_normal, None)
        coupling = (precision / (units + 1e-300)).clip(-1, 1).mean(axis=0)
        return cls(level, is_normal, coupling * (1 - np.eye(width)))

    def derivatives(
        self, target: Target, state: State, z: Array, step: Array
    ) -> tuple[Array, Array]:
        """Return the gradient and the precision at ``z``, in units of ``step``, in each chain.

        ``z`` and ``step`` are (groups, width), or (chains, groups, width).
        """
        level = self.level
        groups, width = z.shape[-2:]
        offsets = stencil(width, pairs=self.coupling is None)
        shape = len(offsets), len(state), groups, width
        points = np.broadcast_to(z + step * offsets[:, None, None], shape)
        tiled = state.position.tiled(len(offsets))
        at_points = target.moved(tiled, level.names, points.reshape(-1, groups, width).copy())
        log_prior = target.log_density(at_points, level.names, level.plate)
        gradient, precision = derivatives(log_prior.reshape(shape[:3]), width)
        if self.coupling is not None:
            precision = precision + self.coupling * _outer_roots(precision)
        return gradient, precision


def _outer_roots(matrix: Array) -> Array:
    """Return √|Pᵢᵢ Pⱼⱼ|, which is the natural unit of each entry Pᵢⱼ."""
    roots = np.sqrt(np.abs(matrix.diagonal(axis1=-2, axis2=-1)))
    return roots[..., None] * roots[..., None, :]
