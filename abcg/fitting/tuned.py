"""Tuned Metropolis chains on a posterior: as a sampler of their own, or as steps beside others."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from abcg.fitting.posterior import PosteriorSearch
from abcg.graph.node import Array, Values
from abcg.mcmc import driver
from abcg.mcmc.adaptation import Warmup
from abcg.mcmc.kernel import Kernel
from abcg.mcmc.state import Level, State, concatenate
from abcg.mcmc.window import WINDOW
from abcg.simulation.chain import Chain, Cost, far_apart
from abcg.tracing.diversion import SCIPY_DIVERTED

# Sweeps between two draws: enough to bring the autocorrelation time down to so many draws, as far
# as so many terms of the density allow, and so many at most.
AUTOCORRELATION_TIME, TERMS_SWEPT, MOST_SWEEPS = 6.0, 3000, 6
SLOW, SWEEPS_IF_SLOW = 3.0, 3  # however costly they are, to bring it within so many times that


@dataclass(frozen=True)
class TunedChains:
    """A kernel for each mode, and the most that the mode may weigh beside the largest."""

    kernels: Sequence[Kernel]
    weights: Array
    exact: bool  # whether every likelihood is
    starts: State
    sweeps: int

    @classmethod
    def of(
        cls,
        rng: np.random.Generator,
        posterior: PosteriorSearch,
        free: Collection[str],
        chains: int,
        exact: bool,
    ) -> "TunedChains":
        """For the ``free`` parameters. The others are held."""
        simulator, warmup = posterior.simulator, posterior.warmup
        wanted = warmup.autocorrelation_time() / AUTOCORRELATION_TIME
        affordable = max(TERMS_SWEPT / warmup.target.cost, min(wanted / SLOW, SWEEPS_IF_SLOW))
        sweeps = max(1, math.ceil(min(wanted, affordable, MOST_SWEEPS)))
        if set(free) != set(posterior.priors):
            target = posterior.target(posterior.likelihoods, free)
            own = [
                State({n: z for n, z in state.coordinates.items() if n in free}, state.values)
                for state in (warmup.chains, warmup.draws)
            ]
            warmup = Warmup(target, own[0], own[1], most_modes=1)
            warmup.run(rng, WINDOW)
        kernels = warmup.kernels(rng)
        masses = np.array([np.median(mode.log_mass) for mode in warmup.modes])
        # The chains start in as many modes as they can, or R-hat could not compare those.
        ranked = np.argsort(-masses)
        order = np.resize(ranked[masses[ranked] >= masses.max() - warmup.margin], chains)
        starts = []
        for index, count in zip(*np.unique(order, return_counts=True), strict=True):
            own_chains = warmup.modes[index].chains
            states = [own_chains[[row]] for row in range(len(own_chains))]
            apart = far_apart(
                simulator, [state.values for state in states], min(count, len(states))
            )
            starts += [states[apart[i % len(apart)]] for i in range(count)]
        weights = np.exp(np.minimum(masses + warmup.slack - masses.max(), 0))
        return cls(kernels, weights, exact, concatenate(starts), sweeps)

    @property
    def levels(self) -> dict[str, Level]:
        """The sets of parameters that move together, by the names of their statistics."""
        return {_name(level.names): level for level in self.kernels[0].moves}

    def run(
        self, rng: np.random.Generator, tick: Callable[[int], object], *, warmup: int, draws: int
    ) -> list[Chain]:
        with SCIPY_DIVERTED:
            kept = driver.sample(
                rng,
                self.kernels,
                self.starts,
                draws=draws,
                warmup=warmup,
                thinning=self.sweeps,
                progress=tick,
            )
        stats = {
            f"accepted_{_name(n.names)}": own.astype(np.int8) for n, own in kept.accepted.items()
        }
        if len(self.kernels) > 1:
            stats["mode"] = kept.mode[..., None]
        costs = {name: Cost() for name in self.levels}

        def of(chain: int, arrays: Values) -> Values:
            return {name: array[chain] for name, array in arrays.items()}

        return [Chain(of(i, kept.values), of(i, stats), costs) for i in range(len(self.starts))]


def _name(names: Sequence[str]) -> str:
    return "_".join(names) if len(names) <= 3 else f"{names[0]}_and_{len(names) - 1}_more"
