"""The Metropolis moves of one level. All its groups, in all chains, move at once.

    glide    toward a fresh draw from the level's normal approximation, keeping a share of the old
    walk     by the difference of two earlier draws (ter Braak and Vrugt, 2008), at any scale
    leap     for the shared parameters: to a fresh draw from a mixture fitted to earlier draws
    settle   only the parameters that no simulator sees, with the groups held; it is nearly free

The first three carry the levels below along, as :mod:`abcg.surrogate.laplace` describes. Their
settings come from the warm-up, and stay fixed while draws are kept.
"""

from dataclasses import dataclass

import numpy as np

from abcg.graph.node import Array, Values
from abcg.surrogate.laplace import Laplace
from abcg.surrogate.mixture import Mixture
from abcg.surrogate.target import Level

SHORTEST = 0.03  # a walk's least scale, as a share of the best for a normal target
WHOLE, ALONE = 0.1, 0.25  # the shares of walks that go a whole difference, or along one axis
SETTLINGS = 2


@dataclass(frozen=True, eq=False)
class Moves:
    laplace: Laplace
    level: Level
    draws: Array  # (n, groups, width)
    stride: Array  # (groups,): how much of a glide is fresh
    mixture: Mixture | None

    def __call__(self, rng: np.random.Generator, state: Values) -> tuple[Values, Array]:
        """The new state, and which groups' glides were accepted: (rows, groups)."""
        laplace, level, target = self.laplace, self.level, self.laplace.target
        if target.held:  # another step may have moved them
            state = laplace.framed(target.bare(state), target.levels)

        old, stride = laplace.noise(state, level), self.stride[:, None]
        new = np.sqrt(1 - stride**2) * old + stride * rng.standard_normal(old.shape)
        backwards = 0.5 * (new**2 - old**2).sum(axis=-1)
        state, accepted = self._try(rng, state, laplace.z(state, level, new), backwards)

        state, _ = self._try(rng, state, level.z(state) + self._step(rng, len(old)))

        if self.mixture is not None:
            here, there = level.z(state)[:, 0], self.mixture.draw(rng, len(old))
            backwards = self.mixture.log_density(here) - self.mixture.log_density(there)
            state, _ = self._try(rng, state, there[:, None], backwards[:, None])

        if unseen := [name for name in level.names if not target.reaches_data(name)]:
            state = self._settle(rng, state, unseen)
        return state, accepted

    def _try(
        self, rng: np.random.Generator, state: Values, z: Array, backwards: Array | float = 0.0
    ) -> tuple[Values, Array]:
        laplace, level, state = self.laplace, self.level, dict(state)
        before = laplace.log_density(state, level)
        below = [laplace.noise(state, lower) for lower in laplace.target.below(level)]
        proposal = laplace.carried(state, level, z, below)
        gain = laplace.log_density(proposal, level) - before + backwards
        accepted = gain > -rng.standard_exponential(gain.shape)
        return laplace.target.chosen(accepted, level.plate, proposal, state), accepted

    def _settle(self, rng: np.random.Generator, state: Values, names: list[str]) -> Values:
        level, target, state = self.level, self.laplace.target, dict(state)
        terms = target.within(level)
        for _ in range(SETTLINGS):
            before = target.total(state, terms, level.plate)
            moved = level.split(level.z(state) + self._step(rng, len(before)), state)
            proposal = target.placed(state, {name: moved[name] for name in names})
            gain = target.total(proposal, terms, level.plate) - before
            accepted = gain > -rng.standard_exponential(gain.shape)
            state = target.chosen(accepted, level.plate, proposal, state)
        return self.laplace.framed(state, target.below(level))

    def _step(self, rng: np.random.Generator, rows: int) -> Array:
        """A symmetric step for each row and group."""
        count, groups, width = self.draws.shape
        first, second = rng.integers(count, size=(2, rows))
        step = self.draws[first] - self.draws[second]
        kind, size, axis = rng.random((3, rows, groups, 1))
        scale = np.where(kind < WHOLE, 1, 2.5 / np.sqrt(2 * width) * SHORTEST ** (size**2))
        # Along one axis, a step may be long: a whole number must leave its cell to change.
        alone = (np.arange(width) == (axis * width).astype(int)) * 6 * SHORTEST**size
        scale = np.where(kind > 1 - ALONE, alone, scale)
        # Differences of few draws span few directions, and those of a stuck chain none.
        jitter = self.laplace.local[self.level].basis.diagonal(axis1=1, axis2=2)
        return scale * (step + 0.1 * jitter * rng.standard_normal(step.shape))
