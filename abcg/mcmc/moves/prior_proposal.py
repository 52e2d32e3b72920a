"""Fresh draws from the prior, accepted by the likelihood (Tierney, 1994).

It serves variables whose coordinates are only the seed of a generator, so that no step is small.
"""

from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from abcg.mcmc.approximation import Approximation
from abcg.mcmc.metropolis import Move, Transition, accept
from abcg.mcmc.state import Level, State


@dataclass(frozen=True, eq=False)
class PriorProposal(Move):
    """Proposes one of a level's variables afresh from its prior, in every group."""

    approximation: Approximation
    level: Level  # must be non-centred, as every level of seeds is

    @override
    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        target = self.approximation.target
        level = self.level
        # One variable at a time, since a fresh draw of several is seldom good in all.
        name = level.names[rng.integers(len(level.names))]
        z = target.variables[name].prior.draw(rng, len(state), target.constants | state.values)
        proposed = target.evaluated(target.moved(state, [name], z))
        # Its prior cancels with the proposal's density.
        terms = [term for term in target.within[level] if term != name]
        before = target.log_density(state, terms, level.plate)
        after = target.log_density(proposed, terms, level.plate)
        state, accepted = accept(rng, target, level.plate, state, proposed, before, after[None])
        return Transition(self.approximation.conditioned(state), accepted)
