"""A jump to the corresponding point of another mode (Pompe, Holmes and Łatuszyński, 2020).

Each mode has its own normal approximation of every level. The jump keeps ε in all of them, so the
groups land where that mode has them; of levels that cross, one does and the others stay.
Its acceptance gives each mode its right weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abcg.graph.values import Array
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.state import Level, State, concatenate


@dataclass(frozen=True, eq=False)
class ModeJump:
    """Offers each chain a jump to another mode, chosen at random."""

    modes: Sequence[Approximation]  # the target of each is zero outside its mode's region

    def __call__(self, rng: np.random.Generator, state: State, mode: int) -> tuple[State, Array]:
        """Jump from one ``mode``, in which all the chains lie. Return their positions and modes."""
        chains = len(state)
        here = self.modes[mode]
        noise = {level: state.noise(level) for level in _carried_levels(here)}
        destination = (mode + rng.integers(1, len(self.modes), size=chains)) % len(self.modes)
        threshold = log_density_of_noise(here, state) - rng.standard_exponential(chains)

        candidates = [state]
        source = np.arange(chains)  # where each chain's next position is, among all the candidates
        for other in np.unique(destination):
            there = self.modes[other]
            jumping = np.flatnonzero(destination == other)
            their_noise = {level: epsilon[jumping] for level, epsilon in noise.items()}
            landed = there.placed(state[jumping].position, their_noise)
            accepted = log_density_of_noise(there, landed) > threshold[jumping]
            source[jumping[accepted]] = sum(map(len, candidates)) + np.flatnonzero(accepted)
            candidates.append(landed)
        return concatenate(candidates)[source], np.where(source < chains, mode, destination)

    def mode_of(self, state: State) -> Array:
        """Return the index of the mode in whose region each chain lies."""
        z = state.z(self.modes[0].target.smooth[0])[:, 0]
        return np.argmax([mode.target.region.contains(z) for mode in self.modes], axis=0)


def log_density_of_noise(approximation: Approximation, state: State) -> Array:
    """Return each chain's log density, with the levels that jump in terms of ε: (chains,)."""
    target = approximation.target
    log_jacobian = sum(
        state.conditionals[level].log_determinant.sum(axis=1)
        for level in _carried_levels(approximation)
    )
    return target.log_density(state, target.terms, None)[:, 0] + log_jacobian


def _carried_levels(approximation: Approximation) -> list[Level]:
    target = approximation.target
    return target.uncrossed(level for level in target.free if level.smooth)
