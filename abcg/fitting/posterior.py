"""A model's posterior as a target for MCMC, and chains that follow it as its likelihoods change."""

from collections.abc import Callable, Collection, Mapping
from itertools import islice

import numpy as np

from abcg.errors import Unsuitable
from abcg.graph.node import Values
from abcg.graph.simulator import Simulator
from abcg.likelihood.protocol import BoundLikelihood
from abcg.mcmc import driver
from abcg.mcmc.adaptation import Warmup
from abcg.mcmc.moves.differential_evolution import Archive
from abcg.mcmc.state import concatenate
from abcg.mcmc.target import Target
from abcg.mcmc.window import WINDOW
from abcg.tracing.priors.choice import ModelPriors
from abcg.tracing.priors.form import Prior
from abcg.tracing.priors.target import draws_to_confirm, prior_draws, target_of

PUSH = 3.0  # differences of two draws, which reach past a wall that the chains lie against
MOST_RESTARTS = 4  # after a prior's density has proved wrong at the posterior

Likelihoods = Mapping[str, tuple[BoundLikelihood, float]]  # by node, each with its cost


class PosteriorSearch:
    warmup: Warmup  # has the chains, once they are `found`
    found: bool
    likelihoods: Likelihoods
    tick: Callable[[], object] = int  # is called after each window

    def __init__(self, rng: np.random.Generator, simulator: Simulator) -> None:
        self.simulator = simulator
        self._count = draws_to_confirm(simulator)
        self._priors = ModelPriors(rng, simulator, prior_draws(rng, simulator))

    @property
    def priors(self) -> Mapping[str, Prior]:
        return self._priors.forms

    def target(self, likelihoods: Likelihoods, free: Collection[str] | None = None) -> Target:
        return target_of(self.simulator, self.priors, likelihoods, free)

    def find(
        self, rng: np.random.Generator, likelihoods: Likelihoods, slack: float = 0, power: float = 1
    ) -> None:
        """Bring the chains to the posterior under these likelihoods, wrong by ``slack`` nats."""
        self.likelihoods = {**self.likelihoods, **likelihoods}
        for _ in range(MOST_RESTARTS):
            target = self.target(self.likelihoods).tempered(power)
            if self.found:
                self.before = self.warmup.draws
                self.warmup = self.warmup.retargeted(target, slack)
            else:
                self.warmup, self.found = Warmup.from_prior(rng, target, slack, self.tick), True
            self.warmup.find_posterior(rng)
            near = self.neighbourhood(rng)
            wrong = self._priors.find_again(rng, near) or self._priors.recut_angles(rng, near)
            if not wrong:
                return
            self.restart(rng, self.likelihoods)
        raise Unsuitable(f"no density of '{wrong[0]}' holds at the posterior")

    @property
    def is_possible(self) -> bool:
        """Whether some chain is where the density is not zero."""
        return any(np.isfinite(mode.log_mass).any() for mode in self.warmup.modes)

    def draws(self, rng: np.random.Generator) -> Values:
        """Recent ones, with each mode at its own weight."""
        warmup, draws = self.warmup, self.warmup.draws
        if len(warmup.modes) > 1:
            chains = driver.sweeps(rng, [mode.kernel for mode in warmup.modes], warmup.chains)
            kept = islice(chains, 2 * WINDOW, 2 * WINDOW + 1 + len(draws) // len(warmup.chains))
            draws = concatenate([sweep.state for sweep in kept])
        return self.simulator.known | draws.values

    def neighbourhood(self, rng: np.random.Generator) -> Values:
        """Recent draws, with half of them pushed outwards, at which to confirm a density.

        Where it is wrong, it may be zero, and the chains then lie beside that place and not in it.
        """
        target, draws = self.warmup.target, self.warmup.draws
        state = draws[rng.permutation(len(draws))[: self._count]]
        push = PUSH * rng.random((len(state), 1, 1)) * (np.arange(len(state)) % 2)[:, None, None]
        for level in target.smooth:
            z = state.z(level) + push * Archive.of(draws.z(level)).differences(rng, (len(state),))
            moved = target.moved(state, level.names, z)
            priors = [name for name in target.within[level] if name in target.variables]
            possible = np.isfinite(target.log_density(moved, priors, level.plate))
            state = target.merged(state, moved, level.plate, possible, None)
        return self.simulator.known | state.values

    def restart(self, rng: np.random.Generator, likelihoods: Likelihoods) -> None:
        """From the prior, with these likelihoods and those that ``find`` will be given."""
        self.likelihoods = likelihoods
        self.prior = self.before = self.target({}).from_prior(rng, self._count)
        self.found = False
