"""The Metropolis moves of one level. All its groups, in all chains, move at once.

    glide    toward a fresh draw from the level's Student approximation, keeping a share of the old
    walk     by the difference of two earlier draws (ter Braak and Vrugt, 2008), at any scale
    leap     for the shared parameters: to a fresh draw from a mixture fitted to earlier draws
    settle   only the parameters that no simulator sees, with the groups held; it is nearly free

The first three carry the levels below along, as :mod:`abcg.mcmc.laplace` describes. Their
settings come from the warm-up, and stay fixed while draws are kept.
"""

from dataclasses import dataclass

import numpy as np

from abcg.graph.node import Array, Values
from abcg.mcmc.laplace import Laplace
from abcg.mcmc.mixture import Mixture
from abcg.mcmc.target import Level

SHORTEST = 0.03  # a walk's least scale, as a share of the best for a normal target
WHOLE, ALONE = 0.1, 0.25  # the shares of walks that go a whole difference, or along one axis
SETTLINGS = 2
FREEDOM = 6  # of a glide's Student distribution: with normal tails, a chain could stick in them
MOST_LEAPS = 32  # at once
CELLS_LEAPT = 1024  # values of data in those leaps, which cost next to nothing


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

        state, accepted = self._glide(rng, state)
        state, _ = self._try(rng, state, level.z(state) + self._step(rng, len(accepted)))
        if self.mixture is not None:
            state = self._leap(rng, state, self.mixture)
        if unseen := [name for name in level.names if not target.reaches_data(name)]:
            state = self._settle(rng, state, unseen)
        return state, accepted

    def _glide(self, rng: np.random.Generator, state: Values) -> tuple[Values, Array]:
        old, stride = self.laplace.noise(state, self.level), self.stride[:, None]
        freedom, before = FREEDOM + old.shape[-1], FREEDOM + np.square(old).sum(axis=-1)
        size = np.sqrt(before / rng.chisquare(freedom, before.shape))[..., None]
        new = np.sqrt(1 - stride**2) * old + stride * size * rng.standard_normal(old.shape)
        backwards = freedom / 2 * np.log((FREEDOM + np.square(new).sum(axis=-1)) / before)
        return self._try(rng, state, self.laplace.z(state, self.level, new), backwards)

    def _leap(self, rng: np.random.Generator, state: Values, mixture: Mixture) -> Values:
        """Several leaps in a row. No proposal depends on the last, so all are weighed at once."""
        laplace, level, target, state = self.laplace, self.level, self.laplace.target, dict(state)
        weight = laplace.log_density(state, level)[:, 0] - mixture.log_density(level.z(state)[:, 0])
        rows = len(weight)
        leaps = int(np.clip(CELLS_LEAPT // (rows * target.cells), 1, MOST_LEAPS))
        tiled = target.rows(state, np.tile(np.arange(rows), leaps))
        there = mixture.draw(rng, leaps * rows)
        below = [laplace.noise(tiled, lower) for lower in target.below(level)]
        proposals = laplace.carried(tiled, level, there[:, None], below)
        weights = laplace.log_density(proposals, level)[:, 0] - mixture.log_density(there)
        taken = np.full(rows, -1)
        for own in np.arange(leaps * rows).reshape(leaps, rows):
            accepted = weights[own] - weight > -rng.standard_exponential(rows)
            taken, weight = np.where(accepted, own, taken), np.where(accepted, weights[own], weight)
        return target.chosen(taken[:, None] >= 0, level.plate, target.rows(proposals, taken), state)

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
