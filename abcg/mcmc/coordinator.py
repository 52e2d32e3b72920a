"""Chains of the shared variables of a model whose groups lie in shards, which it sees only as sums.

With so many groups, the shared variables are nearly normal given each group's ε. Newton's method
brings them from a pilot's posterior to their own, and measures that normal distribution. From then
on a sweep is one Crank-Nicolson move of the shared variables, and one move of every group.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from abcg.errors import Unsuitable
from abcg.graph.node import Array
from abcg.mcmc.gradients import whitening
from abcg.mcmc.moves.crank_nicolson import ACCEPTANCE, LEAST_STEP, proposals
from abcg.mcmc.state import Conditional

MOST_STEPS, MOST_HALVINGS, SWEEPS_FOR_A_STEP = 40, 8, 2  # of Newton's method
TUNINGS, SWEEPS_FOR_A_TUNING = 4, 8
NEARLY_NORMAL = 30, 0.03  # the proposals' degrees of freedom, and their share of short steps
MOST_TRIES = 4  # moves of the shared variables in a sweep, where their steps must be short


class Groups(Protocol):
    """The methods of a ``Shard``, summed over all of them."""

    def density(self, z: Array, chains: Array) -> Array: ...

    def propose(self, z: Array) -> Array: ...

    def sweep(self, z: Array) -> Array: ...


class Coordinator:
    """``z`` is (chains, width), and ``prior`` is its log density."""

    log_density: Array

    def __init__(
        self, rng: np.random.Generator, groups: Groups, prior: Callable[[Array], Array], z: Array
    ) -> None:
        self.rng, self.groups, self.prior, self.z = rng, groups, prior, z
        self.step_size, self.tries = np.ones(1), 1
        self._sweep_the_groups()

    def find_posterior(self, root: Array, progress: Callable[[], object]) -> None:
        """From a pilot's, whose covariance has this ``root``."""
        self.root, (chains, width), calm = root, self.z.shape, 0
        self._measure_curvature()
        for _ in range(MOST_STEPS):
            step = self._newton_step()
            self._climb(step @ self.root.T)
            for _ in range(SWEEPS_FOR_A_STEP):
                self._sweep_the_groups()
            progress()
            # At the posterior, the square of a step is about χ², or less.
            if (calm := calm + 1 if np.square(step).sum(axis=1).max() < 3 * width + 6 else 0) == 2:
                break
        else:
            raise Unsuitable("Newton's method did not find the posterior")
        self._measure_curvature()
        self.z = self.z + self.rng.standard_normal((chains, width)) @ self.root.T
        self._sweep_the_groups()
        means = []
        for _ in range(TUNINGS):
            means.append(self.z + self._newton_step() @ self.root.T)
            self._approximate(np.concatenate(means))
            accepted = np.mean([self.sweep() for _ in range(SWEEPS_FOR_A_TUNING)])
            self.step_size = (self.step_size * np.exp(3 * (accepted - ACCEPTANCE))).clip(
                LEAST_STEP, 1
            )
            progress()
        self.tries = int(np.clip(0.5 / self.step_size[0] ** 2, 1, MOST_TRIES))

    def sweep(self) -> Array:
        """Returns whether each chain's shared variables have moved."""
        moved = np.zeros(len(self.z), bool)
        for _ in range(self.tries):
            new, reference = proposals(
                self.rng, self.normal, self.z[:, None], self.step_size, 1, *NEARLY_NORMAL
            )
            z = new[0, :, 0]
            density = self.prior(z) + self.groups.propose(z)
            gain = density - self.log_density - (reference[1] - reference[0])[:, 0]
            accepted = gain > -self.rng.standard_exponential(len(z))
            self.z = np.where(accepted[:, None], z, self.z)
            self.log_density, moved = (
                np.where(accepted, density, self.log_density),
                moved | accepted,
            )
        self._sweep_the_groups()
        return moved

    def _sweep_the_groups(self) -> None:
        self.log_density = self.prior(self.z) + self.groups.sweep(self.z)

    def _around(self, chains: Array, steps: Array) -> Array:
        """The log density after each step: (steps, chains)."""
        z = np.concatenate(self.z[chains] + steps[:, None])
        found = self.prior(z) + self.groups.density(z, np.tile(chains, len(steps)))
        return found.reshape(len(steps), -1)

    def _measure_curvature(self) -> None:
        root = whitening(partial(self._around, np.zeros(1, int)), self.root, passes=4)
        if root is None:
            raise Unsuitable("the posterior of the shared parameters ends at an edge")
        self.root = root

    def _newton_step(self) -> Array:
        """In the units of the root. A forward difference there is short by a half."""
        rise = self._around(np.arange(len(self.z)), self.root.T) - self.log_density
        if not np.isfinite(rise).all():
            raise Unsuitable("the posterior of the shared parameters ends at an edge")
        return rise.T + 0.5

    def _climb(self, step: Array) -> None:
        for _ in range(MOST_HALVINGS):
            z = self.z + step
            if (rises := self.prior(z) + self.groups.propose(z) > self.log_density - 1).all():
                break
            step = np.where(rises[:, None], step, step / 2)
        self.z = np.where(rises[:, None], z, self.z)

    def _approximate(self, means: Array) -> None:
        """From some conditional means. Their scatter adds to the conditional's own."""
        x = np.linalg.solve(self.root, (means - means.mean(axis=0)).T)
        factor = self.root @ np.linalg.cholesky(np.eye(len(x)) + x @ x.T / max(len(means) - 1, 1))
        self.normal = Conditional(means.mean(axis=0), factor, np.linalg.inv(factor), np.zeros(1))
