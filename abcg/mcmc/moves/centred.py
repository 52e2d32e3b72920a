"""The centred update: move the variables that no factor sees, with the groups below them held.

It evaluates only priors, so it is nearly free. Beside the moves that carry the groups, it makes
an interweaving strategy (Yu and Meng, 2011), which mixes well if either of the two does.
"""

from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from abcg.mcmc.approximation import Approximation
from abcg.mcmc.metropolis import MOST_TRIES, Move, Transition, accept
from abcg.mcmc.moves.differential_evolution import Archive
from abcg.mcmc.state import Level, State


@dataclass(frozen=True, eq=False)
class CentredUpdate(Move):
    """Moves a level's unseen variables by differential evolution, and carries nothing along."""

    approximation: Approximation
    level: Level
    archive: Archive  # of the unseen variables alone

    @override
    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        target = self.approximation.target
        level = self.level
        unseen = level._replace(names=target.unseen(level))
        # So many evaluations of the priors cost about as much as one of the whole target.
        tries = int(np.clip(target.cost // target.size, 2, MOST_TRIES))
        z = self.archive.proposals(rng, state.z(unseen), tries)

        old = state.with_conditionals({})  # no try needs them, so they are not copied for each
        proposed = target.moved(old.tiled(tries), unseen.names, z.reshape(-1, *z.shape[2:]))
        proposed = target.evaluated(proposed)
        before = target.log_density(old, target.within[level], level.plate)
        after = target.log_density(proposed, target.within[level], level.plate).reshape(z.shape[:3])
        new, accepted = accept(rng, target, level.plate, old, proposed, before, after)

        new = new.with_conditionals(state.conditionals)
        return Transition(self.approximation.conditioned(new, target.outdated([level])), accepted)
