"""The chains whose draws a run keeps: Metropolis, with the moves that the warm-up has tuned."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from abcg.fitting.posterior import PosteriorSearch
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.mcmc import driver
from abcg.mcmc.adaptation import Warmup
from abcg.mcmc.kernel import Kernel
from abcg.mcmc.state import Level, State, concatenate
from abcg.mcmc.window import WINDOW
from abcg.simulation.chain import Chain, Cost, far_apart
from abcg.simulation.jobs import ProgressCallback
from abcg.tracing.diversion import SCIPY_DIVERTED


@dataclass(frozen=True)
class Thinning:
    """How many sweeps lie between two draws. Thinning keeps a slow chain's draws worth having."""

    autocorrelation_time: float = 6.0  # in draws, which it aims to come down to
    affordable_terms: int = 3000  # of the density, for one draw
    most_sweeps: int = 6
    # However costly a sweep is, a few are made if the chain is this many times slower than the aim.
    too_slow: float = 3.0
    sweeps_if_too_slow: int = 3


THINNING = Thinning()


@dataclass(frozen=True)
class TunedChains:
    """Chains that are ready to run on a posterior."""

    kernels: Sequence[Kernel]  # one for each mode
    weights: Array  # the most that each mode may weigh beside the largest
    exact: bool  # whether every likelihood is
    starts: State  # a row for each chain
    sweeps: int  # between two draws

    @classmethod
    def of(
        cls,
        rng: np.random.Generator,
        posterior: PosteriorSearch,
        free: Collection[str],
        chains: int,
        exact: bool,
    ) -> "TunedChains":
        """Chains that move the ``free`` parameters, and leave any others to other steps."""
        warmup = posterior.warmup
        sweeps = _sweeps_for_a_draw(warmup)
        if set(free) != set(posterior.priors):
            warmup = _tuned_for_some(rng, posterior, free)
        kernels = warmup.kernels(rng)
        log_masses = np.array([np.median(mode.log_mass) for mode in warmup.modes])
        weights = np.exp(np.minimum(log_masses + warmup.slack - log_masses.max(), 0))
        starts = _starts(posterior.simulator, warmup, log_masses, chains)
        return cls(kernels, weights, exact, starts, sweeps)

    @property
    def levels(self) -> dict[str, Level]:
        """The sets of parameters that move together, by the names that their statistics carry."""
        return {_name_of(level): level for level in self.kernels[0].moves}

    def run(
        self, rng: np.random.Generator, on_progress: ProgressCallback, *, warmup: int, draws: int
    ) -> list[Chain]:
        """Run all the chains side by side, and keep the ``draws`` that follow the ``warmup``."""
        with SCIPY_DIVERTED:
            kept = driver.sample(
                rng,
                self.kernels,
                self.starts,
                draws=draws,
                warmup=warmup,
                thinning=self.sweeps,
                progress=on_progress,
            )
        stats = {
            f"accepted_{_name_of(level)}": accepted.astype(np.int8)
            for level, accepted in kept.accepted.items()
        }
        if len(self.kernels) > 1:
            stats["mode"] = kept.mode[..., None]
        costs = {name: Cost() for name in self.levels}  # no step made a table
        return [
            Chain(_of_chain(kept.values, index), _of_chain(stats, index), costs)
            for index in range(len(self.starts))
        ]


def _sweeps_for_a_draw(warmup: Warmup) -> int:
    wanted = warmup.autocorrelation_time() / THINNING.autocorrelation_time
    affordable = THINNING.affordable_terms / warmup.target.cost
    at_any_cost = min(wanted / THINNING.too_slow, THINNING.sweeps_if_too_slow)
    return max(1, math.ceil(min(wanted, max(affordable, at_any_cost), THINNING.most_sweeps)))


def _tuned_for_some(
    rng: np.random.Generator, posterior: PosteriorSearch, free: Collection[str]
) -> Warmup:
    """The warm-up of all the parameters, carried on for one window with only the free ones."""

    def of_the_free(state: State) -> State:
        coordinates = {name: z for name, z in state.coordinates.items() if name in free}
        return State(coordinates, state.values)

    target = posterior.target(posterior.likelihoods, free)
    chains = of_the_free(posterior.warmup.chains)
    warmup = Warmup(target, chains, of_the_free(posterior.warmup.draws), most_modes=1)
    warmup.run(rng, WINDOW)
    return warmup


def _starts(simulator: Simulator, warmup: Warmup, log_masses: Array, chains: int) -> State:
    """Starts in as many modes as can be, so that R-hat compares them, and far apart in each."""
    ranked = np.argsort(-log_masses)
    may_matter = ranked[log_masses[ranked] >= log_masses.max() - warmup.margin]
    modes, counts = np.unique(np.resize(may_matter, chains), return_counts=True)
    starts = []
    for mode, count in zip(modes, counts, strict=True):
        in_the_mode = warmup.modes[mode].chains
        states = [in_the_mode[[row]] for row in range(len(in_the_mode))]
        apart = far_apart(simulator, [state.values for state in states], min(count, len(states)))
        starts += [states[index] for index in np.resize(apart, count)]
    return concatenate(starts)


def _of_chain(arrays: Values, index: int) -> Values:
    return {name: array[index] for name, array in arrays.items()}


def _name_of(level: Level) -> str:
    names = level.names
    return "_".join(names) if len(names) <= 3 else f"{names[0]}_and_{len(names) - 1}_more"
