"""A jump to the corresponding point of another mode (Pompe, Holmes and Łatuszyński, 2020).

Each mode has its own normal approximation of every level. The jump keeps ε in all of them, so the
groups land where that mode has them; of levels that cross, one does and the others stay.
Its acceptance gives each mode its right weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abcg.graph.node import Array
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.state import Level, State, concatenate


@dataclass(frozen=True, eq=False)
class ModeJump:
    """The target of each approximation is zero outside its own mode."""

    modes: Sequence[Approximation]

    def __call__(self, rng: np.random.Generator, state: State, mode: int) -> tuple[State, Array]:
        """From chains that are all in one ``mode``: their new positions, and the mode of each."""
        here, count = self.modes[mode], len(self.modes)
        noise = {
            level: conditional.noise(state.z(level))
            for level, conditional in state.conditionals.items()
        }
        wanted = (mode + rng.integers(1, count, size=len(state))) % count
        threshold = log_mass(here, state) - rng.standard_exponential(len(state))
        states, source = [state], np.arange(len(state))
        for other in np.unique(wanted):
            chains, there = np.flatnonzero(wanted == other), self.modes[other]
            kept = {level: noise[level][chains] for level in _carried(there)}
            states.append(there.placed(state[chains].position, kept))
            accepted = log_mass(there, states[-1]) > threshold[chains]
            source[chains[accepted]] = sum(map(len, states[:-1])) + np.flatnonzero(accepted)
        return concatenate(states)[source], np.where(source < len(state), mode, wanted)


def log_mass(approximation: Approximation, state: State) -> Array:
    """Each chain's log density in terms of ε. Its mean estimates a mode's log weight."""
    total = approximation.target.log_density(state, approximation.target.terms, None)[:, 0]
    return total + sum(
        state.conditionals[level].log_determinant.sum(axis=1) for level in _carried(approximation)
    )


def _carried(approximation: Approximation) -> list[Level]:
    target = approximation.target
    return target.uncrossed(level for level in target.free if level.smooth)
