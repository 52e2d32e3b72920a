"""The collapsed update of crossed factors (Papaspiliopoulos, Roberts and Zanella, 2020).

A constant can pass from one factor's effects to another's, or to an intercept, and change no row.
Moves of one level at a time follow that only slowly. So each factor is carried along in turn, which
nearly integrates it out, while a random walk moves the shared variables and adds a constant to the
effects of each other factor.

A *factor* here is one of the design, such as subject or item: a level, and no ``target.Factor``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from typing_extensions import override

from abcg.graph.values import Array
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.gradients import whitening
from abcg.mcmc.metropolis import Move, Transition, accept, affordable_tries
from abcg.mcmc.state import Level, State


@dataclass(frozen=True)
class WalkSettings:
    """The steps of the collapsed update's random walks."""

    scale: float = 2.4  # over the root of the dimension; the best for a normal target
    short_share: float = 0.15  # of the steps, for where the target is narrower than was measured
    short_step: float = 0.3  # their length, as a share of the others'
    coordinates_for_a_step: int = 3  # a walk in more of them takes more steps in a sweep
    curvature_points: int = 2  # draws at which the curvature is measured
    most_cost_at_once: int = 1_000_000  # in that measurement, which bounds its memory


WALK = WalkSettings()


class Collapsed(Move):
    """Makes a few steps of a random walk with each of the crossed factors carried in turn."""

    def __init__(
        self, rng: np.random.Generator, approximation: Approximation, draws: State
    ) -> None:
        target = approximation.target
        grouped = [level for level in target.smooth if level.plate]
        # Each crossed level, with all the others that can be carried together with it.
        carried_sets = dict.fromkeys(
            tuple(target.uncrossed([level, *grouped]))
            for level in grouped
            if target.crossing[level]
        )
        points = draws[rng.integers(len(draws), size=WALK.curvature_points)]
        points = approximation.conditioned(points.position)
        self.approximation = approximation
        self.walks = [Walk(approximation, carried, draws, points) for carried in carried_sets]

    @override
    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        moved = np.zeros((len(state), 1), bool)
        for walk in self.walks:
            for _ in range(math.ceil(len(walk.root) / WALK.coordinates_for_a_step)):
                state, accepted = walk(rng, state)
                moved |= accepted
            state = self.approximation.conditioned(state, walk.moving)
        return Transition(state, moved)


class Walk:
    """A random walk whose step adds one vector to all groups of each level that is not carried.

    Its steps are shaped by the curvature at some ``points``, from a guess that the ``draws`` give.
    """

    def __init__(
        self, approximation: Approximation, carried: Sequence[Level], draws: State, points: State
    ) -> None:
        self.approximation = approximation
        self.target = approximation.target
        self.carried = carried
        self.moving = [level for level in self.target.smooth if level not in carried]
        moving_draws = [draws.z(level) for level in self.moving]
        # Where a step is split among the moving levels.
        self.boundaries = np.cumsum([z.shape[-1] for z in moving_draws])[:-1]
        sds_of_means = [z.std(axis=0).mean(axis=0) / np.sqrt(z.shape[1]) for z in moving_draws]
        guess = np.diag(np.hstack(sds_of_means) + 1e-9)
        root = whitening(partial(self._log_density_around, points), guess)
        self.root = guess if root is None else root  # of the covariance of a step

    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        """Take one step. The conditionals of the moving levels are left out of date."""
        chains = len(state)
        width = len(self.root)
        tries = affordable_tries(self.target.cost, chains)
        is_short = rng.random((chains, 1)) < WALK.short_share
        length = np.where(is_short, WALK.short_step, 1) * WALK.scale
        count = 1 if tries == 1 else 1 + tries
        steps = length * rng.standard_normal((count, chains, width)) / np.sqrt(width)
        if tries > 1:  # around a first step, which makes them exchangeable with the present point
            steps = steps[0] + steps[1:]
        proposed = self._stepped(state.tiled(tries), np.concatenate(steps) @ self.root.T)
        before = self._log_density(state)
        after = self._log_density(proposed).reshape(tries, chains, 1)
        return accept(rng, self.target, None, state, proposed, before, after)

    def _stepped(self, state: State, steps: Array) -> State:
        """Add its row of ``steps`` to each chain, and carry the carried levels along."""
        noise = {level: state.noise(level) for level in self.carried}
        for level, step in zip(self.moving, np.split(steps, self.boundaries, axis=1), strict=True):
            state = self.target.moved(state, level.names, state.z(level) + step[:, None])
        return self.target.evaluated(self.approximation.placed(state, noise))

    def _log_density(self, state: State) -> Array:
        """Return the whole log density, with the carried levels in terms of ε: (chains, 1)."""
        log_jacobian = sum(
            state.conditionals[level].log_determinant.sum(axis=1, keepdims=True)
            for level in self.carried
        )
        return self.target.log_density(state, self.target.terms, None) + log_jacobian

    def _log_density_around(self, points: State, steps: Array) -> Array:
        """Return the log density after each step from each point: (steps, points)."""
        batches = math.ceil(len(steps) * len(points) * self.target.cost / WALK.most_cost_at_once)
        densities = []
        for batch in np.array_split(steps, min(batches, len(steps))):
            stepped = self._stepped(points.tiled(len(batch)), batch.repeat(len(points), axis=0))
            densities.append(self._log_density(stepped))
        return np.concatenate(densities).reshape(len(steps), len(points))
