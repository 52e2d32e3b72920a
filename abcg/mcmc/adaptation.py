"""The warm-up: bring many short chains to the posterior, and tune a kernel for each of its modes.

It goes in *windows* of a few sweeps. Before each, the chains are sorted into modes, and each mode's
approximation and moves are fitted to its recent draws. No chain leaves its mode, so a small mode
is explored as well as a large one. Only the driver's jumps weigh them.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from abcg.graph.node import Array
from abcg.mcmc.kernel import Kernel
from abcg.mcmc.metropolis import Move
from abcg.mcmc.modes import find_modes
from abcg.mcmc.moves.crank_nicolson import CrankNicolson
from abcg.mcmc.moves.mode_jump import log_mass
from abcg.mcmc.state import Level, State, concatenate
from abcg.mcmc.target import Target

WINDOW, MOST_WINDOWS = 6, 25  # sweeps between two tunings, and windows to find the posterior
# Chains: as many as have so many terms in all, between two limits; in the search; in each mode.
TERMS, CHAIN_LIMITS, SEARCHING, FEWEST_IN_A_MODE = 6000, (8, 128), 24, 4
DRAWS_FOR_A_START = 16  # from the prior, of which the best is taken
MOST_DRAWS, MOST_NUMBERS = 3000, 500_000  # that a kernel is tuned on
CLIMBING = 0.5  # a window's gain in log density, over its spread, that shows chains still arriving
NEGLIGIBLE = 12.0  # nats below the best chain, beyond the spread that the dimension explains
CATCHING_UP = 2.0  # windows for which a chain is expected to go on gaining as it last did
RAREST = 0.1  # the least share of the sweeps in which a move is made
MOST_MODES = 6  # each costs a kernel of its own
DRAWS = 200  # that describe the posterior, once it is found
# The last windows: the most, the longest in sweeps and in terms; the autocorrelation times that
# one should last; and the growth of the draws' log sd that shows them to be still spreading.
MOST_TUNINGS, LONGEST_WINDOW, TERMS_TUNED, FORGOTTEN, GROWN = 5, 100, 2_000_000, 3.0, 0.05


@dataclass(frozen=True, eq=False)
class Mode:
    """The chains in one mode, after a window. ``draws`` go through them, sweep by sweep."""

    kernel: Kernel
    step_sizes: Mapping[Level, Array]
    chains: State
    draws: State
    thinning: int
    log_mass: Array  # (chains,)
    gain: Array  # of that, over the window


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
        self.most_modes = most_modes
        self.modes: list[Mode] = []

    @classmethod
    def from_prior(cls, rng: np.random.Generator, target: Target, slack: float = 0.0) -> "Warmup":
        """Each chain starts at the best of its own few draws, so that the starts stay apart."""
        count = max(SEARCHING, _affordable(target))
        tries = [target.from_prior(rng, count) for _ in range(DRAWS_FOR_A_START)]
        density = np.hstack([target.log_density(own, target.terms, None) for own in tries])
        best = np.argsort(-density, axis=1, kind="stable")[:, :4].T
        best = (best * count + np.arange(count)).ravel()
        best = best[np.isfinite(density.T.ravel()[best])] if np.isfinite(density).any() else best
        draws = concatenate(tries)[best]
        return cls(target, draws[np.arange(count) % len(draws)], draws, slack)

    def retargeted(self, target: Target, slack: float = 0.0) -> "Warmup":
        """To go on from here, on another density of the same variables."""
        other = Warmup(target, self.chains, self.draws, slack)
        other.modes = self.modes
        return other

    def find_posterior(self, rng: np.random.Generator) -> None:
        """Run until the chains have stopped climbing, for two windows in a row, and draw there."""
        calm, count = 0, len(self.chains)
        for _ in range(MOST_WINDOWS):
            self.run(rng, WINDOW)
            climbing = [_is_climbing(mode, self.target.size) for mode in self._resample(rng, count)]
            if (calm := 0 if any(climbing) else calm + 1) == 2:
                break
        self._resample(rng, _affordable(self.target))
        self.run(rng, max(WINDOW, DRAWS // len(self.chains)))

    def run(self, rng: np.random.Generator, sweeps: int) -> None:
        """One window."""
        modes = []
        for region, own, drawn in find_modes(self.target, self.chains, self.draws, self.most_modes):
            chains = self.chains[np.resize(own, max(len(own), FEWEST_IN_A_MODE))]
            last = self._mode_of(chains)
            step_sizes = last.step_sizes if last else {}
            kernel = Kernel.fit(rng, self.target.confined(region), self.draws[drawn], step_sizes)
            modes.append(_window(rng, kernel, chains, sweeps))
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

    def _resample(self, rng: np.random.Generator, count: int) -> list[Mode]:
        """Chains with no hope of mattering become copies of others. Returns the modes left."""
        best = max(mode.log_mass.max() for mode in self.modes)
        margin = NEGLIGIBLE + 4 * np.sqrt(self.target.size)
        left, chains, draws = [], [], []
        for mode in self.modes:
            hope = mode.log_mass + CATCHING_UP * np.fmax(mode.gain, 0)
            if hope.max() < best - margin - self.slack:
                continue
            hopeful = hope >= mode.log_mass.max() - margin
            # The others' draws would widen the moves, but a few chains alone would narrow them.
            kept = hopeful | (mode.log_mass >= np.median(mode.log_mass))
            left.append(mode)
            chains.append(mode.chains[rng.permutation(np.flatnonzero(hopeful))])
            draws.append(mode.draws[np.resize(kept, len(mode.draws))])
        shares = np.array([len(own) for own in chains]) / sum(map(len, chains))
        sizes = FEWEST_IN_A_MODE + (shares * max(0, count - FEWEST_IN_A_MODE * len(left))).round()
        pairs = zip(chains, sizes.astype(int), strict=True)
        self.chains = concatenate([own[np.arange(size) % len(own)] for own, size in pairs])
        self.draws = concatenate(draws)
        return left


def _affordable(target: Target) -> int:
    return int(np.clip(TERMS // target.cost, *CHAIN_LIMITS))


def _is_climbing(mode: Mode, size: int) -> bool:
    spread = np.subtract(*np.quantile(mode.log_mass, [0.84, 0.16])) / 2
    gain = np.median(mode.log_mass) - np.median(mode.log_mass - mode.gain)
    return not gain < CLIMBING * min(spread, np.sqrt(size))


def _window(rng: np.random.Generator, kernel: Kernel, chains: State, sweeps: int) -> Mode:
    """Make every move in every sweep, and tune them by how they fare."""
    target, state = kernel.approximation.target, kernel.start(chains)
    first, states = log_mass(kernel.approximation, state), []
    accepted: dict[Move, list[Array]] = defaultdict(list)
    jumps: dict[Move, Array | float] = defaultdict(float)  # squared, for each coordinate
    for _ in range(sweeps):
        for level, moves in kernel.moves.items():
            for move in moves:
                before, (state, own) = state.z(level), move(rng, state)
                accepted[move].append(own)
                jumps[move] += np.square(state.z(level) - before).sum(axis=0)
        states.append(state.position)

    step_sizes, rates = {}, {}
    for level, moves in kernel.moves.items():
        # A move is made as often as it is nearly the best for some coordinate that is slow.
        variance = kernel.approximation.draws.get(level, state.z(level)).var(axis=0)
        each = np.array([jumps[move] for move in moves]) / (variance + 1e-300) + 1e-300
        best = each.max(axis=0)
        merits = (each / best * np.sqrt(best.min() / best)).max(axis=(1, 2))
        for move, merit in zip(moves, merits, strict=True):
            rates[level, type(move)] = max(RAREST, merit**2)
            if isinstance(move, CrankNicolson):
                step_sizes[level] = move.adapted(np.array(accepted[move]))
    thinning = 1 + sweeps * len(state) // min(MOST_DRAWS, max(100, MOST_NUMBERS // target.size))
    draws, last = concatenate(states[::-thinning][::-1]), log_mass(kernel.approximation, state)
    gain = np.nan_to_num(last - first, nan=0, posinf=0)
    tuned = replace(kernel, rates=rates)
    return Mode(tuned, step_sizes, state.position, draws, thinning, last, gain)
