"""The warm-up: bring many short chains to the posterior, and tune a kernel for each of its modes.

It goes in *windows* of a few sweeps. Before each, the chains are sorted into modes, and each mode's
approximation and moves are fitted to its recent draws. No chain leaves its mode, so a small mode
is explored as well as a large one. Only the driver's jumps weigh them. There are three stages:

1. ``from_prior`` raises the power of the factors from nearly nothing.
2. ``find_posterior`` goes on at full power, until the chains have stopped climbing. In both of
   these stages, a chain that has fallen far behind is replaced by a copy of another.
3. ``tune`` runs longer windows, until the draws describe the posterior well enough to fit the
   final ``kernels``. It replaces only the chains that stay behind for a whole window.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.kernel import Kernel
from abcg.mcmc.modes import find_modes
from abcg.mcmc.state import State, concatenate
from abcg.mcmc.target import Target
from abcg.mcmc.window import WINDOW, Mode, run_window


@dataclass(frozen=True)
class WarmupSchedule:
    """How many chains and windows the warm-up has. Costs are in values of a normal density."""

    # Tempering, which has many chains so that some find each mode.
    search_cost: int = 30_000  # of one evaluation of all its chains
    search_chains: tuple[int, int] = (24, 128)  # the fewest and the most, whatever they cost
    prior_draws_per_chain: int = 16
    kept_draws_per_chain: int = 4  # the best of those, which are a first tempered posterior
    power_growth: float = 2.0  # from one window to the next, unless that needs too many
    tempering_cost: int = 400_000  # of one evaluation of all the chains in each window
    tempered_windows: tuple[int, int] = (3, 14)  # the limits of what that cost allows

    # Finding the posterior, in which the chains become fewer.
    most_windows: int = 25
    final_cost: int = 6000  # of one evaluation of all the chains that remain
    final_chains: tuple[int, int] = (8, 128)  # the fewest and the most, whatever they cost
    surviving_share: float = 0.75  # of the chains, after a window in which they still climbed
    climbing: float = 0.5  # a gain in log density, over its spread, that shows chains arriving
    negligible: float = 12.0  # nats below the best chain, beyond what the dimension explains
    catching_up: float = 2.0  # windows for which a chain may go on gaining as it last did
    most_modes: int = 6  # each costs a kernel of its own
    fewest_in_a_mode: int = 4  # chains
    long_window_draws: int = 200  # which describe the posterior, once it is found
    far_out: float = 6.0  # sds of |ε|², beyond which a regression's coefficients are drawn afresh
    fresh_spreads: tuple[float, ...] = (1.0, 0.1)  # of those draws, in turn until one is possible

    # Tuning, in which each window is twice as long as the last.
    most_tunings: int = 5
    longest_window: int = 100  # in sweeps
    tuning_cost: int = 2_000_000  # of an evaluation in each sweep, beyond which none is longer
    autocorrelation_times: float = 3.0  # that the last window must last
    straggling: float = 3.0  # standard errors of a chain's mean log mass, beyond `negligible`
    spreading: float = 0.05  # the growth of the draws' log sd that shows them still spreading


WARMUP = WarmupSchedule()


class _Contender(NamedTuple):
    """A mode that may have weight in the posterior."""

    mode: Mode
    keeps_up: Array  # (chains,): whether each is near the mode's best chain, or soon may be


class Warmup:
    """Chains on their way to a target's posterior, with the kernels that they have been run by.

    Attributes:
        chains: where the chains of all the modes are now.
        draws: their recent positions, to which the next kernels are fitted.
        modes: the result of the last window, in each mode.
        slack: the error of the target, in nats, within which a mode is not given up.
        margin: how many nats a chain may lie below the best one, and still matter.
        progress: is called after each window.
    """

    def __init__(
        self,
        target: Target,
        chains: State,
        draws: State,
        slack: float = 0.0,
        most_modes: int = WARMUP.most_modes,
        progress: Callable[[], object] = lambda: None,
    ) -> None:
        self.target = target
        self.chains = chains
        self.draws = draws
        self.slack = slack
        self.most_modes = most_modes
        self.progress = progress
        # The log density of exact draws in d dimensions has an sd of about √(d / 2).
        self.margin = WARMUP.negligible + 4 * np.sqrt(target.size)
        self.modes: list[Mode] = []

    @classmethod
    def from_prior(
        cls,
        rng: np.random.Generator,
        target: Target,
        slack: float = 0.0,
        progress: Callable[[], object] = lambda: None,
    ) -> "Warmup":
        """Start chains from the prior, and raise the factors' power so that they follow every mode.

        At full power, the first chain to find a mode would draw all the others to it.
        """
        count = int(np.clip(WARMUP.search_cost // target.cost, *WARMUP.search_chains))
        if _is_all_regression(target):  # Newton's method finds its posterior
            draws = target.from_prior(rng, count)
            return cls(target, draws[: WARMUP.final_chains[0]], draws, slack, progress=progress)
        draws, spread = _best_prior_draws(rng, target, count)
        warmup = cls(target, _cycled(draws, count), draws, slack, progress=progress)
        for power in _rising_powers(spread, count * target.cost):
            warmup.target = target.tempered(power)
            warmup.slack = power * slack
            warmup.run(rng, WINDOW)
            warmup._resample(rng, count)
        return warmup.retargeted(target, slack)

    def retargeted(self, target: Target, slack: float = 0.0) -> "Warmup":
        """Return a warm-up that goes on from here, on another density of the same variables."""
        other = Warmup(target, self.chains, self.draws, slack, progress=self.progress)
        if target.levels == self.target.levels:  # otherwise their regions and moves do not apply
            other.modes = self.modes
        return other

    def find_posterior(self, rng: np.random.Generator) -> None:
        """Run until the chains have stopped climbing, in a short window and then in a long one."""
        final_count = int(np.clip(WARMUP.final_cost // self.target.cost, *WARMUP.final_chains))
        count = len(self.chains)
        is_calm = False
        for _ in range(WARMUP.most_windows - 1):
            was_calm = is_calm
            self.run(rng, self._long_window() if was_calm else WINDOW)
            contenders = self._contenders()
            is_calm = not any(_is_climbing(mode, self.target.size) for mode, _ in contenders)
            every_mode_matters = len(contenders) == len(self.modes)
            if was_calm and is_calm and every_mode_matters:
                return
            survivors = int(WARMUP.surviving_share * count)
            count = final_count if is_calm else max(final_count, survivors)
            self._resample(rng, count)
        self.run(rng, self._long_window())

    def tune(self, rng: np.random.Generator) -> None:
        """Run longer windows, until the chains forget their starts in one and spread no further."""
        sweeps = 2 * self._long_window()
        last_spread = 0.0
        for window in range(WARMUP.most_tunings):
            self.most_modes = len(self.modes)  # a gap that opens now is one in a thin tail
            self.run(rng, sweeps)
            self._take([_without_stragglers(mode, self.target.size) for mode in self.modes])
            spread = sum(map(self._log_spread, self.modes)) / len(self.modes)
            has_stopped_spreading = window > 0 and spread < last_spread + WARMUP.spreading
            if has_stopped_spreading and self._forgets_within(sweeps):
                return
            last_spread = spread
            doubled_cost = 2 * sweeps * len(self.chains) * self.target.cost
            if window == 0 or doubled_cost < WARMUP.tuning_cost:
                sweeps = min(2 * sweeps, WARMUP.longest_window)

    def run(self, rng: np.random.Generator, sweeps: int) -> None:
        """Run one window: sort the chains into modes, and fit and run a kernel in each."""
        modes = []
        for found in find_modes(self.target, self.chains, self.draws, self.most_modes):
            count = max(len(found.chains), WARMUP.fewest_in_a_mode)
            chains = self.chains[np.resize(found.chains, count)]
            previous = self._previous_mode(chains)
            step_sizes = previous.step_sizes if previous else {}
            target = self.target.confined(found.region)
            kernel = Kernel.fit(rng, target, self.draws[found.draws], step_sizes)
            # A short window makes every move, since the chains may have reached new ground.
            if previous and sweeps > WINDOW:
                kernel = replace(kernel, rates=previous.kernel.rates)
            if target.regression:
                chains = _with_coefficients_near(rng, kernel.approximation, chains)
            modes.append(run_window(rng, kernel, chains, sweeps))
        self.progress()
        self._take(modes)

    def kernels(self, rng: np.random.Generator) -> list[Kernel]:
        """Return a kernel of each mode for the driver, fitted to all that the last window drew."""
        kernels = []
        for mode in self.modes:
            target = mode.kernel.approximation.target
            kernel = Kernel.fit(rng, target, mode.draws, mode.step_sizes)
            kernels.append(replace(kernel, rates=mode.kernel.rates))
        return kernels

    def autocorrelation_time(self) -> float:
        """Estimate the longest autocorrelation time of the last window, in sweeps.

        The mean of n sweeps has the variance σ²τ / n, and the chains' means show that variance.
        Ranks are used, so that heavy tails do not matter.
        """
        times = []
        for mode in self.modes:
            z = self._upper_draws(mode)
            ranks = z.argsort(axis=0).argsort(axis=0).reshape(-1, len(mode.chains), z.shape[-1])
            between_chains = ranks.mean(axis=0).var(axis=0) / ranks.var(axis=(0, 1))
            times.append(mode.thinning * len(ranks) * float(between_chains.max()))
        return max(times)

    def _take(self, modes: list[Mode]) -> None:
        self.modes = modes
        self.chains = concatenate([mode.chains for mode in modes])
        self.draws = concatenate([mode.draws for mode in modes])

    def _forgets_within(self, sweeps: int) -> bool:
        return sweeps > WARMUP.autocorrelation_times * self.autocorrelation_time()

    def _long_window(self) -> int:
        """Count the sweeps in which the chains make enough draws to describe the posterior."""
        if _is_all_regression(self.target):  # whose kernel needs only a step size
            return WINDOW
        return max(WINDOW, WARMUP.long_window_draws // len(self.chains))

    def _log_spread(self, mode: Mode) -> float:
        return float(np.log(self._upper_draws(mode).std(axis=0) + 1e-300).mean())

    def _upper_draws(self, mode: Mode) -> Array:
        """Return the draws (count, coordinates) of the levels that carry others, or else of all.

        Those are the slowest to mix.
        """
        target = self.target
        levels = [level for level in target.smooth if target.below[level]] or target.levels
        return np.hstack([mode.draws.z(level).reshape(len(mode.draws), -1) for level in levels])

    def _previous_mode(self, chains: State) -> Mode | None:
        """Find the mode of the last window in which most of these chains lie, if there was one."""
        if len(self.modes) < 2:
            return next(iter(self.modes), None)
        z = chains.z(self.target.smooth[0])

        def chains_inside(mode: Mode) -> int:
            return mode.kernel.approximation.target.region.contains(z).sum()

        return max(self.modes, key=chains_inside)

    def _contenders(self) -> list[_Contender]:
        """List the modes that are near the best one in log mass, or are rising toward it."""
        best = max(mode.log_mass.max() for mode in self.modes)
        contenders = []
        for mode in self.modes:
            projected = mode.log_mass + WARMUP.catching_up * np.fmax(mode.gain, 0)
            if projected.max() >= best - self.margin - self.slack:
                contenders.append(_Contender(mode, projected >= mode.log_mass.max() - self.margin))
        return contenders

    def _resample(self, rng: np.random.Generator, count: int) -> None:
        """Go on with about so many chains, all of them copies of those that may matter."""
        survivors = []
        draws = []
        for mode, keeps_up in self._contenders():
            survivors.append(mode.chains[rng.permutation(np.flatnonzero(keeps_up))])
            # The others' draws would widen the moves, but a few chains alone would narrow them.
            informative = keeps_up | (mode.log_mass >= np.median(mode.log_mass))
            draws.append(mode.draws[np.resize(informative, len(mode.draws))])
        shares = np.array([len(chains) for chains in survivors]) / sum(map(len, survivors))
        spare = max(0, count - WARMUP.fewest_in_a_mode * len(survivors))
        sizes = WARMUP.fewest_in_a_mode + (shares * spare).round().astype(int)
        self.chains = concatenate(list(map(_cycled, survivors, sizes)))
        self.draws = concatenate(draws)


def _is_all_regression(target: Target) -> bool:
    return target.levels == [target.regression]


def _with_coefficients_near(
    rng: np.random.Generator, approximation: Approximation, chains: State
) -> State:
    """Draw the coefficients from their approximation, in the chains where they lie far outside it.

    No move would bring them in from so far, where the density is nothing like a normal one.
    """
    target = approximation.target
    level = target.regression
    assert level is not None
    state = approximation.conditioned(target.evaluated(chains.position), [level])
    for spread in WARMUP.fresh_spreads:
        noise = state.noise(level)
        log_density = target.log_density(state, target.terms, None)
        usual = noise.shape[-1] + WARMUP.far_out * np.sqrt(2 * noise.shape[-1])
        is_far = (np.square(noise).sum(axis=-1) > usual) | np.isinf(log_density)
        if not is_far.any():
            break
        z = state.conditionals[level].z(spread * rng.standard_normal(noise.shape))
        fresh = target.evaluated(target.moved(state, level.names, z))
        is_better = target.log_density(fresh, target.terms, None) > log_density
        state = target.merged(state, fresh, None, is_far & is_better, None)
    return state.position


def _best_prior_draws(rng: np.random.Generator, target: Target, chains: int) -> tuple[State, float]:
    """Draw from the prior, and keep the likeliest draws in a random order.

    Also returns their spread: the nats from the likeliest down to their median, and at least one.
    """
    batches = [target.from_prior(rng, chains) for _ in range(WARMUP.prior_draws_per_chain)]
    log_likelihood = np.concatenate(
        [target.log_density(batch, target.factors, None)[:, 0] for batch in batches]
    )
    best = np.argsort(-log_likelihood, kind="stable")
    possible = np.isfinite(log_likelihood).sum()
    if possible:  # otherwise any of them may be the nearest to a possible point
        best = best[: min(WARMUP.kept_draws_per_chain * chains, possible)]
    gap = log_likelihood[best[0]] - log_likelihood[best[len(best) // 2]]
    spread = max(float(np.nan_to_num(gap, posinf=0)), 1)
    return concatenate(batches)[rng.permutation(best)], spread


def _rising_powers(spread: float, cost: float) -> Array:
    """List the powers below one, from that at which a ``spread`` of log likelihoods is one nat.

    ``cost`` is that of one evaluation of all the chains.
    """
    affordable = np.clip(WARMUP.tempering_cost / cost, *WARMUP.tempered_windows)
    windows = int(min(np.log(spread) / np.log(WARMUP.power_growth), affordable))
    return np.geomspace(1 / spread, 1, windows, endpoint=False)


def _cycled(chains: State, count: int) -> State:
    """Take so many of the chains in order, starting again when they run out."""
    return chains[np.arange(count) % len(chains)]


def _without_stragglers(mode: Mode, dimension: int) -> Mode:
    """Replace each chain whose mass was negligible for a whole long window by a copy of another.

    One sweep's mass is too noisy to show such a chain, which is often deep in a funnel and slow to
    leave. It would widen the moves, and as the furthest out it would be chosen as a start.
    """
    median, high = np.quantile(mode.mean_log_mass, [0.5, 0.84])
    sweeps = mode.thinning * len(mode.draws) / len(mode.chains)
    standard_error = max(high - median, np.sqrt(dimension / sweeps))
    floor = median - WARMUP.negligible - WARMUP.straggling * standard_error
    is_straggler = mode.mean_log_mass < floor
    chains = np.arange(len(mode.chains))
    chains[is_straggler] = np.resize(chains[~is_straggler], is_straggler.sum())
    return mode.with_chains(chains)


def _is_climbing(mode: Mode, dimension: int) -> bool:
    """Whether the median chain's log mass rose in the window by a clear share of its spread."""
    low, high = np.quantile(mode.log_mass, [0.16, 0.84])
    # Chains that are still far apart must not hide a climb behind their spread.
    spread = min((high - low) / 2, np.sqrt(dimension))
    gain = np.median(mode.log_mass) - np.median(mode.log_mass - mode.gain)
    standard_error = 1.5 / np.sqrt(len(mode.chains))  # of that gain, in units of the spread
    is_calm = gain < (WARMUP.climbing + standard_error) * spread  # False if any of them is NaN
    return not is_calm
