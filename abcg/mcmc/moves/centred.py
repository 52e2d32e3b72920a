"""The centred update: move the variables that no factor sees, with the groups below them held.

It evaluates only priors, so it is nearly free. Beside the moves that carry the groups, it makes
an interweaving strategy (Yu and Meng, 2011), which mixes well if either of the two does.
"""

from dataclasses import dataclass

import numpy as np

from abcg.mcmc.approximation import Approximation
from abcg.mcmc.metropolis import MOST_TRIES, Transition, accept
from abcg.mcmc.moves.differential_evolution import Archive
from abcg.mcmc.state import Level, State


@dataclass(frozen=True, eq=False)
class CentredUpdate:
    approximation: Approximation
    level: Level
    archive: Archive  # of the unseen variables alone

    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        target, level = self.approximation.target, self.level
        names, terms = target.unseen(level), target.within[level]
        tries = int(np.clip(target.cost // target.size, 2, MOST_TRIES))
        z = self.archive.proposals(rng, state.z(level._replace(names=names)), tries)
        old = State(state.coordinates, state.values, state.terms)
        new = target.evaluated(target.moved(old.tiled(tries), names, z.reshape(-1, *z.shape[2:])))
        before, after = (target.log_density(own, terms, level.plate) for own in (old, new))
        new, accepted = accept(
            rng, target, level.plate, old, new, before, after.reshape(z.shape[:3])
        )
        new = State(new.coordinates, new.values, new.terms, state.conditionals)
        return Transition(self.approximation.conditioned(new, target.outdated([level])), accepted)
