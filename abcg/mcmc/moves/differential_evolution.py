"""Differential evolution (ter Braak and Vrugt, 2008): step by the difference of two earlier draws.

It needs no approximation, so it serves where that is poor: at an edge, for whole numbers, and
between a group's own modes. Each group is accepted apart, so each must have a pair of its own.
With one pair for all, every marginal would be right, and the groups would move together.
"""

from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from abcg.graph.values import Array
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.metropolis import Move, Transition, affordable_tries
from abcg.mcmc.state import Level, State


@dataclass(frozen=True)
class EvolutionSettings:
    """The mixture of steps in differential evolution. Scales multiply a difference of draws."""

    scale: float = 2.5  # over the root of twice the dimension; near the best for a normal target
    shortest: float = 0.03  # steps shrink at random down to this share, for where it is narrower
    whole_share: float = 0.1  # of the steps have a scale of one, which leads from mode to mode
    one_axis_share: float = 0.25  # of the steps change one coordinate only
    longest_on_an_axis: float = 6.0  # since a whole number must leave its cell to change
    jitter: float = 0.1  # in sds; few draws span few directions, and a stuck chain's span none


EVOLUTION = EvolutionSettings()


@dataclass(frozen=True, eq=False)
class Archive:
    """Earlier draws of a level, whose differences are the steps of a symmetric random walk."""

    draws: Array  # (count, groups, width)
    sd: Array  # (groups, width)

    @classmethod
    def of(cls, draws: Array) -> "Archive":
        """Make the archive of some draws, with an sd that is never lost in rounding."""
        return cls(draws, np.maximum(draws.std(axis=0), 1e-9 * np.abs(draws[0]) + 1e-12))

    def proposals(self, rng: np.random.Generator, z: Array, tries: int) -> Array:
        """Draw tries (tries, chains, groups, width) that are exchangeable with ``z``.

        To make them so, several tries lie around a first step from it.
        """
        scale = _random_scales(rng, *z.shape)
        count = 1 if tries == 1 else 1 + tries
        differences = self.differences(rng, (count, len(z)))
        jitter = EVOLUTION.jitter * self.sd * rng.standard_normal(differences.shape)
        steps = scale * (differences + jitter)
        return z + steps if tries == 1 else z + steps[0] + steps[1:]

    def differences(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        """Subtract random pairs of draws, another pair for each group: (*size, groups, width)."""
        count, groups, _ = self.draws.shape
        first, second = self.draws[rng.integers(count, size=(2, *size, groups)), np.arange(groups)]
        return first - second


@dataclass(frozen=True, eq=False)
class DifferentialEvolution(Move):
    """Steps each group of a level by a difference of its earlier draws, and carries those below."""

    approximation: Approximation
    level: Level
    archive: Archive

    @override
    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        tries = affordable_tries(self.approximation.target.cost, len(state))
        z = self.archive.proposals(rng, state.z(self.level), tries)
        uniform = np.zeros((1 + tries, 1, 1))  # the reference density of a symmetric walk
        return self.approximation.propose(rng, state, self.level, z, uniform)


def _random_scales(rng: np.random.Generator, chains: int, groups: int, width: int) -> Array:
    """Choose a kind of step for each group, and return its scale: (chains, groups, width)."""
    kind, shrinkage, axis = rng.random((3, chains, groups, 1))
    ordinary = EVOLUTION.scale / np.sqrt(2 * width) * EVOLUTION.shortest ** (shrinkage**2)
    scale = np.where(kind < EVOLUTION.whole_share, 1, ordinary)
    is_chosen_axis = np.arange(width) == (axis * width).astype(int)
    on_one_axis = EVOLUTION.longest_on_an_axis * (is_chosen_axis * EVOLUTION.shortest**shrinkage)
    return np.where(kind > 1 - EVOLUTION.one_axis_share, on_one_axis, scale)
