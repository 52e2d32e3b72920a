"""One sweep: the moves of each level, from the levels nearest the data upwards."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from abcg.graph.node import Array
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.metropolis import Move
from abcg.mcmc.moves.centred import CentredUpdate
from abcg.mcmc.moves.collapsed import Collapsed
from abcg.mcmc.moves.crank_nicolson import CrankNicolson
from abcg.mcmc.moves.differential_evolution import Archive, DifferentialEvolution
from abcg.mcmc.moves.independence import Independence
from abcg.mcmc.moves.prior_proposal import PriorProposal
from abcg.mcmc.moves.tail_stretch import TailStretch, children_in_long_tails
from abcg.mcmc.state import Level, State
from abcg.mcmc.target import Target

Accepted = dict[Level, Array]  # whether each of a level's groups has moved, (chains, groups)


@dataclass(frozen=True, eq=False)
class Kernel:
    """A move is made in the share of the sweeps that ``rates`` give it, or else in all."""

    approximation: Approximation
    moves: Mapping[Level, list[Move]]
    rates: Mapping[tuple[Level, type], float] = field(default_factory=dict)

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        target: Target,
        draws: State,
        step_sizes: Mapping[Level, Array],
    ) -> "Kernel":
        approximation = Approximation(rng, target, draws)
        moves = {
            level: list(_moves(rng, approximation, level, draws, step_sizes.get(level)))
            for level in reversed(target.free)
        }
        if any(target.crossing.values()):
            moves[target.smooth[0]].append(Collapsed(rng, approximation, draws))
        return cls(approximation, moves)

    def start(self, state: State) -> State:
        """A position, with the terms and conditionals that the moves need."""
        return self.approximation.conditioned(self.approximation.target.evaluated(state.position))

    def __call__(self, rng: np.random.Generator, state: State) -> tuple[State, Accepted]:
        accepted = {}
        for level in self.moves:
            state, accepted[level] = self.update(rng, state, level)
        return state, accepted

    def update(self, rng: np.random.Generator, state: State, level: Level) -> tuple[State, Array]:
        moved = np.zeros((len(state), self.approximation.target.groups(level.plate)), bool)
        for move in self.moves[level]:
            if rng.random() < self.rates.get((level, type(move)), 1):
                state, accepted = move(rng, state)
                moved |= accepted
        return state, moved


def _moves(
    rng: np.random.Generator,
    approximation: Approximation,
    level: Level,
    draws: State,
    step_size: Array | None,
) -> Iterator[Move]:
    if not level.smooth:
        yield PriorProposal(approximation, level)
        return
    target, z = approximation.target, approximation.draws[level]
    step_size = np.ones(z.shape[1]) if step_size is None else step_size
    yield CrankNicolson(approximation, level, step_size)
    yield DifferentialEvolution(approximation, level, Archive.of(z))
    if z.shape[1] == 1 and not target.above[level]:
        yield Independence(rng, approximation, level, draws)
    if unseen := target.unseen(level):
        yield CentredUpdate(approximation, level, Archive.of(z[..., target.columns(level, unseen)]))
    if children := children_in_long_tails(target, level, draws):
        yield TailStretch(approximation, level, Archive.of(draws.z(level)), children)
