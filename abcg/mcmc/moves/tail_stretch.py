"""Move a level, and stretch the tails of the groups below it as their prior's tails stretch.

The logarithm of a Gamma(a) draw has a tail of length 1 / a, and so has the logit of a beta's. If a
is small, most groups lie far out in it, where their data say no more than "nearly zero". Held
there, they would fix a, and no normal approximation follows them. So each keeps its depth in units
of the tail's length, which is a partly non-centred update (Papaspiliopoulos, Roberts and Sköld,
2007).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol, cast, runtime_checkable

import numpy as np

from abcg.graph.node import Array, Values
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.metropolis import Transition, accept, affordable_tries
from abcg.mcmc.moves.differential_evolution import Archive
from abcg.mcmc.state import Level, State
from abcg.mcmc.target import Target

EXAMINED_DRAWS = 16  # at which a variable is seen to lie in long tails


@runtime_checkable
class Stretchable(Protocol):
    """A parametrisation whose tails have a length that depends on its parents."""

    def lies_in_long_tails(self, z: Array, values: Values) -> bool: ...

    def stretched(self, z: Array, before: Values, after: Values) -> tuple[Array, Array]: ...


def children_in_long_tails(target: Target, level: Level, draws: State) -> tuple[str, ...]:
    """The variables below a level that depend on it, and that these draws show in long tails."""
    below = [name for lower in target.below[level] for name in lower.names]
    children = [name for name in below if not target.inputs[name].isdisjoint(level.names)]
    return in_long_tails(target, children, draws)


def in_long_tails(target: Target, names: Iterable[str], draws: State) -> tuple[str, ...]:
    """Those of these variables that the last few draws show in long tails."""
    priors = {name: target.variables[name].prior for name in names}
    few = draws.position[-EXAMINED_DRAWS:]
    values = target.constants | few.values
    return tuple(
        name
        for name, prior in priors.items()
        if isinstance(prior, Stretchable)
        and prior.lies_in_long_tails(few.coordinates[name], values)
    )


@dataclass(frozen=True, eq=False)
class TailStretch:
    approximation: Approximation
    level: Level
    archive: Archive
    children: tuple[str, ...]

    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        target, level = self.approximation.target, self.level
        tries = affordable_tries(2 * target.cost, len(state))  # it measures each tail twice
        z = self.archive.proposals(rng, state.z(level), tries)
        old = State(state.coordinates, state.values, state.terms)
        tiled = old.tiled(tries)
        new = target.moved(tiled, level.names, z.reshape(-1, *z.shape[2:]))
        log_jacobian = np.zeros((len(new), target.groups(level.plate)))
        for name in self.children:
            prior = cast("Stretchable", target.variables[name].prior)
            stretched, of_groups = prior.stretched(
                new.coordinates[name],
                target.constants | tiled.values,
                target.constants | new.values,
            )
            new = target.moved(new, [name], stretched)
            log_jacobian += target.gathered(of_groups, target.plate_of[name], level.plate)
        new = target.evaluated(new)
        before = target.log_density(old, target.within[level], level.plate)
        after = target.log_density(new, target.within[level], level.plate) + log_jacobian
        new, accepted = accept(
            rng, target, level.plate, old, new, before, after.reshape(z.shape[:3])
        )
        return Transition(self.approximation.conditioned(new), accepted)
