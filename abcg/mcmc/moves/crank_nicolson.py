"""The preconditioned Crank-Nicolson move (Cotter, Roberts, Stuart and White, 2013).

In the coordinates of a level's normal approximation, ε′ = √(1 − β²) ε + β ξ. The approximation's
scale is drawn too, which makes it a Student distribution (Kamatani, 2018), or a chain could stick
in tails that are heavier than a normal's. A step size β of one gives an independence sampler.
Several tries are drawn around one such step, as in Glatt-Holtz, Holbrook, Krometis and Mondaini
(2024).
"""

from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from abcg.graph.values import Array
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.metropolis import Move, Transition, affordable_tries
from abcg.mcmc.state import Conditional, Level, State


@dataclass(frozen=True)
class CrankNicolsonSettings:
    """The proposals of the Crank-Nicolson move, and the tuning of their step size."""

    degrees_of_freedom: float = 6  # of the Student distribution
    short_share: float = 0.15  # of the steps, which let a chain leave a tail that ε does not fit
    short_step: float = 0.3  # their size, as a share of the others'
    acceptance: float = 0.35  # the aim: between the optima for one coordinate and for many
    adaptation_gain: float = 3.0  # the change of log β, for each unit by which that is missed
    least_step: float = 0.02


CRANK_NICOLSON = CrankNicolsonSettings()


@dataclass(frozen=True, eq=False)
class CrankNicolson(Move):
    """Steps each group of a level toward a fresh draw from its approximation."""

    approximation: Approximation
    level: Level
    step_size: Array  # β: (groups,)

    @override
    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        conditional = state.conditionals[self.level]
        tries = self._tries(len(state))
        z, reference = proposals(rng, conditional, state.z(self.level), self.step_size, tries)
        return self.approximation.propose(rng, state, self.level, z, reference)

    def adapted(self, accepted: Array) -> Array:
        """Return the next step size, from this move's record (sweeps, chains, groups)."""
        tries = self._tries(chains=accepted.shape[1])
        aim = 1 - (1 - CRANK_NICOLSON.acceptance) / tries ** (1 / 3)  # more tries fail less often
        return adapted_step_size(self.step_size, accepted.mean(axis=(0, 1)), aim)

    def _tries(self, chains: int) -> int:
        return affordable_tries(self.approximation.target.cost, chains)


def adapted_step_size(step_size: Array, acceptance: Array | np.floating, aim: float) -> Array:
    """Lengthen a step that was accepted more often than the ``aim``, and shorten any other."""
    change = np.exp(CRANK_NICOLSON.adaptation_gain * (acceptance - aim))
    return (step_size * change).clip(CRANK_NICOLSON.least_step, 1)


def proposals(
    rng: np.random.Generator,
    conditional: Conditional,
    z: Array,
    step_size: Array,
    tries: int,
    settings: CrankNicolsonSettings = CRANK_NICOLSON,
) -> tuple[Array, Array]:
    """Draw tries (tries, chains, groups, width) from ``z`` (chains, groups, width).

    Also returns the log density of the Student distribution under which they are exchangeable with
    ``z``, up to a constant: (1 + tries, chains, groups), at ``z`` first.
    """

    def student_base(noise: Array) -> Array:
        """Return ν + |ε|², of which the Student density is a power."""
        return settings.degrees_of_freedom + np.einsum("...i,...i->...", noise, noise)

    old = conditional.noise(z)
    chains, groups, width = old.shape
    is_short = rng.random((chains, groups, 1)) < settings.short_share
    step = step_size[:, None] * np.where(is_short, settings.short_step, 1)
    kept = np.sqrt(1 - step**2)

    # Given ε, the variance of the Student distribution's normal component is an inverse χ².
    freedom = settings.degrees_of_freedom + width
    old_base = student_base(old)
    sd = step * np.sqrt(old_base / rng.chisquare(freedom, (chains, groups)))[..., None]
    centre = old if tries == 1 else kept * old + sd * rng.standard_normal(old.shape)
    new = kept * centre + sd * rng.standard_normal((tries, *old.shape))
    reference = -freedom / 2 * np.log(np.concatenate([old_base[None], student_base(new)]))
    return conditional.z(new), reference
