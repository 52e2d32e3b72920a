"""One window of the warm-up in one mode: make every move often, and tune it."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from abcg.graph.node import Array
from abcg.mcmc.kernel import Kernel
from abcg.mcmc.metropolis import FREE_TERMS, Move
from abcg.mcmc.moves.centred import CentredUpdate
from abcg.mcmc.moves.collapsed import Collapsed
from abcg.mcmc.moves.crank_nicolson import CrankNicolson
from abcg.mcmc.moves.mode_jump import log_mass
from abcg.mcmc.state import Level, State, concatenate
from abcg.mcmc.target import Target

MOST_DRAWS, MOST_NUMBERS = 3000, 500_000  # that a kernel is tuned on
WINDOW, FEWEST_DRAWS = 6, 24  # sweeps between two tunings, and the draws that one needs
# To settle groups: the growth of the power, and the most windows below full power and at it.
COOLING, MOST_TEMPERED, MOST_SETTLING, CALM_WINDOWS = 3.0, 16, 12, 2
RAREST = 0.1  # the least share of the sweeps in which a move is made
TESTED = 4  # in one sweep of so many, every move is made
QUICK = 1.6  # a squared jump, in variances, that needs no help; independent draws have 2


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


def run_window(
    rng: np.random.Generator, kernel: Kernel, chains: State, sweeps: int, pooled: bool = False
) -> Mode:
    """The rates of the moves suit the slowest group, or if ``pooled`` the average one."""
    target, state = kernel.approximation.target, kernel.start(chains)
    first, states = log_mass(kernel.approximation, state), []
    accepted: dict[Move, list[Array]] = defaultdict(list)
    jumps: dict[Move, Array | float] = defaultdict(float)  # squared, for each coordinate
    for sweep in range(sweeps):
        for level, moves in kernel.moves.items():
            for move in moves:
                if sweep % TESTED and rng.random() > kernel.rates.get((level, type(move)), 1):
                    continue
                before, (state, own) = state.z(level), move(rng, state)
                accepted[move].append(own)
                jumps[move] += np.square(state.z(level) - before).sum(axis=0)
        states.append(state.position)

    step_sizes, rates = {}, {}
    for level, moves in kernel.moves.items():
        variance = kernel.approximation.draws.get(level, state.z(level)).var(axis=0) + 1e-300
        each = np.array([jumps[m] / len(accepted[m]) for m in moves]) / (len(state) * variance)
        each = each.mean(axis=1, keepdims=True) if pooled else each
        for move, rate in zip(moves, _rates(each), strict=True):
            free = isinstance(move, CentredUpdate) and target.cost > FREE_TERMS
            rates[level, type(move)] = 1 if free or isinstance(move, Collapsed) else rate
            if isinstance(move, CrankNicolson):
                step_sizes[level] = move.adapted(np.array(accepted[move]))
    thinning = 1 + sweeps * len(state) // min(MOST_DRAWS, max(100, MOST_NUMBERS // target.size))
    draws, last = concatenate(states[::-thinning][::-1]), log_mass(kernel.approximation, state)
    gain = np.nan_to_num(last - first, nan=0, posinf=0)
    tuned = replace(kernel, rates=rates)
    return Mode(tuned, step_sizes, state.position, draws, thinning, last, gain)


def settle(rng: np.random.Generator, target: Target, state: State, plate: str) -> Mode:
    """Bring the groups of a plate from their prior to their posterior, given all that is above.

    The factors' power rises as in the warm-up, but no chain takes another's place.
    """
    fit = target.log_density(state, target.factors, plate)
    gaps = np.nan_to_num(fit.max(axis=0) - np.median(fit, axis=0), posinf=0)
    spread = max(1, np.quantile(gaps, 0.99))
    tempered = int(min(np.log(spread) / np.log(COOLING), MOST_TEMPERED))
    recent, step_sizes, calm = state, dict[Level, Array](), 0
    if len(recent) < FEWEST_DRAWS:
        recent = target.redrawn(rng, state.tiled(-(-FEWEST_DRAWS // len(state))))
    for power in (*np.geomspace(1 / spread, 1, tempered, endpoint=False), *[1] * MOST_SETTLING):
        kernel = Kernel.fit(rng, target.tempered(power), recent, step_sizes)
        # Among thousands of groups, some always seem slow by chance.
        mode = run_window(rng, kernel, state, max(WINDOW, -(-FEWEST_DRAWS // len(state))), True)
        state, recent, step_sizes = mode.chains, mode.draws, dict(mode.step_sizes)
        climbing = mode.gain.mean() > 3 * np.sqrt(target.size / len(state))
        if (calm := 0 if power < 1 or climbing else calm + 1) == CALM_WINDOWS:
            break
    return mode


def _rates(jumps: Array) -> Array:
    """From mean squared jumps over the variance, (moves, groups, width).

    The move that is best for its slowest coordinate is always made. Another is made as far as it
    competes on some coordinate which that one leaves slow.
    """
    main = jumps.mean(axis=1).min(axis=1).argmax()
    competes = (jumps + 1e-300) / (jumps.max(axis=0) + 1e-300)
    rates = (
        (competes * np.minimum(3 * (1 - jumps[main] / QUICK), 1)).max(axis=(1, 2)).clip(RAREST, 1)
    )
    return np.where(np.arange(len(rates)) == main, 1, rates)
