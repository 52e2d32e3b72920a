"""The distribution of a draw that has passed through some maps.

Through a monotone map g, the density of y = g(x) is p(x) / |g′(x)|. Through a limit, a rounding or
a threshold, y has the probability of the interval of draws that give it. Where several points or
intervals give y, as after ``abs`` or in a mixture, their terms are added.
"""

from collections.abc import Iterable
from functools import reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from abcg.graph.cases import Size
from abcg.graph.values import Array
from abcg.tracing.distributions.base import Anything, Distribution, Support
from abcg.tracing.distributions.continuous import Normal
from abcg.tracing.maps.base import GAP, Event, Map, Maps, forward
from abcg.tracing.maps.coarse import Below, Coarse, Floor, Truncate
from abcg.tracing.maps.invertible import LocationScale, Rescale

OFF_LATTICE = 1e-6  # a count that the inverse maps leave this far from whole cannot have been drawn


class Way(NamedTuple):
    """One way in which a draw may give a value: a point or an interval of its preimage."""

    log_density: Array
    is_mass: Array  # where that is the logarithm of a probability


class Pushforward(NamedTuple):
    """A draw from the ``base`` distribution, to which the ``maps`` are applied in turn."""

    base: Distribution
    maps: Maps = ()

    def then(self, *maps: Map) -> "Pushforward":
        """The distribution after some further maps."""
        return Pushforward(self.base, self.maps + maps)

    # Its parts

    @property
    def structure(self) -> tuple[Any, ...]:
        """A key that is equal for two distributions that differ only in their numbers."""
        return tuple((type(part), part.option) for part in (self.base, *self.maps))

    @property
    def numbers(self) -> list[Any]:
        """The numbers of the base, and then those of each map."""
        return [number for part in (self.base, *self.maps) for number in part.numbers]

    def with_numbers(self, numbers: Iterable[Any]) -> "Pushforward":
        """A copy with other numbers. It takes from an iterator only as many as it needs."""
        rest = iter(numbers)
        base = self.base.with_numbers(*islice(rest, len(self.base.numbers)))
        maps = (map_.with_numbers(*islice(rest, len(map_.numbers))) for map_ in self.maps)
        return Pushforward(base, tuple(maps))

    def template(self) -> "Pushforward":
        """A copy that holds None for each number, for ``with_numbers`` to fill."""
        return self.with_numbers([None] * len(self.numbers))

    @property
    def supports(self) -> list[Support]:
        """The support of each of its numbers. Those that say where a mass lies are fixed."""
        supports = list(self.base.supports)
        has_masses = not self.base.continuous
        for map_ in self.maps:
            moves_masses = has_masses and not isinstance(map_, Below)
            supports += ["fixed" if moves_masses else support for support in map_.supports]
            has_masses = has_masses or _makes_masses(map_)
        return supports

    @property
    def checksum_of_masses(self) -> Any:
        """For each element, a number that changes if the maps put its masses elsewhere."""
        if self.continuous or not self.elementwise:
            return 0.0
        of_maps = list(zip(self.numbers, self.supports, strict=True))[len(self.base.numbers) :]
        # The arctangent keeps an infinite limit from hiding the other numbers.
        total = sum(np.arctan(1.0 * number) for number, support in of_maps if support == "fixed")
        components = self.base.components if isinstance(self.base, Mixture) else ()
        return total + sum(component.checksum_of_masses for component in components)

    # Its kind

    @property
    def elementwise(self) -> bool:
        """Whether its elements are independent."""
        return self.base.elementwise and all(map_.elementwise for map_ in self.maps)

    @property
    def is_mixture(self) -> bool:
        """Whether it starts as a choice between two draws."""
        return type(self.base) is Mixture

    @property
    def discrete(self) -> bool:
        """Whether all its values lie on a lattice."""
        rounds = (isinstance(map_, Floor | Truncate | Below) for map_ in self.maps)
        return self.base.discrete or any(rounds)

    @property
    def is_mapped_count(self) -> bool:
        """Whether it is a count whose maps hold only whole numbers, as when another is added."""
        of_maps = self.numbers[len(self.base.numbers) :]
        return self.base.discrete and not any(np.any(number % 1 > 0) for number in of_maps)

    @property
    def continuous(self) -> bool:
        """Whether no value has a probability. A censored draw is neither this nor discrete."""
        return self.base.continuous and not any(map(_makes_masses, self.maps))

    # Its values

    def forward(self, x: Array) -> Array:
        """What the maps make of a draw from the base."""
        return forward(self.maps, x)

    def inverse(self, y: Array) -> Array:
        """The draw from the base that gives ``y``. Where several do, it is one of them or NaN."""
        y = np.asarray(y, float)
        for map_ in reversed(self.maps):
            y = map_.inverse(y)
        return np.rint(y) if self.base.discrete else y

    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        """Real draws, in an array of this shape."""
        return self.forward(self.base.sample(rng, shape))

    def could_give(self, y: Array) -> Any:
        """Where ``y`` lies on its lattice and within its limits, whatever the base's numbers."""
        if self.continuous or self.is_mixture:
            return True
        first_mass = 0 if self.base.discrete else [*map(_makes_masses, self.maps)].index(True)
        of_anything = Pushforward(Anything(self.base.discrete), self.maps[first_mass:])
        has_threshold = any(isinstance(map_, Below) for map_ in self.maps)
        return np.isfinite(of_anything.log_density(y)) | has_threshold

    def ends(self, y: Array) -> tuple[Any, Any]:
        """The ends of the range of its values, first the nearer to ``y``; NaN if unknown."""
        if not self.elementwise or not self.base.has_quantile:
            return np.nan, np.nan
        of_base = (self.base.from_normal(np.full(y.shape, z)) for z in (-np.inf, np.inf))
        first, second = (1.0 * self.forward(end) for end in of_base)
        first_is_nearer = np.abs(y - first) < np.abs(y - second)
        return np.where(first_is_nearer, first, second), np.where(first_is_nearer, second, first)

    def has_mass(self, y: Array) -> Any:
        """Where ``y`` has a probability, and not a density."""
        if self.discrete:
            return True
        if self.continuous:
            return self._is_certain(y)
        return _any_is_mass(self.ways([Event.at(y)]))

    def is_degenerate_at(self, y: Array) -> Any:
        """Where ``y`` lies in the subspace to which a singular covariance confines its values."""
        return not self.base.elementwise and self.base.is_degenerate_at(self.inverse(y))

    # Its density

    def log_density(self, y: Array) -> Array:
        """The log density or log probability of each element; −∞ if impossible or invalid."""
        return self.checked(self.unchecked_log_density(y), y)

    def unchecked_log_density(self, y: Array) -> Array:
        """The ``log_density`` wherever it is finite, for a caller that tests that itself."""
        is_coarse = self.maps and any(isinstance(map_, Coarse) for map_ in self.maps)
        return self._by_preimage(y) if is_coarse or self.is_mixture else self._by_inverse(y)

    def checked(self, terms: Array, y: Array) -> Array:
        """The unchecked terms of ``y``, with 0 if certain or else −∞ where they are not finite."""
        finite = np.isfinite(terms)
        if np.count_nonzero(finite) == finite.size:  # quicker than `all` on a small array
            return terms
        return np.where(finite, terms, np.where(self._is_certain(y), 0, -np.inf))

    def ways(self, events: list[Event]) -> list[Way]:
        """Carry these events back through the maps, and weigh each interval that results."""
        for depth in reversed(range(len(self.maps))):
            gap = 0.0 if Pushforward(self.base, self.maps[:depth]).continuous else GAP
            events = [part for event in events for part in self.maps[depth].preimage(event, gap)]
        if isinstance(self.base, Mixture):
            return self.base.ways(events)
        return [self._weighed(event) for event in events]

    def _by_inverse(self, y: Array) -> Array:
        """The log density by a change of variables, which serves if every map is invertible."""
        log_slope: Any = 0.0
        x = y
        for map_ in reversed(self.maps):
            x = map_.inverse(x)
            log_slope = log_slope + map_.log_slope(x)
        if self.base.discrete:
            whole = np.rint(x)
            return np.where(np.abs(x - whole) < OFF_LATTICE, self.base.log_density(whole), -np.inf)
        return self.base.log_density(x) - log_slope if self.maps else self.base.log_density(x)

    def _by_preimage(self, y: Array) -> Array:
        """The log density as a sum over all the ways to ``y``."""
        ways = self.ways([Event.at(y)])
        if len(ways) == 1:
            return ways[0].log_density
        # A value that has a probability has no density, though a single point may lead to it too.
        has_mass = _any_is_mass(ways)
        terms = (np.where(way.is_mass == has_mass, way.log_density, -np.inf) for way in ways)
        return reduce(np.logaddexp, (np.fmax(term, -np.inf) for term in terms))

    def _weighed(self, event: Event) -> Way:
        """The probability of an interval of the base, or the density of a point."""
        if self.base.discrete:
            first, last = event.whole_numbers()
            log_mass = np.where(first <= last, self.base.log_mass(first - 1, last), -np.inf)
            return Way(log_mass, log_mass > -np.inf)
        low, high, atom, log_jacobian = event
        of_point = np.nan if atom.all() else self.base.log_density(low) + log_jacobian
        of_atom = self.base.log_mass(low, high) if atom.any() else np.nan
        possible = low <= high
        return Way(np.where(possible, np.where(atom, of_atom, of_point), -np.inf), atom & possible)

    def _is_certain(self, y: Array) -> Any:
        """Where a scale of zero makes ``y`` the only value, as proportional noise does at 0."""
        if not self.elementwise:
            return False
        scales = [m.numbers[-1] for m in self.maps if isinstance(m, Rescale | LocationScale)]
        any_draw = 0.5
        if isinstance(self.base, Normal):
            any_draw, sd = self.base.numbers
            scales.append(sd)
        vanishes = reduce(np.logical_or, (np.equal(scale, 0) for scale in scales), np.False_)
        return vanishes.any() and vanishes & (self.forward(any_draw + np.zeros_like(y)) == y)


class Mixture(Distribution):
    """One of two draws. Its numbers are the chance of the first, and then those of each.

    If the choice is ``known``, as when a covariate makes it, that chance is zero or one.
    """

    has_quantile = False

    def __init__(self, chance: Any, first: Pushforward, second: Pushforward, known: bool) -> None:
        option = first.structure, second.structure, known
        super().__init__(chance, *first.numbers, *second.numbers, option=option)
        self.supports = ("unit", *first.supports, *second.supports)
        self.known = known
        self.templates = first.template(), second.template()

    @property
    @override
    def continuous(self) -> bool:
        return all(template.continuous for template in self.templates)

    @property
    def components(self) -> list[Pushforward]:
        """The distributions of the two draws."""
        numbers = iter(self.numbers[1:])
        return [template.with_numbers(numbers) for template in self.templates]

    @override
    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        first, second = (component.sample(rng, shape) for component in self.components)
        return np.where(rng.random(shape) < self.numbers[0], first, second)

    def ways(self, events: list[Event]) -> list[Way]:
        """The ways of both components to these events, each weighted by its chance."""
        chances = self.numbers[0], 1 - self.numbers[0]
        ways = []
        for chance, component in zip(chances, self.components, strict=True):
            # A chance that a parameter happens to make zero must not turn a mass into a density.
            may_be_chosen = (chance > 0) | (not self.known)
            for way in component.ways(events):
                ways.append(Way(np.log(chance) + way.log_density, way.is_mass & may_be_chosen))
        return ways


def _any_is_mass(ways: list[Way]) -> Array:
    return reduce(np.logical_or, (way.is_mass for way in ways))


def _makes_masses(map_: Map) -> bool:
    return isinstance(map_, Coarse) and map_.makes_masses
