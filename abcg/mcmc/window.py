"""A window: a few sweeps of a kernel in one mode, which measure its moves and tune them.

The warm-up is a series of windows. So is ``settle``, which serves groups whose shared variables are
already known: those of a shard, and new groups in a prediction.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from abcg.graph.values import Array
from abcg.mcmc.kernel import Kernel
from abcg.mcmc.mass import log_mass
from abcg.mcmc.metropolis import FREE_TERMS, Move
from abcg.mcmc.moves.centred import CentredUpdate
from abcg.mcmc.moves.collapsed import Collapsed
from abcg.mcmc.moves.crank_nicolson import CrankNicolson
from abcg.mcmc.moves.hamiltonian import Hamiltonian
from abcg.mcmc.state import Level, State, concatenate
from abcg.mcmc.target import Target

WINDOW = 6  # the sweeps of a short window


@dataclass(frozen=True)
class WindowSettings:
    """What a window keeps of its draws, and how it sets the rates of the moves."""

    most_draws: int = 3000  # that are kept to fit the next kernel
    most_numbers: int = 500_000  # in those draws, which bounds the memory
    draws_at_any_size: int = 100  # that are allowed however many numbers they have
    full_sweep_every: int = 4  # so often every move is made, so that a rare one is measured too
    least_rate: float = 0.1  # of any move, in case it serves where the window did not go
    quick_jump: float = 1.6  # a mean squared jump, in variances, that needs no help; 2 is ideal
    help_slope: float = 3.0  # other moves are wanted fully once the main one falls a third short


@dataclass(frozen=True)
class SettlingSchedule:
    """How groups are brought from their prior to their posterior."""

    power_growth: float = 3.0  # of the factors' power, from one window to the next
    most_tempered_windows: int = 16
    most_full_windows: int = 12  # at full power
    calm_windows: int = 2  # in a row without climbing, which end it
    climbing: float = 3.0  # the gain in log density, in standard errors, that counts as climbing
    fewest_draws: int = 24  # that a kernel is fitted to
    hardest_groups: float = 0.99  # the quantile of the groups that sets the first power


WINDOWS = WindowSettings()
SETTLING = SettlingSchedule()


@dataclass(frozen=True, eq=False)
class Mode:
    """The chains of one mode at the end of a window, with what the window has learned."""

    kernel: Kernel  # the one that was run, with new rates
    step_sizes: Mapping[Level, Array]  # for the next kernel: (groups,)
    chains: State
    draws: State  # all the chains after one sweep, then all after a later one, and so on
    thinning: int  # the sweeps between those
    log_mass: Array  # (chains,); see `mass`
    gain: Array  # (chains,): the rise of that over the window
    mean_log_mass: Array  # (chains,): its mean over the window, which is far less noisy

    def with_chains(self, chains: Array) -> "Mode":
        """Return the window's result as if it had run only these chains, which may repeat."""
        by_sweep = np.arange(len(self.draws)).reshape(-1, len(self.chains))
        return replace(
            self,
            chains=self.chains[chains],
            draws=self.draws[by_sweep[:, chains].ravel()],
            log_mass=self.log_mass[chains],
            gain=self.gain[chains],
            mean_log_mass=self.mean_log_mass[chains],
        )


class _MoveRecord:
    """What one move did in a window."""

    def __init__(self) -> None:
        self.accepted: list[Array] = []  # (chains, groups), each time that it was made
        self.squared_jumps: Array | float = 0.0  # (groups, width), summed over times and chains

    def add(self, accepted: Array, jump: Array) -> None:
        self.accepted.append(accepted)
        self.squared_jumps += np.square(jump).sum(axis=0)


def run_window(
    rng: np.random.Generator, kernel: Kernel, chains: State, sweeps: int, pooled: bool = False
) -> Mode:
    """Run the chains for so many sweeps, and tune the rates and step sizes of the kernel's moves.

    The rates suit the slowest group, or if ``pooled`` the average one.
    """
    state = kernel.start(chains)
    first_mass = log_mass(kernel.approximation, state)
    records: dict[Move, _MoveRecord] = defaultdict(_MoveRecord)
    positions = []
    masses = []
    for sweep in range(sweeps):
        every_move = sweep % WINDOWS.full_sweep_every == 0
        state = _recorded_sweep(rng, kernel, state, records, every_move)
        positions.append(state.position)
        masses.append(log_mass(kernel.approximation, state))

    step_sizes = {
        level: move.adapted(np.array(records[move].accepted))
        for level, moves in kernel.moves.items()
        for move in moves
        if isinstance(move, CrankNicolson | Hamiltonian)
    }
    thinning = 1 + sweeps * len(state) // _draws_allowed(kernel.approximation.target)
    return Mode(
        kernel=replace(kernel, rates=_tuned_rates(kernel, state, records, pooled)),
        step_sizes=step_sizes,
        chains=state.position,
        draws=concatenate(positions[::-thinning][::-1]),  # the last sweep is always among them
        thinning=thinning,
        log_mass=masses[-1],
        gain=np.nan_to_num(masses[-1] - first_mass, nan=0, posinf=0),
        mean_log_mass=np.mean(masses, axis=0),
    )


def settle(rng: np.random.Generator, target: Target, state: State, plate: str) -> Mode:
    """Bring the groups of a plate from their prior to their posterior, given all that is above.

    The factors' power rises as in the warm-up, but no chain takes another's place.
    """
    chains = len(state)
    sweeps_for_a_fit = math.ceil(SETTLING.fewest_draws / chains)
    powers = _settling_powers(target, state, plate)
    recent = state
    if chains < SETTLING.fewest_draws:
        recent = target.redrawn(rng, state.tiled(sweeps_for_a_fit))
    step_sizes: Mapping[Level, Array] = {}
    calm_windows = 0
    for power in powers:
        kernel = Kernel.fit(rng, target.tempered(power), recent, step_sizes)
        # The rates are pooled, since among thousands of groups some always seem slow by chance.
        mode = run_window(rng, kernel, state, max(WINDOW, sweeps_for_a_fit), pooled=True)
        state = mode.chains
        recent = mode.draws
        step_sizes = mode.step_sizes
        climbing = mode.gain.mean() > SETTLING.climbing * np.sqrt(target.size / chains)
        calm_windows = 0 if power < 1 or climbing else calm_windows + 1
        if calm_windows == SETTLING.calm_windows:
            break
    return mode


def _settling_powers(target: Target, state: State, plate: str) -> list[float]:
    """List the factors' power in each window, from one at which the chains differ by a nat."""
    log_likelihood = target.log_density(state, target.factors, plate)
    gaps = np.nan_to_num(log_likelihood.max(axis=0) - np.median(log_likelihood, axis=0), posinf=0)
    spread = max(1, np.quantile(gaps, SETTLING.hardest_groups))
    wanted = np.log(spread) / np.log(SETTLING.power_growth)
    windows = int(min(wanted, SETTLING.most_tempered_windows))
    rising = np.geomspace(1 / spread, 1, windows, endpoint=False)
    return [*rising, *np.ones(SETTLING.most_full_windows)]


def _recorded_sweep(
    rng: np.random.Generator,
    kernel: Kernel,
    state: State,
    records: Mapping[Move, _MoveRecord],
    every_move: bool,
) -> State:
    """Make one sweep as the kernel would, or with ``every_move``, and record what each move did."""
    for level, moves in kernel.moves.items():
        for move in moves:
            if every_move or rng.random() <= kernel.rate(level, move):
                before = state.z(level)
                state, accepted = move(rng, state)
                records[move].add(accepted, state.z(level) - before)
    return state


def _draws_allowed(target: Target) -> int:
    within_memory = max(WINDOWS.draws_at_any_size, WINDOWS.most_numbers // target.size)
    return min(WINDOWS.most_draws, within_memory)


def _tuned_rates(
    kernel: Kernel, state: State, records: Mapping[Move, _MoveRecord], pooled: bool
) -> dict[tuple[Level, type], float]:
    """Decide how often to make each move, from how far it took the chains."""
    approximation = kernel.approximation
    rates = {}
    for level, moves in kernel.moves.items():
        variance = approximation.draws.get(level, state.z(level)).var(axis=0) + 1e-300
        totals = [records[move].squared_jumps / len(records[move].accepted) for move in moves]
        jumps = np.array(totals) / (len(state) * variance)
        if pooled:
            jumps = jumps.mean(axis=1, keepdims=True)
        for move, rate in zip(moves, _rates_from_jumps(jumps), strict=True):
            rates[level, type(move)] = 1 if _is_always_made(move, approximation.target) else rate
    return rates


def _is_always_made(move: Move, target: Target) -> bool:
    """Whether a move is worth making however short its jumps.

    The centred update costs nothing beside costly factors. The collapsed one serves other levels
    than the one whose jumps are measured.
    """
    is_nearly_free = isinstance(move, CentredUpdate) and target.cost > FREE_TERMS
    return is_nearly_free or isinstance(move, Collapsed)


def _rates_from_jumps(jumps: Array) -> Array:
    """Turn mean squared jumps in variances, (moves, groups, width), into a rate for each move.

    The move that is best for its slowest coordinate is always made. Another is made as far as it
    competes on some coordinate which that one leaves slow.
    """
    main = jumps.mean(axis=1).min(axis=1).argmax()
    share_of_the_best = (jumps + 1e-300) / (jumps.max(axis=0) + 1e-300)
    help_needed = np.minimum(WINDOWS.help_slope * (1 - jumps[main] / WINDOWS.quick_jump), 1)
    rates = (share_of_the_best * help_needed).max(axis=(1, 2)).clip(WINDOWS.least_rate, 1)
    rates[main] = 1
    return rates
