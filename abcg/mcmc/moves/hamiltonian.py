"""Hamiltonian Monte Carlo for the coefficients of a regression, whose gradient is cheap.

In the coordinates ε of their normal approximation, the log density is −|ε|² / 2 plus a remainder.
The motion under the first part is a rotation of ε and its momentum, and is made exactly. The
remainder gives a kick in the middle of each step (Shahbaba, Lan, Johnson and Neal, 2014). A quarter
turn leads to an independent point, and if the approximation is good it needs only one kick.

A kick may be any function of the position. So a wrong gradient lowers the acceptance, and no more.
Most paths therefore take it from the rows' ``curves``, where those fit, and call no simulator.
"""

from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from abcg.graph.values import Array
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.metropolis import Move, Transition
from abcg.mcmc.moves.crank_nicolson import adapted_step_size
from abcg.mcmc.regression.coordinates import prior_gradient, pulled_back
from abcg.mcmc.regression.curves import SlopeCurves
from abcg.mcmc.state import Level, State


@dataclass(frozen=True)
class HamiltonianSettings:
    """The paths of the Hamiltonian move, and the tuning of their steps."""

    turn: float = 0.55 * np.pi  # of a path; a little over a quarter makes up for the rejections
    most_steps: int = 8  # in a path; shorter steps then make less of that turn
    shortest_path: float = 0.3  # as a share of the longest
    fine_share: float = 0.15  # of the paths, which let a chain leave a tail that ε does not fit
    fine_share_if_good: float = 0.05  # where the others cost far less: one step, or the curves
    fine_step: float = 0.3  # the size of their steps, as a share of the others'
    acceptance: float = 0.8  # the aim, for a path that follows a rejection
    pseudo_rejections: int = 10  # followed by the usual acceptance, which steady a short record
    strongest_force: float = 100.0  # on one coordinate of ε, so that a lost path does not overflow


HAMILTONIAN = HamiltonianSettings()


@dataclass(frozen=True, eq=False)
class Hamiltonian(Move):
    """Moves all the coefficients along one path, given the variables above them."""

    approximation: Approximation
    level: Level
    step_size: Array  # as a share of a path: (1,)
    curves: SlopeCurves | None  # which stand in for the likelihood's gradient, but for fine paths

    @override
    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        conditional = state.conditionals[self.level]
        is_good = self.step_size.item() == 1 or self.curves is not None
        share = HAMILTONIAN.fine_share_if_good if is_good else HAMILTONIAN.fine_share
        is_fine = rng.random() < share
        step = self.step_size.item() * (HAMILTONIAN.fine_step if is_fine else 1)
        # A coordinate that is stiffer than its approximation could make half a turn, and so only
        # change its sign. The shorter the steps have had to be, the more the paths' lengths vary.
        shortest = max(2 * step - 1, HAMILTONIAN.shortest_path)
        angle = HAMILTONIAN.turn * step * rng.uniform(shortest, 1, (len(state), 1, 1))
        half_turn = np.exp(-0.5j * angle)
        kick = 2 * np.sin(angle / 2)  # the length that is exact for a constant force

        noise = state.noise(self.level)
        start = noise + 1j * rng.standard_normal(noise.shape)  # the imaginary part is the momentum
        end = start
        for _ in range(min(round(1 / step), HAMILTONIAN.most_steps)):
            middle = end * half_turn
            force = self._force(state, middle.real, None if is_fine else self.curves)
            end = (middle + 1j * kick * force) * half_turn
        kinetic_energy = np.square([start.imag, end.imag]).sum(axis=-1) / 2
        z = conditional.z(end.real)[None]
        return self.approximation.propose(rng, state, self.level, z, kinetic_energy)

    def adapted(self, accepted: Array) -> Array:
        """Return the next step size, from this move's record (sweeps, chains, groups)."""
        if (
            self.approximation.target.power < 1
        ):  # the steps that suit it say little of the posterior
            return self.step_size
        # A step that is too long for one tail is seldom rejected, but then again and again.
        after_a_rejection = accepted[1:][~accepted[:-1]]
        usual = HAMILTONIAN.pseudo_rejections
        share = (after_a_rejection.sum() + usual * accepted.mean()) / (
            len(after_a_rejection) + usual
        )
        wanted = adapted_step_size(self.step_size, share, HAMILTONIAN.acceptance)
        return np.sqrt(self.step_size * wanted)  # the whole change overshoots, window after window

    def _force(self, state: State, noise: Array, curves: SlopeCurves | None) -> Array:
        """Return the gradient of the remainder at ε, which is (chains, 1, width)."""
        target = self.approximation.target
        level = self.level
        assert target.coefficients is not None
        conditional = state.conditionals[level]
        factor = conditional.factor[:, 0]
        sds = np.sqrt(np.einsum("cij,cij->ci", factor, factor))
        there = target.moved(state, level.names, conditional.z(noise))
        if curves:
            of_values = curves.gradient(there.values)
        else:
            of_values = target.coefficients.gradient(target.constants, there.values)
        gradient = pulled_back(target, level, there, sds, target.power * of_values[:, None])
        gradient += prior_gradient(target, level, there, sds)[:, None]
        force = np.nan_to_num(gradient @ factor + noise, posinf=0, neginf=0)
        return force.clip(-HAMILTONIAN.strongest_force, HAMILTONIAN.strongest_force)
