"""The search for a model's posterior: short chains that follow it as its likelihoods change."""

from collections.abc import Callable, Collection, Mapping
from itertools import islice

import numpy as np

from abcg.errors import Unsuitable
from abcg.fitting.regression import row_densities
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.mcmc import driver
from abcg.mcmc.adaptation import Warmup
from abcg.mcmc.moves.differential_evolution import Archive
from abcg.mcmc.regression.coordinates import not_normal_given_parents
from abcg.mcmc.regression.detection import find_coefficients, measured_again
from abcg.mcmc.state import State, concatenate
from abcg.mcmc.target import Target
from abcg.mcmc.window import WINDOW
from abcg.tracing.priors.choice import ModelPriors
from abcg.tracing.priors.form import Prior
from abcg.tracing.priors.target import Likelihoods, draws_to_confirm, prior_draws, target_of

PUSH = 3.0  # differences of two draws, which reach past a wall that the chains lie against
MOST_RESTARTS = 4  # after a prior's density has proved wrong at the posterior


class PosteriorSearch:
    """Reads a model's priors, and keeps chains at its posterior under the latest likelihoods.

    Call ``restart`` first, and then ``find`` whenever a likelihood has changed.
    """

    def __init__(self, rng: np.random.Generator, simulator: Simulator) -> None:
        self.simulator = simulator
        self.likelihoods: Likelihoods = {}
        self.prior = State({}, {})  # draws from it
        self.before = self.prior  # draws of the last posterior but one, or else of the prior
        self.progress: Callable[[], object] = lambda: None  # is called after each window
        self.seeks_coefficients = False  # whether those of a regression get a level of their own
        self._warmup: Warmup | None = None
        self._draws_to_confirm = draws_to_confirm(simulator)
        self._priors = ModelPriors(rng, simulator, prior_draws(rng, simulator))

    @property
    def priors(self) -> Mapping[str, Prior]:
        """The prior of each parameter, in the form in which MCMC moves it."""
        return self._priors.forms

    @property
    def found(self) -> bool:
        """Whether the chains are at some posterior, and not waiting to leave the prior."""
        return self._warmup is not None

    @property
    def warmup(self) -> Warmup:
        """The chains, with their recent draws and their modes, once a posterior is ``found``."""
        assert self._warmup is not None
        return self._warmup

    @property
    def has_left_the_prior_just_now(self) -> bool:
        """Whether the present posterior is the first since the search started, or started again."""
        return self.before is self.prior

    @property
    def is_possible(self) -> bool:
        """Whether some chain is where the density is not zero."""
        return any(np.isfinite(mode.log_mass).any() for mode in self.warmup.modes)

    def target(self, likelihoods: Likelihoods, free: Collection[str] | None = None) -> Target:
        """The posterior under these likelihoods, of the ``free`` parameters or else of all."""
        return target_of(self.simulator, self.priors, likelihoods, free)

    def restart(self, rng: np.random.Generator, likelihoods: Likelihoods) -> None:
        """Start from the prior, with these likelihoods and those that ``find`` will be given."""
        self.likelihoods = likelihoods
        self.prior = self.target({}).from_prior(rng, self._draws_to_confirm)
        self.before = self.prior
        self._warmup = None

    def resume(self, likelihoods: Likelihoods) -> None:
        """As ``restart``, but from where the chains are."""
        self.likelihoods = likelihoods
        self.before = self.warmup.draws

    def find(
        self,
        rng: np.random.Generator,
        likelihoods: Likelihoods,
        slack: float = 0,
        power: float = 1,
        start: Warmup | None = None,
    ) -> None:
        """Bring the chains to the posterior under these likelihoods, raised to a ``power``.

        The likelihoods may be wrong by ``slack`` nats, so a mode within that is not given up. The
        priors' densities are confirmed at the posterior, and if one fails the search starts again.
        The chains go on from where they are, or from an earlier warm-up if that is the ``start``.
        """
        self.likelihoods = {**self.likelihoods, **likelihoods}
        for _ in range(MOST_RESTARTS):
            target = self._target_with_any_coefficients(rng, power)
            if self.found:
                self.before = self.warmup.draws
                self._warmup = (start or self.warmup).retargeted(target, slack)
            else:
                self._warmup = Warmup.from_prior(rng, target, slack, self.progress)
            self.warmup.find_posterior(rng)
            if target.coefficients:
                self._measure_coefficients_again(rng)
            near = self.neighbourhood(rng)
            wrong = self._priors.find_again(rng, near) or self._priors.recut_angles(rng, near)
            if not wrong:
                return
            self.restart(rng, self.likelihoods)
        raise Unsuitable(f"no density of '{wrong[0]}' holds at the posterior")

    def _target_with_any_coefficients(self, rng: np.random.Generator, power: float) -> Target:
        """The target under the latest likelihoods, with a level for a regression's coefficients.

        No normal distribution follows a lasso's prior as its scale shrinks. So a prior with parents
        that is not normal gives way to its noise, which is, and the search then starts again.
        """
        target = self.target(self.likelihoods).tempered(power)
        if not self.seeks_coefficients:
            return target
        rows = row_densities(self.likelihoods)
        point = self.warmup.chains[:1] if self.found else None
        with self.simulator.executor.recording():  # it tries values that no chain would
            coefficients = find_coefficients(target, rows, self.prior, point)
            if coefficients is None:
                return target
            target = target.with_coefficients(coefficients)
            awkward = not_normal_given_parents(rng, target, self.prior)
        replaced = [name for name in awkward if self._priors.use_noise(rng, name)]
        if not replaced:
            return target
        self.restart(rng, self.likelihoods)
        return self._target_with_any_coefficients(rng, power)

    def _measure_coefficients_again(self, rng: np.random.Generator) -> None:
        warmup = self.warmup
        with self.simulator.executor.recording():
            coefficients = measured_again(warmup.target, self.prior, warmup.chains[:1])
        if coefficients:
            target = warmup.target.with_coefficients(coefficients)
            self._warmup = warmup.retargeted(target, warmup.slack)
            self.warmup.find_posterior(rng)

    def draws(self, rng: np.random.Generator) -> Values:
        """Recent draws of the posterior, beside the known values, with each mode at its weight."""
        warmup = self.warmup
        draws = warmup.draws
        if len(warmup.modes) > 1:  # the warm-up's chains never cross between modes; these do
            sweeps = driver.sweeps(rng, [mode.kernel for mode in warmup.modes], warmup.chains)
            dropped = 2 * WINDOW
            kept = 1 + len(draws) // len(warmup.chains)
            draws = concatenate([sweep.state for sweep in islice(sweeps, dropped, dropped + kept)])
        return self.simulator.known | draws.values

    def neighbourhood(self, rng: np.random.Generator) -> Values:
        """Recent draws, with every other one pushed outwards, at which to confirm a density.

        Where it is wrong, it may be zero, and the chains then lie beside that place and not in it.
        """
        target = self.warmup.target
        draws = self.warmup.draws
        state = draws[rng.permutation(len(draws))[: self._draws_to_confirm]]
        push = PUSH * rng.random((len(state), 1, 1))
        push[::2] = 0
        for level in target.smooth:
            differences = Archive.of(draws.z(level)).differences(rng, (len(state),))
            moved = target.moved(state, level.names, state.z(level) + push * differences)
            priors = [name for name in target.within[level] if name in target.variables]
            possible = np.isfinite(target.log_density(moved, priors, level.plate))
            state = target.merged(state, moved, level.plate, possible, None)
        return self.simulator.known | state.values
