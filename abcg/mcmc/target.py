"""The density to sample: variables and factors on plates, with a term for each group.

Each variable has free coordinates z. If it is *centred*, its value is a function of z alone and its
density depends on its parents. Otherwise z is noise, and its value depends on its parents.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from copy import copy
from itertools import permutations
from typing import NamedTuple, Protocol

import numpy as np

from abcg.graph import structure
from abcg.graph.node import Array, Plate, Values
from abcg.mcmc.state import Conditional, Level, State

SEED_COST = 1000  # terms that take as long as a value that must be drawn from its seed


class Parametrisation(Protocol):
    """Coordinates z are (chains, groups, width), and ``values`` hold the parents."""

    centred: bool
    smooth: bool
    width: int

    def draw(self, rng: np.random.Generator, rows: int, values: Values) -> Array: ...

    def value(self, z: Array, values: Values) -> Array: ...

    def log_density(self, z: Array, values: Values) -> Array: ...


class Variable(NamedTuple):
    prior: Parametrisation
    plate: str | None = None
    parents: Collection[str] = ()


class Factor(NamedTuple):
    """A log density (chains, groups) of some values. ``cost`` is about its number of terms."""

    log_density: Callable[[Values], Array]
    plate: str | None = None
    parents: Collection[str] = ()
    cost: float = 1.0


class Polytope(NamedTuple):
    """Where ``normals @ z < bounds``, for the coordinates z of the highest level."""

    normals: tuple[Array, ...] = ()
    bounds: tuple[float, ...] = ()

    def cut(self, normal: Array, bound: float) -> "Polytope":
        return Polytope((*self.normals, normal), (*self.bounds, bound))

    def holds(self, z: Array) -> Array:
        return (z @ np.transpose(self.normals) < self.bounds).all(axis=-1)


class Target:
    """``variables`` come parents first, and every function is also given the ``constants``.

    The values that are ``held``, each with its plate, are moved by another sampler. If it is a
    ``shard`` of a model's groups, so are the shared variables, which here have coordinates too.
    """

    def __init__(
        self,
        variables: Mapping[str, Variable],
        factors: Mapping[str, Factor],
        plates: Mapping[str, Plate] | None = None,
        constants: Values | None = None,
        held: Mapping[str, str | None] | None = None,
        shard: bool = False,
    ) -> None:
        self.variables, self.factors, self.plates = variables, factors, plates or {}
        self.constants, self.held = constants or {}, held or {}
        self.region, self.power = Polytope(), 1.0
        self.terms: dict[str, Variable | Factor] = {**variables, **factors}
        self.plate_of = {**self.held, **{name: own.plate for name, own in self.terms.items()}}
        lineage = {p: structure.lineage(self.plates, p) for p in (None, *self.plate_of.values())}
        self._owner = {
            (plate, outer): structure.enclosing(self.plates, plate, outer)
            for plate in lineage
            for outer in lineage[plate]
        }
        members: dict[tuple[str | None, bool], list[str]] = {}
        for name, own in variables.items():
            members.setdefault((own.plate, own.prior.smooth), []).append(name)
        levels = [Level(plate, tuple(names), smooth) for (plate, smooth), names in members.items()]
        self.levels = sorted(levels, key=lambda level: len(lineage[level.plate]))
        self.smooth = [level for level in self.levels if level.smooth]
        self.above = {
            level: [up for up in self.smooth if up.plate in lineage[level.plate][1:]]
            for level in levels
        }
        self.free = [level for level in self.levels if level.plate or not shard]
        self.within = {
            level: [name for name, own in self.terms.items() if level.plate in lineage[own.plate]]
            for level in levels
        }
        self.size = sum(self.groups(own.plate) * own.prior.width for own in variables.values())
        self.cost = self.size + sum(factor.cost for factor in factors.values())
        self.cost += SEED_COST * sum(self.groups(n.plate) for n in levels if not n.smooth)
        # The variables whose coordinates each value, and then each term, depends on.
        self._sources: dict[str, set[str]] = {}
        self.inputs: dict[str, set[str]] = {}
        for name, term in self.terms.items():
            inherited = self.sources(term.parents)
            noise = isinstance(term, Variable) and not term.prior.centred
            self._sources[name] = {name} | inherited if noise else {name}
            self.inputs[name] = {name} if noise else {name} | inherited
        # For each level, those that it crosses, with the plate of a term in which the two meet.
        self.crossing: dict[Level, dict[Level, str | None]] = {level: {} for level in levels}
        for one, other in permutations(self.smooth, 2):
            nested = one.plate in lineage[other.plate] or other.plate in lineage[one.plate]
            for name, inputs in self.inputs.items() if not nested else ():
                if inputs & {*one.names} and inputs & {*other.names}:
                    self.crossing[one][other] = self.plate_of[name]
        # The levels that a move carries along.
        self.below = {
            level: self.uncrossed([down for down in self.smooth if level in self.above[down]])
            for level in levels
        }

    def sources(self, names: Iterable[str]) -> set[str]:
        """The variables whose coordinates these values depend on."""
        return set[str]().union(*(self._sources.get(name, ()) for name in names))

    def uncrossed(self, levels: Iterable[Level]) -> list[Level]:
        """From the top down, those of the levels that cross none which comes before them."""
        kept: list[Level] = []
        for level in levels:
            kept += [level] * self.crossing[level].keys().isdisjoint(kept)
        return [level for level in self.smooth if level in kept]

    def outdated(self, moved: Collection[Level]) -> list[Level]:
        """The other levels whose conditionals change with these."""
        return [
            own
            for own in self.smooth
            if own not in moved and not {*self.above[own], *self.crossing[own]}.isdisjoint(moved)
        ]

    def confined(self, region: Polytope) -> "Target":
        """The same density, but zero outside the region."""
        part = copy(self)
        part.region = region
        return part

    def tempered(self, power: float) -> "Target":
        """The same density, but with its factors raised to a power."""
        other = copy(self)
        other.power = self.power * power
        return other

    def groups(self, plate: str | None) -> int:
        return len(self._owner[plate, plate])

    def owner(self, plate: str | None, outer: str | None) -> Array:
        """For each group of ``plate``, the group of ``outer`` that it lies in."""
        return self._owner[plate, outer]

    def unseen(self, level: Level) -> tuple[str, ...]:
        """The level's variables that no factor depends on, such as the mean of its groups."""
        seen = set[str]().union(*(self.inputs[name] for name in self.factors))
        return tuple(name for name in level.names if name not in seen)

    def columns(self, level: Level, names: Collection[str]) -> Array:
        """Which of the level's coordinates belong to these variables."""
        widths = [self.variables[name].prior.width for name in level.names]
        return np.repeat([name in names for name in level.names], widths)

    def from_prior(self, rng: np.random.Generator, chains: int) -> State:
        coordinates, values = {}, dict(self.constants)
        for name, own in self.variables.items():
            coordinates[name] = own.prior.draw(rng, chains, values)
            values[name] = own.prior.value(coordinates[name], values)
        return State(coordinates, {name: values[name] for name in coordinates})

    def redrawn(self, rng: np.random.Generator, state: State) -> State:
        """With the free levels from their prior, given the rest."""
        coordinates, values = dict(state.coordinates), self.constants | state.values
        free = [name for name in self.variables if any(name in own.names for own in self.free)]
        for name in free:
            coordinates[name] = self.variables[name].prior.draw(rng, len(values[name]), values)
            values[name] = self.variables[name].prior.value(coordinates[name], values)
        return State(coordinates, {name: values[name] for name in state.values})

    def moved(self, state: State, names: Sequence[str], z: Array) -> State:
        """The state with these variables at ``z``, and without the terms that this outdates."""
        coordinates, values, start = dict(state.coordinates), self.constants | state.values, 0
        for name in names:
            coordinates[name] = z[..., start : (start := start + self.variables[name].prior.width)]
        for name, own in self.variables.items():
            if not self._sources[name].isdisjoint(names):
                values[name] = own.prior.value(coordinates[name], values)
        terms = {n: term for n, term in state.terms.items() if self.inputs[n].isdisjoint(names)}
        return State(coordinates, {n: values[n] for n in state.values}, terms, state.conditionals)

    def evaluated(self, state: State, names: Iterable[str] | None = None) -> State:
        """The state with these terms, or with all. What is not a number is impossible."""
        terms, values = dict(state.terms), self.constants | state.values
        for name in self.terms if names is None else names:
            if name not in terms:
                own = self.terms[name]
                if isinstance(own, Variable):
                    term = own.prior.log_density(state.coordinates[name], values)
                else:
                    term = self.power * own.log_density(values)
                terms[name] = np.where(term < np.inf, term, -np.inf)
        return State(state.coordinates, state.values, terms, state.conditionals)

    def log_density(self, state: State, names: Collection[str], plate: str | None) -> Array:
        """The sum of some terms in each group of ``plate``."""
        terms = state.terms
        if not all(name in terms for name in names):
            terms = self.evaluated(state, names).terms
        total = np.zeros((len(state), self.groups(plate)))
        for name in names:
            total += self.gathered(terms[name], self.plate_of[name], plate)
        if self.region.bounds and plate in (None, self.smooth[0].plate):
            total[~self.region.holds(state.z(self.smooth[0]))] = -np.inf
        return total

    def gathered(self, array: Array, plate: str | None, outer: str | None) -> Array:
        """Sum (chains, groups of ``plate``) within each group of ``outer``."""
        if plate == outer:
            return array
        if outer is None:
            return array.sum(axis=1, keepdims=True)
        chains, count = len(array), self.groups(outer)
        index = self._owner[plate, outer] + count * np.arange(chains)[:, None]
        return np.bincount(index.ravel(), array.ravel(), chains * count).reshape(chains, count)

    def merged(
        self, old: State, new: State, plate: str | None, accepted: Array, source: Array | None
    ) -> State:
        """``old``, except in the chains and groups of ``plate`` that are ``accepted``.

        Those come from the same chain of ``new``, or else from its chain at ``source``.
        """
        if not accepted.any():
            return old

        def pick(own: str | None, before: Array, after: Array) -> Array:
            if after is before or (own, plate) not in self._owner:
                return before
            owner = slice(None) if plate in (own, None) else self._owner[own, plate]
            if source is not None and plate is None:
                after = after[source[:, 0]]
            elif source is not None:
                after = after[source[:, owner], np.arange(after.shape[1])]
            return np.where(accepted[:, owner][(..., *[None] * (after.ndim - 2))], after, before)

        def each(before: Values, after: Values) -> Values:
            return {name: pick(self.plate_of[name], v, after[name]) for name, v in before.items()}

        conditionals = {
            level: Conditional(
                *map(pick, [level.plate] * len(conditional), conditional, new.conditionals[level])
            )
            for level, conditional in old.conditionals.items()
        }
        coordinates, values = each(old.coordinates, new.coordinates), each(old.values, new.values)
        return State(coordinates, values, each(old.terms, new.terms), conditionals)
