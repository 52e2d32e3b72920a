"""The warm-up: bring many short chains to the posterior, and tune a kernel for each of its modes.

It goes in *windows* of a few sweeps. Before each, the chains are sorted into modes, and each mode's
approximation and moves are fitted to its recent draws. No chain leaves its mode, so a small mode
is explored as well as a large one. Only the driver's jumps weigh them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from abcg.graph.node import Array
from abcg.mcmc.kernel import Kernel
from abcg.mcmc.modes import find_modes
from abcg.mcmc.state import State, concatenate
from abcg.mcmc.target import Target
from abcg.mcmc.window import WINDOW, Mode, run_window

MOST_WINDOWS = 25  # to find the posterior
# Chains: as many as have so many terms in all, between two limits. The search for modes has more.
TERMS, CHAIN_LIMITS, SEARCH_TERMS, SEARCH_LIMITS = 6000, (8, 128), 30_000, (24, 128)
FEWEST_IN_A_MODE, FEWER = 4, 0.75  # and the share of the search's chains that each window keeps
DRAWS_FOR_A_START = 16  # from the prior; the best quarter of them is a first tempered posterior
# The power doubles with each window, unless that takes more terms, or windows, than these.
COOLING, TERMS_TEMPERED, TEMPERED_LIMITS = 2.0, 400_000, (3, 14)
CLIMBING = 0.5  # a window's gain in log density, over its spread, that shows chains still arriving
NEGLIGIBLE = 12.0  # nats below the best chain, beyond the spread that the dimension explains
CATCHING_UP = 2.0  # windows for which a chain is expected to go on gaining as it last did
MOST_MODES = 6  # each costs a kernel of its own
DRAWS = 200  # that describe the posterior, once it is found
# The last windows: the most, the longest in sweeps and in terms; the autocorrelation times that
# one should last; and the growth of the draws' log sd that shows them to be still spreading.
MOST_TUNINGS, LONGEST_WINDOW, TERMS_TUNED, FORGOTTEN, GROWN = 5, 100, 2_000_000, 3.0, 0.05


class Warmup:
    """``slack`` is the error of the target, in nats, within which a mode is not given up."""

    def __init__(
        self,
        target: Target,
        chains: State,
        draws: State,
        slack: float = 0.0,
        most_modes: int = MOST_MODES,
    ) -> None:
        self.target, self.chains, self.draws, self.slack = target, chains, draws, slack
        self.most_modes, self.margin = most_modes, NEGLIGIBLE + 4 * np.sqrt(target.size)
        self.modes: list[Mode] = []
        self.progress: Callable[[], object] = int  # is called after each window

    @classmethod
    def from_prior(
        cls,
        rng: np.random.Generator,
        target: Target,
        slack: float = 0.0,
        progress: Callable[[], object] = int,
    ) -> "Warmup":
        """Raise the factors' power from nearly nothing, so that the chains follow every mode.

        At full power, the first chain to find a mode would draw all the others to it.
        """
        count = int(np.clip(SEARCH_TERMS // target.cost, *SEARCH_LIMITS))
        tries = [target.from_prior(rng, count) for _ in range(DRAWS_FOR_A_START)]
        fit = np.concatenate([target.log_density(own, target.factors, None)[:, 0] for own in tries])
        best = np.argsort(-fit, kind="stable")[: min(4 * count, np.isfinite(fit).sum()) or None]
        draws = concatenate(tries)[rng.permutation(best)]
        warmup = cls(target, draws[np.arange(count) % len(draws)], draws, slack)
        warmup.progress = progress
        spread = float(np.nan_to_num(fit[best[0]] - fit[best[len(best) // 2]], posinf=0))
        most = np.clip(TERMS_TEMPERED / (count * target.cost), *TEMPERED_LIMITS)
        windows = int(min(np.log(max(spread, 1)) / np.log(COOLING), most))
        for power in np.geomspace(1 / max(spread, 1), 1, windows, endpoint=False):
            warmup.target, warmup.slack = target.tempered(power), power * slack
            warmup.run(rng, WINDOW)
            warmup._resample(rng, count)
        return warmup.retargeted(target, slack)

    def retargeted(self, target: Target, slack: float = 0.0) -> "Warmup":
        """To go on from here, on another density of the same variables."""
        other = Warmup(target, self.chains, self.draws, slack)
        other.modes, other.progress = self.modes, self.progress
        return other

    def find_posterior(self, rng: np.random.Generator) -> None:
        """Run until the chains have stopped climbing, in a short window and then in a long one."""
        calm, count = False, len(self.chains)
        for window in range(MOST_WINDOWS):
            last = calm or window == MOST_WINDOWS - 1
            self.run(rng, max(WINDOW, DRAWS // len(self.chains)) if last else WINDOW)
            hopeful = self._hopeful()
            calm = not any(_is_climbing(mode, self.target.size) for mode, _ in hopeful)
            if last and calm and len(hopeful) == len(self.modes):
                return
            if window < MOST_WINDOWS - 1:
                count = max(_affordable(self.target), 0 if calm else int(FEWER * count))
                self._resample(rng, count)

    def run(self, rng: np.random.Generator, sweeps: int) -> None:
        """One window."""
        modes = []
        for region, own, drawn in find_modes(self.target, self.chains, self.draws, self.most_modes):
            chains = self.chains[np.resize(own, max(len(own), FEWEST_IN_A_MODE))]
            last = self._mode_of(chains)
            step_sizes = last.step_sizes if last else {}
            kernel = Kernel.fit(rng, self.target.confined(region), self.draws[drawn], step_sizes)
            if last and sweeps > WINDOW:
                kernel = replace(kernel, rates=last.kernel.rates)
            modes.append(run_window(rng, kernel, chains, sweeps))
        self.progress()
        self.modes = modes
        self.chains = concatenate([mode.chains for mode in modes])
        self.draws = concatenate([mode.draws for mode in modes])

    def kernels(self, rng: np.random.Generator) -> list[Kernel]:
        """For the driver: those of the last window, fitted again to all that it drew."""
        kernels = []
        for mode in self.modes:
            old = mode.kernel
            kernel = Kernel.fit(rng, old.approximation.target, mode.draws, mode.step_sizes)
            kernels.append(replace(kernel, rates=old.rates))
        return kernels

    def tune(self, rng: np.random.Generator) -> None:
        """Longer windows, until the chains forget their starts within one and spread no further."""
        sweeps, spread = 2 * max(WINDOW, DRAWS // len(self.chains)), 0.0
        for window in range(MOST_TUNINGS):
            self.most_modes = len(self.modes)  # a gap that opens now is one in a thin tail
            self.run(rng, sweeps)
            before, spread = spread, sum(map(self._spread, self.modes)) / len(self.modes)
            if (
                window
                and sweeps > FORGOTTEN * self.autocorrelation_time()
                and spread < before + GROWN
            ):
                return
            if not window or 2 * sweeps * len(self.chains) * self.target.cost < TERMS_TUNED:
                sweeps = min(2 * sweeps, LONGEST_WINDOW)

    def autocorrelation_time(self) -> float:
        """The longest of the last window, in sweeps, from the variance of the chains' means."""
        times = []
        for mode in self.modes:
            z = self._upper(mode)
            ranks = z.argsort(axis=0).argsort(axis=0).reshape(-1, len(mode.chains), z.shape[-1])
            between = ranks.mean(axis=0).var(axis=0) / ranks.var(axis=(0, 1))
            times.append(mode.thinning * len(ranks) * float(between.max()))
        return max(times)

    def _spread(self, mode: Mode) -> float:
        return float(np.log(self._upper(mode).std(axis=0) + 1e-300).mean())

    def _upper(self, mode: Mode) -> Array:
        """The draws of the levels that have others below them, (count, coordinates)."""
        levels = [own for own in self.target.smooth if self.target.below[own]] or self.target.levels
        return np.hstack([mode.draws.z(level).reshape(len(mode.draws), -1) for level in levels])

    def _mode_of(self, chains: State) -> Mode | None:
        """That of the last window in which most of these chains lie."""
        if len(self.modes) < 2:
            return next(iter(self.modes), None)
        z = chains.z(self.target.smooth[0])
        return max(self.modes, key=lambda m: m.kernel.approximation.target.region.holds(z).sum())

    def _hopeful(self) -> list[tuple[Mode, Array]]:
        """The modes that may matter, each with those of its chains that may."""
        best = max(mode.log_mass.max() for mode in self.modes)
        hopes = [mode.log_mass + CATCHING_UP * np.fmax(mode.gain, 0) for mode in self.modes]
        return [
            (mode, hope >= mode.log_mass.max() - self.margin)
            for mode, hope in zip(self.modes, hopes, strict=True)
            if hope.max() >= best - self.margin - self.slack
        ]

    def _resample(self, rng: np.random.Generator, count: int) -> None:
        """About so many chains. Those with no hope of mattering become copies of others."""
        chains, draws = [], []
        for mode, hopeful in self._hopeful():
            # The others' draws would widen the moves, but a few chains alone would narrow them.
            kept = hopeful | (mode.log_mass >= np.median(mode.log_mass))
            chains.append(mode.chains[rng.permutation(np.flatnonzero(hopeful))])
            draws.append(mode.draws[np.resize(kept, len(mode.draws))])
        shares = np.array([len(own) for own in chains]) / sum(map(len, chains))
        sizes = FEWEST_IN_A_MODE + (shares * max(0, count - FEWEST_IN_A_MODE * len(chains))).round()
        pairs = zip(chains, sizes.astype(int), strict=True)
        self.chains = concatenate([own[np.arange(size) % len(own)] for own, size in pairs])
        self.draws = concatenate(draws)


def _affordable(target: Target) -> int:
    return int(np.clip(TERMS // target.cost, *CHAIN_LIMITS))


def _is_climbing(mode: Mode, size: int) -> bool:
    spread = np.subtract(*np.quantile(mode.log_mass, [0.84, 0.16])) / 2
    gain = np.median(mode.log_mass) - np.median(mode.log_mass - mode.gain)
    chance = 1.5 / np.sqrt(len(mode.chains))  # about the standard error of that gain
    return not gain < (CLIMBING + chance) * min(spread, np.sqrt(size))
