"""The density to sample: variables and factors on plates, each with a term for every group.

    log π(z) = Σ log prior of each variable + power × Σ log of each factor

Each variable has unconstrained coordinates z. If it is *centred*, its value is a function of z
alone, and its density depends on its parents. Otherwise z is noise with a fixed density, and it is
the value that depends on the parents.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from copy import copy
from typing import NamedTuple, Protocol

import numpy as np

from abcg.graph.node import Plate
from abcg.graph.values import Array, Values
from abcg.mcmc.hierarchy import Hierarchy
from abcg.mcmc.regression.coefficients import Coefficients
from abcg.mcmc.state import Conditional, Level, State

SEED_COST = 1000  # drawing one value from its seed takes as long as so many normal densities


class Parametrisation(Protocol):
    """A variable's prior, in coordinates z that are (chains, groups, width).

    In each method, ``values`` holds the variable's parents.
    """

    centred: bool  # whether the value is a function of z alone
    smooth: bool  # False if z is only the seed of a generator
    width: int  # the number of coordinates in each group

    def draw(self, rng: np.random.Generator, rows: int, values: Values) -> Array:
        """Draw coordinates from the prior, for so many chains."""

    def value(self, z: Array, values: Values) -> Array:
        """Return the variable's value at these coordinates: (chains, groups, *shape)."""

    def log_density(self, z: Array, values: Values) -> Array:
        """Return the prior's log density of these coordinates: (chains, groups)."""


class Variable(NamedTuple):
    """An unknown that the chains move, with its prior."""

    prior: Parametrisation
    plate: str | None = None
    parents: Collection[str] = ()


class Factor(NamedTuple):
    """A term of the density that has no coordinates of its own, such as a likelihood."""

    log_density: Callable[[Values], Array]  # returns (chains, groups)
    plate: str | None = None
    parents: Collection[str] = ()
    cost: float = 1.0  # about the time for one chain, in values of a normal density


class Polytope(NamedTuple):
    """The region where ``normals @ z < bounds``, for the coordinates z of the highest level.

    With no faces it is the whole space.
    """

    normals: tuple[Array, ...] = ()
    bounds: tuple[float, ...] = ()

    def cut(self, normal: Array, bound: float) -> "Polytope":
        """Return the part of the region in which ``normal @ z < bound``."""
        return Polytope((*self.normals, normal), (*self.bounds, bound))

    def contains(self, z: Array) -> Array:
        """Whether each of the points (..., width) lies inside."""
        return (z @ np.transpose(self.normals) < self.bounds).all(axis=-1)


class Target(Hierarchy):
    """A log density over variables on plates, and the operations on states that moves are made of.

    Args:
        variables: the unknowns, parents first.
        factors: the other terms.
        plates: the plates that they lie on.
        constants: known values, which every function is given too.
        held: values that the state carries but another sampler moves, each with its plate.
        shard: whether this is a part of a model's groups. The shared variables then have
            coordinates as usual, but are moved from outside.
        coefficients: those of a regression, which then form a level; see ``regression/``.

    Attributes:
        terms: the variables and then the factors.
        free: the levels that are moved here.
        size: the number of coordinates of one chain.
        cost: about the time to evaluate all the terms of one chain, in values of a normal density.
        region: where the density is not set to zero; see ``confined``.
        power: what the factors are raised to; see ``tempered``.
    """

    def __init__(
        self,
        variables: Mapping[str, Variable],
        factors: Mapping[str, Factor],
        plates: Mapping[str, Plate] | None = None,
        constants: Values | None = None,
        held: Mapping[str, str | None] | None = None,
        shard: bool = False,
        coefficients: Coefficients | None = None,
    ) -> None:
        self.variables = variables
        self.factors = factors
        self.constants = constants or {}
        self.held = held or {}
        self.coefficients = coefficients
        self.terms: dict[str, Variable | Factor] = {**variables, **factors}
        self.region = Polytope()
        self.power = 1.0

        self._value_inputs, term_inputs = _dependencies(self.terms)
        plate_of = {**self.held, **{name: term.plate for name, term in self.terms.items()}}
        levels = _levels(variables, coefficients.names if coefficients else ())
        super().__init__(plates or {}, plate_of, term_inputs, levels)

        self.free = [level for level in self.levels if level.plate or not shard]
        self.size = sum(self.groups(each.plate) * each.prior.width for each in variables.values())
        seeds = sum(self.groups(level.plate) for level in self.levels if not level.smooth)
        self.cost = self.size + sum(factor.cost for factor in factors.values()) + SEED_COST * seeds
        if self.regression:  # a gradient or a curvature of their prior steps along every axis
            self.cost += sum(self.widths(self.regression)) ** 2

    @property
    def regression(self) -> Level | None:
        """The level of the coefficients, if there are any."""
        return self.levels[-1] if self.coefficients else None

    def with_coefficients(self, coefficients: Coefficients | None) -> "Target":
        """Return the density, unconfined, with a level for these coefficients or with none."""
        parts = self.variables, self.factors, self.plates, self.constants, self.held
        return Target(*parts, coefficients=coefficients).tempered(self.power)

    def confined(self, region: Polytope) -> "Target":
        """Return the same density, but zero outside the region."""
        confined = copy(self)
        confined.region = region
        return confined

    def tempered(self, power: float) -> "Target":
        """Return the same density, but with its factors raised to a power."""
        tempered = copy(self)
        tempered.power = self.power * power
        return tempered

    def sources(self, names: Iterable[str]) -> set[str]:
        """Return the variables whose coordinates these values depend on."""
        return _union(self._value_inputs, names)

    def unseen(self, level: Level) -> tuple[str, ...]:
        """List the level's variables that no factor depends on, such as a population's mean."""
        seen = _union(self.inputs, self.factors)
        return tuple(name for name in level.names if name not in seen)

    def columns(self, level: Level, names: Collection[str]) -> Array:
        """Mark which of the level's coordinates belong to these variables: (width,)."""
        return np.repeat([name in names for name in level.names], self.widths(level))

    def widths(self, level: Level) -> list[int]:
        """Count the coordinates that each of a level's variables has in one group of the level."""
        variables = [self.variables[name] for name in level.names]
        groups = self.groups(level.plate)
        return [each.prior.width * self.groups(each.plate) // groups for each in variables]

    def from_prior(self, rng: np.random.Generator, chains: int) -> State:
        """Draw the positions of so many chains from the prior."""
        coordinates = {}
        values = dict(self.constants)
        for name, variable in self.variables.items():
            coordinates[name] = variable.prior.draw(rng, chains, values)
            values[name] = variable.prior.value(coordinates[name], values)
        return State(coordinates, {name: values[name] for name in coordinates})

    def redrawn(self, rng: np.random.Generator, state: State) -> State:
        """Draw the free levels afresh from their prior, given the rest of the state."""
        coordinates = dict(state.coordinates)
        values = self.constants | state.values
        free_names = {name for level in self.free for name in level.names}
        for name, variable in self.variables.items():
            if name in free_names:
                coordinates[name] = variable.prior.draw(rng, len(values[name]), values)
                values[name] = variable.prior.value(coordinates[name], values)
        return State(coordinates, {name: values[name] for name in state.values})

    def moved(self, state: State, names: Sequence[str], z: Array) -> State:
        """Put these variables at ``z``, which has their coordinates side by side.

        The values that depend on them are computed again, and the terms that do are dropped. The
        conditionals are left for the caller to refresh.
        """
        coordinates = dict(state.coordinates)
        start = 0
        for name in names:
            variable = self.variables[name]
            groups = self.groups(variable.plate)
            stop = start + variable.prior.width * groups // z.shape[1]  # one group may hold all
            coordinates[name] = z[..., start:stop].reshape(len(z), groups, variable.prior.width)
            start = stop
        values = self.constants | state.values
        for name, variable in self.variables.items():
            if not self._value_inputs[name].isdisjoint(names):
                values[name] = variable.prior.value(coordinates[name], values)
        terms = {
            name: term for name, term in state.terms.items() if self.inputs[name].isdisjoint(names)
        }
        values = {name: values[name] for name in state.values}
        return State(coordinates, values, terms, state.conditionals)

    def evaluated(self, state: State, names: Iterable[str] | None = None) -> State:
        """Add these terms to the state's cache, or all of them. NaN and +∞ are taken as −∞."""
        terms = dict(state.terms)
        values = self.constants | state.values
        for name in self.terms if names is None else names:
            if name in terms:
                continue
            term = self.terms[name]
            if isinstance(term, Variable):
                log_density = term.prior.log_density(state.coordinates[name], values)
            else:
                log_density = self.power * term.log_density(values)
            terms[name] = np.where(log_density < np.inf, log_density, -np.inf)
        return State(state.coordinates, state.values, terms, state.conditionals)

    def log_density(self, state: State, names: Collection[str], plate: str | None) -> Array:
        """Sum the named terms within each group of ``plate``: (chains, groups)."""
        terms = state.terms
        if not all(name in terms for name in names):
            terms = self.evaluated(state, names).terms
        total = np.zeros((len(state), self.groups(plate)))
        for name in names:
            total += self.gathered(terms[name], self.plate_of[name], plate)
        # Only a move of the highest level can leave the region.
        if self.region.bounds and plate in (None, self.smooth[0].plate):
            total[~self.region.contains(state.z(self.smooth[0]))] = -np.inf
        return total

    def merged(
        self, old: State, new: State, plate: str | None, accepted: Array, source: Array | None
    ) -> State:
        """Take ``new`` in the accepted groups of ``plate`` and all inside them, and else ``old``.

        ``accepted`` is (chains, groups). If ``new`` holds several tries for each chain, ``source``
        has that shape too, and says which chain of ``new`` each group takes.
        """
        if not accepted.any():
            return old

        def merged_array(its_plate: str | None, before: Array, after: Array) -> Array:
            if after is before or not self.lies_in(its_plate, plate):
                return before
            needs_index = plate not in (its_plate, None)
            enclosing = self.enclosing(its_plate, plate) if needs_index else slice(None)
            if source is not None and plate is None:
                after = after[source[:, 0]]
            elif source is not None:
                after = after[source[:, enclosing], np.arange(after.shape[1])]
            trailing_axes = (None,) * (after.ndim - 2)
            return np.where(accepted[:, enclosing][(..., *trailing_axes)], after, before)

        def merged_arrays(before: Values, after: Values) -> Values:
            return {
                name: merged_array(self.plate_of[name], array, after[name])
                for name, array in before.items()
            }

        conditionals = {}
        for level, conditional in old.conditionals.items():
            pairs = zip(conditional, new.conditionals[level], strict=True)
            conditionals[level] = Conditional(*(merged_array(level.plate, *pair) for pair in pairs))
        return State(
            merged_arrays(old.coordinates, new.coordinates),
            merged_arrays(old.values, new.values),
            merged_arrays(old.terms, new.terms),
            conditionals,
        )


def _levels(variables: Mapping[str, Variable], coefficients: tuple[str, ...]) -> list[Level]:
    """Sort the variables into levels: for each plate, one of smooth variables and one of seeds.

    Any ``coefficients`` come last, in a level of their own.
    """
    members: dict[tuple[str | None, bool], list[str]] = {}
    for name, variable in variables.items():
        if name not in coefficients:
            members.setdefault((variable.plate, variable.prior.smooth), []).append(name)
    levels = [Level(plate, tuple(names), smooth) for (plate, smooth), names in members.items()]
    return [*levels, Level(None, coefficients, is_regression=True)] if coefficients else levels


def _dependencies(
    terms: Mapping[str, Variable | Factor],
) -> tuple[dict[str, set[str]], dict[str, set[str]]]:
    """Find the variables whose coordinates each value depends on, and those that each term does."""
    value_inputs: dict[str, set[str]] = {}
    term_inputs: dict[str, set[str]] = {}
    for name, term in terms.items():
        with_parents = {name} | _union(value_inputs, term.parents)
        if isinstance(term, Variable) and not term.prior.centred:
            value_inputs[name] = with_parents
            term_inputs[name] = {name}
        else:
            value_inputs[name] = {name}
            term_inputs[name] = with_parents
    return value_inputs, term_inputs


def _union(inputs: Mapping[str, set[str]], names: Iterable[str]) -> set[str]:
    """Join the inputs of these names. A constant or a held value has none."""
    return set[str]().union(*(inputs.get(name, ()) for name in names))
