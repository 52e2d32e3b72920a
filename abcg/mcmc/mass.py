"""The posterior mass around each chain, by which the warm-up ranks its chains and its modes.

The density alone is no guide. As a population's sd nears zero, the density of its members grows
without limit, while the volume that they can fill shrinks as fast. A warm-up that kept the densest
chains would drive them all into that funnel. So the mass is the density times the volume, which
the approximation of each level gives.

That volume follows the sd faithfully only if the level's prior is normal and is measured in each
state. For any other, prior times volume is limited to what it is for data that say nothing, since
data can only narrow a prior. If the sd lies in its members' own level, their prior is left out.
"""

import numpy as np

from abcg.graph.values import Array
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.state import Level, State
from abcg.mcmc.target import Target

FEWEST_IN_A_FUNNEL = 4  # coordinates; fewer gain too little density to push other chains out
# A coordinate's mean log prior plus its log volume, if the data say nothing. That is −1.4 for a
# normal prior and −1.8 for a Student's with four degrees of freedom. Less errs against the funnel.
LOG_MASS_OF_A_PRIOR = -2.0


def log_mass(approximation: Approximation, state: State) -> Array:
    """Estimate the log mass around each chain, up to a constant: (chains,)."""
    target = approximation.target
    left_out: set[str] = set()
    limited: set[str] = set()
    log_volumes = []
    for level in target.free:
        if not level.smooth:
            continue
        left_out |= _members(target, level, of_levels=[level])
        log_volume = state.conditionals[level].log_determinant.sum(axis=1)
        other_levels = [other for other in target.free if other != level]
        if _members(target, level, other_levels) and not approximation.follows_the_prior(level):
            names = [name for name in level.names if name not in left_out]
            limited.update(names)
            log_prior = target.log_density(state, names, None)[:, 0]
            limit = LOG_MASS_OF_A_PRIOR * state.z(level)[0].size
            log_volume = np.minimum(log_prior + log_volume, limit)
        log_volumes.append(log_volume)
    counted = [name for name in target.terms if name not in left_out | limited]
    mass = target.log_density(state, counted, None)[:, 0] + sum(log_volumes)
    is_possible = np.isfinite(target.log_density(state, left_out | limited, None)[:, 0])
    return np.where(is_possible, mass, -np.inf)


def _members(target: Target, level: Level, of_levels: list[Level]) -> set[str]:
    """Find the level's variables whose density depends on these levels, if they make a funnel."""
    parents = {name for each in of_levels for name in each.names}
    members = {name for name in level.names if (target.inputs[name] - {name}) & parents}
    coordinates = target.groups(level.plate) * target.columns(level, members).sum()
    return members if coordinates >= FEWEST_IN_A_FUNNEL else set()
