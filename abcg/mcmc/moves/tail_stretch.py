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
from typing_extensions import override

from abcg.graph.values import Array, Values
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.metropolis import Move, Transition, accept, affordable_tries
from abcg.mcmc.moves.differential_evolution import Archive
from abcg.mcmc.state import Level, State
from abcg.mcmc.target import Target

EXAMINED_DRAWS = 16  # the latest draws, which decide whether a variable lies in long tails


@runtime_checkable
class Stretchable(Protocol):
    """A parametrisation whose tails have a length that depends on its parents."""

    def lies_in_long_tails(self, z: Array, values: Values) -> bool:
        """Whether many of these coordinates lie in a tail where the density falls slowly."""

    def stretched(self, z: Array, before: Values, after: Values) -> tuple[Array, Array]:
        """Move coordinates so that they lie as many tail lengths out under other parents.

        Also returns the log Jacobian of that map: (chains, groups).
        """


def children_in_long_tails(target: Target, level: Level, draws: State) -> tuple[str, ...]:
    """List the variables below a level that depend on it, and whose draws lie in long tails."""
    below = [name for lower in target.below[level] for name in lower.names]
    children = [name for name in below if not target.inputs[name].isdisjoint(level.names)]
    return in_long_tails(target, children, draws)


def in_long_tails(target: Target, names: Iterable[str], draws: State) -> tuple[str, ...]:
    """List those of these variables whose latest draws lie in long tails."""
    priors = {name: target.variables[name].prior for name in names}
    latest = draws.position[-EXAMINED_DRAWS:]
    values = target.constants | latest.values
    return tuple(
        name
        for name, prior in priors.items()
        if isinstance(prior, Stretchable)
        and prior.lies_in_long_tails(latest.coordinates[name], values)
    )


@dataclass(frozen=True, eq=False)
class TailStretch(Move):
    """Moves a level by differential evolution, and stretches the tails of its ``children``."""

    approximation: Approximation
    level: Level
    archive: Archive
    children: tuple[str, ...]

    @override
    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        target = self.approximation.target
        level = self.level
        tries = affordable_tries(2 * target.cost, len(state))  # it measures each tail twice
        z = self.archive.proposals(rng, state.z(level), tries)
        old = state.with_conditionals({})  # no try needs them, so they are not copied for each
        proposed, log_jacobian = self._stretched(old.tiled(tries), z.reshape(-1, *z.shape[2:]))
        before = target.log_density(old, target.within[level], level.plate)
        after = target.log_density(proposed, target.within[level], level.plate) + log_jacobian
        after = after.reshape(z.shape[:3])
        new, accepted = accept(rng, target, level.plate, old, proposed, before, after)
        return Transition(self.approximation.conditioned(new), accepted)

    def _stretched(self, old: State, z: Array) -> tuple[State, Array]:
        """Put the level at ``z`` and stretch its children. Also return the log Jacobian."""
        target = self.approximation.target
        plate = self.level.plate
        new = target.moved(old, self.level.names, z)
        log_jacobian = np.zeros((len(new), target.groups(plate)))
        for name in self.children:
            prior = cast("Stretchable", target.variables[name].prior)
            stretched, by_group = prior.stretched(
                new.coordinates[name], target.constants | old.values, target.constants | new.values
            )
            new = target.moved(new, [name], stretched)
            log_jacobian += target.gathered(by_group, target.plate_of[name], plate)
        return target.evaluated(new), log_jacobian
