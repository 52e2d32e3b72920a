"""Tuned Metropolis chains on a posterior: as a sampler of their own, or as steps beside others."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from abcg.blocks.block import Block, Cost
from abcg.graph.model import BlockSpec
from abcg.graph.node import Array, Values
from abcg.mcmc import driver
from abcg.mcmc.adaptation import Warmup
from abcg.mcmc.kernel import Kernel
from abcg.mcmc.state import State, concatenate
from abcg.mcmc.window import WINDOW
from abcg.samplers.chain import Chain, far_apart
from abcg.samplers.gibbs import Plan
from abcg.samplers.posterior import PosteriorSearch
from abcg.steps.surrogate import Surrogate, as_values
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
    plan: Plan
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
        plan = []
        for level in kernels[0].moves:
            block = Block(simulator, BlockSpec(_name(level.names), level.names))
            plan.append((block, Surrogate(_kernel=kernels[0], _level=level, _exact=exact)))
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
        return cls(kernels, weights, plan, concatenate(starts), sweeps)

    @property
    def remarks(self) -> list[str]:
        """A line for the printed plan on each level."""
        return [f"{', '.join(block.spec.parameters)}: {step}" for block, step in self.plan]

    @property
    def origins(self) -> list[Values]:
        """The starts, for chains in which other steps take part."""
        target = self.kernels[0].approximation.target
        return [as_values(target, self.starts[[row]]) for row in range(len(self.starts))]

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
                tick=tick,
            )
        stats = {
            f"accepted_{_name(n.names)}": own.astype(np.int8) for n, own in kept.accepted.items()
        }
        if len(self.kernels) > 1:
            stats["mode"] = kept.mode[..., None]
        costs = {block.name: Cost() for block, _ in self.plan}

        def of(chain: int, arrays: Values) -> Values:
            return {name: array[chain] for name, array in arrays.items()}

        return [Chain(of(i, kept.values), of(i, stats), costs) for i in range(len(self.starts))]


def _name(names: Sequence[str]) -> str:
    return "_".join(names) if len(names) <= 3 else f"{names[0]}_and_{len(names) - 1}_more"
