"""Fresh draws from the prior, accepted by the likelihood (Tierney, 1994).

It serves variables whose coordinates are only the seed of a generator, so that no step is small.
"""

from dataclasses import dataclass

import numpy as np

from abcg.mcmc.approximation import Approximation
from abcg.mcmc.metropolis import Transition, accept
from abcg.mcmc.state import Level, State


@dataclass(frozen=True, eq=False)
class PriorProposal:
    """The ``level`` must be non-centred, as all are that are not smooth."""

    approximation: Approximation
    level: Level

    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        target, level = self.approximation.target, self.level
        # One variable at a time, since a fresh draw of several is seldom good in all.
        name = level.names[rng.integers(len(level.names))]
        z = target.variables[name].prior.draw(rng, len(state), target.constants | state.values)
        new = target.evaluated(target.moved(state, [name], z))
        terms = [term for term in target.within[level] if term != name]
        before, after = (target.log_density(own, terms, level.plate) for own in (state, new))
        new, accepted = accept(rng, target, level.plate, state, new, before, after[None])
        return Transition(self.approximation.conditioned(new), accepted)
