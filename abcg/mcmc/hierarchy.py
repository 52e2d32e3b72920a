"""How the levels of a target lie to one another: above, below, or crossed.

A level is *above* another if its plate encloses the other's, as regions enclose their sites. The
shared variables are above all the rest, and above the coefficients of a regression. Two levels
*cross* if neither is above the other and some term depends on both, as the effects of subjects and
of items meet in each answer.

Nothing here evaluates a density. ``target.Target`` adds that.
"""

from collections.abc import Collection, Iterable, Mapping
from itertools import permutations

import numpy as np

from abcg.graph import structure
from abcg.graph.node import Plate
from abcg.graph.values import Array
from abcg.mcmc.state import Level


class Hierarchy:
    """The plates and levels of a target, and the terms that each level's moves must weigh.

    Attributes:
        plate_of: the plate of each term, and of each held value.
        inputs: for each term, the variables whose coordinates it depends on.
        levels: all the levels, from the top down.
        smooth: those of them that have derivatives.
        within: for each level, the terms on its plate or on one inside it.
        above: for each level, the smooth levels above it.
        crossing: for each level, those that it crosses, each with the plate on which they meet.
        below: for each level, the smooth levels that a move of it carries along.
    """

    def __init__(
        self,
        plates: Mapping[str, Plate],
        plate_of: Mapping[str, str | None],
        inputs: Mapping[str, set[str]],
        levels: Iterable[Level],
    ) -> None:
        self.plates = plates
        self.plate_of = plate_of
        self.inputs = inputs
        # Each plate, followed by all those that enclose it.
        self._lineage = {
            plate: structure.lineage(plates, plate) for plate in (None, *plate_of.values())
        }
        self._enclosing = {
            (plate, outer): structure.enclosing(plates, plate, outer)
            for plate, lineage in self._lineage.items()
            for outer in lineage
        }
        self.levels = sorted(levels, key=lambda level: len(self._lineage[level.plate]))
        self.smooth = [level for level in self.levels if level.smooth]
        self.within = {level: self._terms_within(level) for level in self.levels}
        self.above = {level: self._levels_above(level) for level in self.levels}
        self.crossing = self._crossings()
        self.below = {level: self._levels_carried_by(level) for level in self.levels}

    def groups(self, plate: str | None) -> int:
        """Count the groups of a plate."""
        return len(self._enclosing[plate, plate])

    def enclosing(self, plate: str | None, outer: str | None) -> Array:
        """Return, for each group of ``plate``, the group of ``outer`` that it lies in."""
        return self._enclosing[plate, outer]

    def lies_in(self, plate: str | None, outer: str | None) -> bool:
        """Whether ``plate`` is ``outer``, or is enclosed by it."""
        return (plate, outer) in self._enclosing

    def gathered(self, array: Array, plate: str | None, outer: str | None) -> Array:
        """Sum an array (chains, groups of ``plate``) within each group of ``outer``."""
        if plate == outer:
            return array
        if outer is None:
            return array.sum(axis=1, keepdims=True)
        chains = len(array)
        groups = self.groups(outer)
        cell = self._enclosing[plate, outer] + groups * np.arange(chains)[:, None]
        return np.bincount(cell.ravel(), array.ravel(), chains * groups).reshape(chains, groups)

    @property
    def is_crossed(self) -> bool:
        """Whether any two levels cross."""
        return any(self.crossing.values())

    def uncrossed(self, levels: Iterable[Level]) -> list[Level]:
        """Choose levels that can be carried together, and return them from the top down.

        Of two that cross, the one that comes first in ``levels`` is kept.
        """
        kept: list[Level] = []
        for level in levels:
            if self.crossing[level].keys().isdisjoint(kept):
                kept.append(level)
        return [level for level in self.smooth if level in kept]

    def outdated(self, moved: Collection[Level]) -> list[Level]:
        """List the other levels whose conditionals are out of date once these have moved."""
        return [
            level
            for level in self.smooth
            if level not in moved
            and not {*self.above[level], *self.crossing[level]}.isdisjoint(moved)
        ]

    def _terms_within(self, level: Level) -> list[str]:
        return [name for name in self.inputs if self.lies_in(self.plate_of[name], level.plate)]

    def _levels_above(self, level: Level) -> list[Level]:
        if level.is_regression:
            return [upper for upper in self.smooth if upper != level]
        outer_plates = self._lineage[level.plate][1:]
        return [upper for upper in self.smooth if upper.plate in outer_plates]

    def _levels_carried_by(self, level: Level) -> list[Level]:
        return self.uncrossed(lower for lower in self.smooth if level in self.above[lower])

    def _crossings(self) -> dict[Level, dict[Level, str | None]]:
        crossing: dict[Level, dict[Level, str | None]] = {level: {} for level in self.levels}
        for one, other in permutations(self.smooth, 2):
            if self.lies_in(one.plate, other.plate) or self.lies_in(other.plate, one.plate):
                continue
            for name, inputs in self.inputs.items():
                if inputs & {*one.names} and inputs & {*other.names}:
                    crossing[one][other] = self.plate_of[name]
        return crossing
