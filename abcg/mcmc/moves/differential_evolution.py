"""Differential evolution (ter Braak and Vrugt, 2008): step by the difference of two earlier draws.

It needs no approximation, so it serves where that is poor: at an edge, for whole numbers, and
between a group's own modes. Each group is accepted apart, so each must have a pair of its own.
With one pair for all, every marginal would be right, and the groups would move together.
"""

from dataclasses import dataclass

import numpy as np

from abcg.graph.node import Array
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.metropolis import Transition, affordable_tries
from abcg.mcmc.state import Level, State

BEST_SCALE, SHORTEST = 2.5, 0.03  # for a normal target; and the least share of that
WHOLE, ONE_AXIS = 0.1, 0.25  # the shares of steps that go a whole difference, or along one axis
LONGEST_ON_AN_AXIS = 6.0  # a whole number must leave its cell to change
JITTER = (
    0.1  # in sds: differences of few draws span few directions, and those of a stuck chain none
)


@dataclass(frozen=True, eq=False)
class Archive:
    """Earlier draws (count, groups, width), and a rough sd of each coordinate."""

    draws: Array
    sd: Array

    @classmethod
    def of(cls, draws: Array) -> "Archive":
        return cls(draws, np.maximum(draws.std(axis=0), 1e-9 * np.abs(draws[0]) + 1e-12))

    def proposals(self, rng: np.random.Generator, z: Array, tries: int) -> Array:
        """(tries, *z.shape), exchangeable with ``z``: several lie around a first step from it."""
        width, count = z.shape[-1], tries + (tries > 1)
        kind, size, axis = rng.random((3, *z.shape[:2], 1))
        scale = np.where(kind < WHOLE, 1, BEST_SCALE / np.sqrt(2 * width) * SHORTEST ** (size**2))
        alone = (np.arange(width) == (axis * width).astype(int)) * SHORTEST**size
        scale = np.where(kind > 1 - ONE_AXIS, LONGEST_ON_AN_AXIS * alone, scale)
        steps = self.differences(rng, (count, len(z)))
        steps = scale * (steps + JITTER * self.sd * rng.standard_normal(steps.shape))
        return z + steps if tries == 1 else z + steps[0] + steps[1:]

    def differences(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        count, groups, _ = self.draws.shape
        first, second = self.draws[rng.integers(count, size=(2, *size, groups)), np.arange(groups)]
        return first - second


@dataclass(frozen=True, eq=False)
class DifferentialEvolution:
    approximation: Approximation
    level: Level
    archive: Archive

    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        tries = affordable_tries(self.approximation.target.cost, len(state))
        z = self.archive.proposals(rng, state.z(self.level), tries)
        return self.approximation.propose(rng, state, self.level, z, np.zeros((1 + tries, 1, 1)))
