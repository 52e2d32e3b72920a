"""The kernel: the moves of every level, made in one sweep from the levels nearest the data up."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from abcg.graph.values import Array
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.metropolis import Move
from abcg.mcmc.moves.centred import CentredUpdate
from abcg.mcmc.moves.collapsed import Collapsed
from abcg.mcmc.moves.crank_nicolson import CrankNicolson
from abcg.mcmc.moves.differential_evolution import Archive, DifferentialEvolution
from abcg.mcmc.moves.hamiltonian import Hamiltonian
from abcg.mcmc.moves.independence import Independence
from abcg.mcmc.moves.prior_proposal import PriorProposal
from abcg.mcmc.moves.tail_stretch import TailStretch, children_in_long_tails
from abcg.mcmc.regression.curves import fitted_curves
from abcg.mcmc.state import Level, State
from abcg.mcmc.target import Target

Accepted = dict[Level, Array]  # whether each of a level's groups has moved, (chains, groups)


@dataclass(frozen=True, eq=False)
class Kernel:
    """The moves of every free level of a target, fitted to draws from one of its modes."""

    approximation: Approximation
    moves: Mapping[Level, list[Move]]  # the lowest level first
    # By level and class of move, the share of the sweeps in which it is made; by default all.
    rates: Mapping[tuple[Level, type], float] = field(default_factory=dict)

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        target: Target,
        draws: State,
        step_sizes: Mapping[Level, Array],
    ) -> "Kernel":
        """Fit the approximation and the moves to recent ``draws``.

        ``step_sizes`` are those of the moves that have one, (groups,), where they are known.
        """
        approximation = Approximation(rng, target, draws)
        moves = {
            level: list(_moves_of(rng, approximation, level, draws, step_sizes.get(level)))
            for level in reversed(target.free)
        }
        if target.is_crossed:
            moves[target.smooth[0]].append(Collapsed(rng, approximation, draws))
        return cls(approximation, moves)

    def start(self, state: State) -> State:
        """Give a position the terms and the conditionals that the moves need."""
        return self.approximation.conditioned(self.approximation.target.evaluated(state.position))

    def __call__(self, rng: np.random.Generator, state: State) -> tuple[State, Accepted]:
        """Make one sweep, from a state that has been through ``start``."""
        accepted = {}
        for level in self.moves:
            state, accepted[level] = self.update(rng, state, level)
        return state, accepted

    def update(self, rng: np.random.Generator, state: State, level: Level) -> tuple[State, Array]:
        """Make the moves of one level, and say which groups moved: (chains, groups)."""
        moved = np.zeros((len(state), self.approximation.target.groups(level.plate)), bool)
        for move in self.moves[level]:
            if rng.random() < self.rate(level, move):
                state, accepted = move(rng, state)
                moved |= accepted
        return state, moved

    def rate(self, level: Level, move: Move) -> float:
        """Return the share of the sweeps in which one of a level's moves is made."""
        return self.rates.get((level, type(move)), 1)


def _moves_of(
    rng: np.random.Generator,
    approximation: Approximation,
    level: Level,
    draws: State,
    step_size: Array | None,
) -> Iterator[Move]:
    """Yield every move that can serve a level. The warm-up finds how often each is worth making."""
    if not level.smooth:
        yield PriorProposal(approximation, level)
        return
    target = approximation.target
    z = approximation.draws[level]
    groups = z.shape[1]
    step_size = np.ones(groups) if step_size is None else step_size
    if level.is_regression:
        yield Hamiltonian(approximation, level, step_size, fitted_curves(rng, approximation, draws))
        return
    yield CrankNicolson(approximation, level, step_size)
    yield DifferentialEvolution(approximation, level, Archive.of(z))
    if groups == 1 and not target.above[level]:
        yield Independence(rng, approximation, level, draws)
    if unseen := target.unseen(level):
        yield CentredUpdate(approximation, level, Archive.of(z[..., target.columns(level, unseen)]))
    if children := children_in_long_tails(target, level, draws):
        yield TailStretch(approximation, level, Archive.of(draws.z(level)), children)
