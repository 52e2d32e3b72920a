"""The preconditioned Crank-Nicolson move (Cotter, Roberts, Stuart and White, 2013).

In the coordinates of a level's normal approximation, ε′ = √(1 − β²) ε + β ξ. The approximation's
scale is drawn too, which makes it a Student distribution (Kamatani, 2018), or a chain could stick
in tails that are heavier than a normal's. A step size β of one gives an independence sampler.
Several tries are drawn around one such step, as in Glatt-Holtz, Holbrook, Krometis and Mondaini
(2024).
"""

from dataclasses import dataclass

import numpy as np

from abcg.graph.node import Array
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.metropolis import Transition, affordable_tries
from abcg.mcmc.state import Conditional, Level, State

DEGREES_OF_FREEDOM = 6
ACCEPTANCE = 0.35  # that the step size aims at, between the optima for one coordinate and for many
LEAST_STEP = 0.02
SHORT_SHARE, SHORT_STEP = 0.15, 0.3  # some steps are shorter, to leave a tail that ε does not fit


@dataclass(frozen=True, eq=False)
class CrankNicolson:
    approximation: Approximation
    level: Level
    step_size: Array  # (groups,)

    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        conditional, z = state.conditionals[self.level], state.z(self.level)
        new, reference = proposals(rng, conditional, z, self.step_size, self._tries(len(state)))
        return self.approximation.propose(rng, state, self.level, new, reference)

    def adapted(self, accepted: Array) -> Array:
        """The next step size, from this move's record (sweeps, chains, groups)."""
        aim = 1 - (1 - ACCEPTANCE) / self._tries(accepted.shape[1]) ** (1 / 3)
        change = np.exp(3 * (accepted.mean(axis=(0, 1)) - aim))
        return (self.step_size * change).clip(LEAST_STEP, 1)

    def _tries(self, chains: int) -> int:
        return affordable_tries(self.approximation.target.cost, chains)


def proposals(
    rng: np.random.Generator,
    conditional: Conditional,
    z: Array,
    step_size: Array,
    tries: int,
    degrees: float = DEGREES_OF_FREEDOM,
    short_share: float = SHORT_SHARE,
) -> tuple[Array, Array]:
    """(tries, *z.shape); and the log density of the Student distribution, at ``z`` and at each."""

    def radius(noise: Array) -> Array:
        return degrees + np.einsum("...i,...i->...", noise, noise)

    old = conditional.noise(z)
    short = rng.random((*old.shape[:2], 1)) < short_share
    step = step_size[:, None] * np.where(short, SHORT_STEP, 1)
    freedom, keep, before = degrees + old.shape[-1], np.sqrt(1 - step**2), radius(old)
    size = step * np.sqrt(before / rng.chisquare(freedom, old.shape[:2]))[..., None]
    centre = old if tries == 1 else keep * old + size * rng.standard_normal(old.shape)
    new = keep * centre + size * rng.standard_normal((tries, *old.shape))
    return conditional.z(new), -freedom / 2 * np.log(np.concatenate([before[None], radius(new)]))
