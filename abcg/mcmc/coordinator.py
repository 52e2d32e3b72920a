"""Chains of the shared variables of a model whose groups lie in shards, which it sees only as sums.

With so many groups, the shared variables are nearly normal given each group's ε. Newton's method
brings them from a pilot's posterior to their own, and measures that normal distribution. From then
on a sweep is one move of every group, and one Crank-Nicolson move of the shared variables. Its
proposal does not depend on the groups, so the shards are asked about both moves in one message.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from abcg.errors import Unsuitable
from abcg.graph.values import Array
from abcg.mcmc.gradients import whitening
from abcg.mcmc.moves.crank_nicolson import CRANK_NICOLSON, adapted_step_size, proposals
from abcg.mcmc.state import Conditional


@dataclass(frozen=True)
class CoordinatorSchedule:
    """How the shared variables are brought to their posterior, and their move is tuned."""

    most_newton_steps: int = 40
    calm_steps: int = 2  # in a row, no longer than the posterior explains, that end the search
    most_halvings: int = 8  # of a Newton step that lowers the density
    tolerated_fall: float = 1.0  # in nats, for which a Newton step is not halved
    sweeps_for_a_step: int = 2  # of the groups, which let them follow each Newton step
    curvature_passes: int = 4
    tunings: int = 4  # of the step size
    sweeps_for_a_tuning: int = 8
    most_moves: int = 4  # of the shared variables in a sweep, which make up for short steps


COORDINATOR = CoordinatorSchedule()
# The posterior is nearly normal, so proposals need lighter tails and fewer short steps than usual.
NEARLY_NORMAL = replace(CRANK_NICOLSON, degrees_of_freedom=30, short_share=0.03)
AT_AN_EDGE = "the posterior of the shared parameters ends at an edge"


class Groups(Protocol):
    """All the shards together. Each method is that of a ``Shard``, summed over them."""

    def density(self, z: Array, chains: Array) -> Array:
        """Return the log density of these ``chains``, if each moved to its row of ``z``."""

    def propose(self, z: Array) -> Array:
        """Return each chain's log density at ``z``, to which it may go next."""

    def sweep(self, z: Array) -> Array:
        """Put the shared variables at ``z``, move each group, and return the log density."""

    def sweep_and_propose(self, z: Array, proposed: Array) -> Array:
        """Return what ``sweep`` does at ``z``, and then ``propose`` at ``proposed``."""


class Coordinator:
    """Moves the shared coordinates ``z``, (chains, width), whose log prior density is ``prior``.

    Call ``find_posterior`` once, and then ``sweep`` for each draw.
    """

    def __init__(
        self, rng: np.random.Generator, groups: Groups, prior: Callable[[Array], Array], z: Array
    ) -> None:
        width = z.shape[1]
        self.rng = rng
        self.groups = groups
        self.prior = prior
        self.z = z
        self.log_density = prior(z) + groups.sweep(z)
        # These four are found by `find_posterior`.
        self.root = np.eye(width)  # of the covariance of z, given the groups' ε
        self.normal = _normal(np.zeros(width), self.root)  # the approximation that proposals use
        self.step_size = np.ones(1)
        self.moves_in_a_sweep = 1

    def find_posterior(self, root: Array, progress: Callable[[], object]) -> None:
        """Go from a pilot's posterior, whose covariance has this ``root``, to that of all groups.

        ``progress`` is called after each step. Raises ``Unsuitable`` if the posterior is not near
        enough to normal.
        """
        self.root = root
        self._measure_curvature()
        self._climb(progress)
        self._measure_curvature()
        self.z = self.z + self.rng.standard_normal(self.z.shape) @ self.root.T
        self._sweep_the_groups()
        self._tune(progress)

    def sweep(self) -> Array:
        """Move the groups and then the shared variables. Return whether each chain's z moved."""
        z, correction = self._proposal()
        here, there = self.groups.sweep_and_propose(self.z, z)
        self.log_density = self.prior(self.z) + here
        moved = self._accept_or_reject(z, there, correction)
        for _ in range(self.moves_in_a_sweep - 1):
            z, correction = self._proposal()
            moved |= self._accept_or_reject(z, self.groups.propose(z), correction)
        return moved

    def _proposal(self) -> tuple[Array, Array]:
        """Return a proposal for each chain's z, and the log of its Hastings correction."""
        tries, reference = proposals(
            self.rng, self.normal, self.z[:, None], self.step_size, tries=1, settings=NEARLY_NORMAL
        )
        return tries[0, :, 0], (reference[0] - reference[1])[:, 0]

    def _accept_or_reject(self, z: Array, of_the_groups: Array, correction: Array) -> Array:
        """Judge a proposal, at which the groups have this log density. Return who accepted."""
        log_density = self.prior(z) + of_the_groups
        log_ratio = log_density - self.log_density + correction
        accepted = log_ratio > -self.rng.standard_exponential(len(z))
        self.z = np.where(accepted[:, None], z, self.z)
        self.log_density = np.where(accepted, log_density, self.log_density)
        return accepted

    def _sweep_the_groups(self) -> None:
        self.log_density = self.prior(self.z) + self.groups.sweep(self.z)

    def _climb(self, progress: Callable[[], object]) -> None:
        """Take Newton steps, with sweeps of the groups between, until the steps are only noise."""
        # At the posterior, a step's square is about χ², or less. This is far in its upper tail.
        noise_limit = 3 * self.z.shape[1] + 6
        calm_steps = 0
        for _ in range(COORDINATOR.most_newton_steps):
            step = self._newton_step()
            self._take_step(step @ self.root.T)
            for _ in range(COORDINATOR.sweeps_for_a_step):
                self._sweep_the_groups()
            progress()
            is_calm = np.square(step).sum(axis=1).max() < noise_limit
            calm_steps = calm_steps + 1 if is_calm else 0
            if calm_steps == COORDINATOR.calm_steps:
                return
        raise Unsuitable("Newton's method did not find the posterior")

    def _tune(self, progress: Callable[[], object]) -> None:
        """Fit the normal approximation and the step size, over a few short runs."""
        means = []
        for _ in range(COORDINATOR.tunings):
            means.append(self.z + self._newton_step() @ self.root.T)
            self.normal = self._approximation(np.concatenate(means))
            accepted = np.mean([self.sweep() for _ in range(COORDINATOR.sweeps_for_a_tuning)])
            self.step_size = adapted_step_size(self.step_size, accepted, NEARLY_NORMAL.acceptance)
            progress()
        # A walk with steps of size β needs about 1 / β² of them to cross the posterior.
        wanted = 0.5 / self.step_size[0] ** 2
        self.moves_in_a_sweep = int(np.clip(wanted, 1, COORDINATOR.most_moves))

    def _log_density_around(self, chains: Array, steps: Array) -> Array:
        """Return the log density after each of the steps from each chain: (steps, chains)."""
        z = np.concatenate(self.z[chains] + steps[:, None])
        log_density = self.prior(z) + self.groups.density(z, np.tile(chains, len(steps)))
        return log_density.reshape(len(steps), -1)

    def _measure_curvature(self) -> None:
        around_first_chain = partial(self._log_density_around, np.zeros(1, int))
        root = whitening(around_first_chain, self.root, COORDINATOR.curvature_passes)
        if root is None:
            raise Unsuitable(AT_AN_EDGE)
        self.root = root

    def _newton_step(self) -> Array:
        """Return each chain's step to its conditional mean, in the units of the root.

        There the curvature is one, so the step is the gradient, and a forward difference over a
        unit falls short of that by a half.
        """
        rise = self._log_density_around(np.arange(len(self.z)), self.root.T) - self.log_density
        if not np.isfinite(rise).all():
            raise Unsuitable(AT_AN_EDGE)
        return rise.T + 0.5

    def _take_step(self, step: Array) -> None:
        """Add a step to each chain's z, halved for as long as it would lower the density."""
        floor = self.log_density - COORDINATOR.tolerated_fall
        for _ in range(COORDINATOR.most_halvings):
            z = self.z + step
            is_good = self.prior(z) + self.groups.propose(z) > floor
            if is_good.all():
                break
            step = np.where(is_good[:, None], step, step / 2)
        self.z = np.where(is_good[:, None], z, self.z)

    def _approximation(self, means: Array) -> Conditional:
        """Approximate the posterior of z from conditional means, whose scatter widens the root."""
        centre = means.mean(axis=0)
        x = np.linalg.solve(self.root, (means - centre).T)
        covariance = np.eye(len(x)) + x @ x.T / max(len(means) - 1, 1)
        return _normal(centre, self.root @ np.linalg.cholesky(covariance))


def _normal(mean: Array, factor: Array) -> Conditional:
    """Make one approximation for all chains. Its determinant cancels, and so is not computed."""
    return Conditional(mean, factor, np.linalg.inv(factor), np.zeros(1))
