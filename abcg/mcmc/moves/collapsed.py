"""The collapsed update of crossed factors (Papaspiliopoulos, Roberts and Zanella, 2020).

A constant can pass from one factor's effects to another's, or to an intercept, and change no row.
Moves of one level at a time follow that only slowly. So each factor is carried along in turn, which
nearly integrates it out, while a random walk moves the shared variables and adds a constant to the
effects of each other factor.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from abcg.graph.node import Array
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.gradients import whitening
from abcg.mcmc.metropolis import Transition, accept, affordable_tries
from abcg.mcmc.state import Level, State

BEST_SCALE, SHORT_SHARE, SHORT_STEP = 2.4, 0.15, 0.3  # as in the other moves
COORDINATES_FOR_A_STEP = 3  # a walk in more of them takes more steps in a sweep
PROBES, TERMS_AT_ONCE = 2, 1_000_000  # draws at which the curvature is measured; and its memory


class Collapsed:
    def __init__(
        self, rng: np.random.Generator, approximation: Approximation, draws: State
    ) -> None:
        target = approximation.target
        grouped = [level for level in target.smooth if level.plate]
        branches = [target.uncrossed([own, *grouped]) for own in grouped if target.crossing[own]]
        probes = approximation.conditioned(draws[rng.integers(len(draws), size=PROBES)].position)
        self.approximation = approximation
        self.walks = [
            Walk(approximation, own, draws, probes) for own in dict.fromkeys(map(tuple, branches))
        ]

    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        moved = np.zeros((len(state), 1), bool)
        for walk in self.walks:
            for _ in range(math.ceil(len(walk.root) / COORDINATES_FOR_A_STEP)):
                state, accepted = walk(rng, state)
                moved |= accepted
            state = self.approximation.conditioned(state, walk.moving)
        return Transition(state, moved)


class Walk:
    """A step adds one vector to all groups of each level that is not ``carried``."""

    def __init__(
        self, approximation: Approximation, carried: Sequence[Level], draws: State, probes: State
    ) -> None:
        self.approximation, self.target, self.carried = approximation, approximation.target, carried
        self.moving = [level for level in self.target.smooth if level not in carried]
        every = [draws.z(level) for level in self.moving]
        sds = np.hstack([z.std(axis=0).mean(axis=0) / np.sqrt(z.shape[1]) for z in every])
        self.ends = np.cumsum([z.shape[-1] for z in every])[:-1]
        guess = np.diag(sds + 1e-9)
        root = whitening(partial(self._around, probes), guess)
        self.root = guess if root is None else root

    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        chains, width = len(state), len(self.root)
        tries = affordable_tries(self.target.cost, chains)
        size = np.where(rng.random((chains, 1)) < SHORT_SHARE, SHORT_STEP, 1) * BEST_SCALE
        steps = size * rng.standard_normal((tries + (tries > 1), chains, width)) / np.sqrt(width)
        steps = steps if tries == 1 else steps[0] + steps[1:]  # exchangeable with no step
        new = self._stepped(state.tiled(tries), np.concatenate(steps) @ self.root.T)
        before, after = self._log_density(state), self._log_density(new).reshape(tries, chains, 1)
        return accept(rng, self.target, None, state, new, before, after)

    def _stepped(self, state: State, steps: Array) -> State:
        noise = {level: state.conditionals[level].noise(state.z(level)) for level in self.carried}
        for level, own in zip(self.moving, np.split(steps, self.ends, axis=1), strict=True):
            state = self.target.moved(state, level.names, state.z(level) + own[:, None])
        return self.target.evaluated(self.approximation.placed(state, noise))

    def _log_density(self, state: State) -> Array:
        determinants = (state.conditionals[level].log_determinant for level in self.carried)
        total = self.target.log_density(state, self.target.terms, None)
        return total + sum(own.sum(axis=1, keepdims=True) for own in determinants)

    def _around(self, probes: State, steps: Array) -> Array:
        """The log density after each step from each probe: (steps, probes)."""
        parts = math.ceil(len(steps) * len(probes) * self.target.cost / TERMS_AT_ONCE)
        found = [
            self._log_density(self._stepped(probes.tiled(len(some)), some.repeat(len(probes), 0)))
            for some in np.array_split(steps, min(parts, len(steps)))
        ]
        return np.concatenate(found).reshape(len(steps), len(probes))
