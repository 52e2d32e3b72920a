"""The distribution of a draw that has passed through some maps.

Through a monotone map g, the density of y = g(x) is p(x) / |g′(x)|. Through a limit, a rounding or
a threshold, y has the probability of the interval of draws that give it.
"""

from collections.abc import Iterable
from functools import reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.node import Array
from abcg.tracing.distributions import Anything, Distribution, Normal, Size, Support
from abcg.tracing.maps import (
    Below,
    Coarse,
    Event,
    Floor,
    Fold,
    LocationScale,
    Map,
    Rescale,
    Truncate,
    Wrap,
    forward,
    whole_numbers,
)

GAP = 1e-7  # sets an open end apart from a mass that lies on it; well above maps.ROUNDING


class Way(NamedTuple):
    """One way to a value. Where it is a ``mass``, its log density is a log probability."""

    log_density: Array
    mass: Array


class Pushforward(NamedTuple):
    base: Distribution
    maps: tuple[Map, ...] = ()

    def then(self, *maps: Map) -> "Pushforward":
        return Pushforward(self.base, self.maps + maps)

    @property
    def form(self) -> tuple[Any, ...]:
        """All but its numbers."""
        return tuple((type(part), part.option) for part in (self.base, *self.maps))

    @property
    def numbers(self) -> list[Any]:
        return [number for part in (self.base, *self.maps) for number in part.numbers]

    def with_numbers(self, numbers: Iterable[Any]) -> "Pushforward":
        rest = iter(numbers)
        base = self.base.with_numbers(*islice(rest, len(self.base.numbers)))
        maps = (map_.with_numbers(*islice(rest, len(map_.numbers))) for map_ in self.maps)
        return Pushforward(base, tuple(maps))

    def without_numbers(self) -> "Pushforward":
        return self.with_numbers([None] * len(self.numbers))

    @property
    def supports(self) -> list[Support]:
        """Of its numbers. Those that say where a mass lies are fixed."""
        supports, masses = list(self.base.supports), not self.base.continuous
        for map_ in self.maps:
            moves = masses and not isinstance(map_, Below)
            supports += ["fixed" if moves else support for support in map_.supports]
            masses = masses or _makes_masses(map_)
        return supports

    @property
    def fixed_sum(self) -> Any:
        """Of the fixed numbers of its maps. It changes if one of them does."""
        if self.continuous or not self.elementwise:
            return 0.0
        pairs = list(zip(self.numbers, self.supports, strict=True))[len(self.base.numbers) :]
        own = sum(np.arctan(1.0 * number) for number, support in pairs if support == "fixed")
        parts = self.base.parts if isinstance(self.base, Mixture) else ()
        return own + sum(part.fixed_sum for part in parts)

    def could_give(self, y: Array) -> Any:
        """Whether ``y`` lies on its lattice and within its limits, if it has any."""
        if self.continuous or self.mixed:
            return True
        first = 0 if self.base.discrete else [*map(_makes_masses, self.maps)].index(True)
        free = Pushforward(Anything(option=self.base.discrete), self.maps[first:])
        return np.isfinite(free.log_density(y)) | any(isinstance(m, Below) for m in self.maps)

    def ends(self, y: Array) -> tuple[Any, Any]:
        """Of the range of its values, first the nearer to ``y``; NaN if they are not known."""
        if not self.elementwise or not self.base.has_quantile:
            return np.nan, np.nan
        ends = (self.base.from_normal(np.full(y.shape, z)) for z in (-np.inf, np.inf))
        a, b = (1.0 * self.forward(end) for end in ends)
        nearer = np.abs(y - a) < np.abs(y - b)
        return np.where(nearer, a, b), np.where(nearer, b, a)

    @property
    def elementwise(self) -> bool:
        return self.base.elementwise and all(map_.elementwise for map_ in self.maps)

    @property
    def mixed(self) -> bool:
        return type(self.base) is Mixture

    @property
    def discrete(self) -> bool:
        return self.base.discrete or any(isinstance(m, Floor | Truncate | Below) for m in self.maps)

    @property
    def continuous(self) -> bool:
        return self.base.continuous and not any(map(_makes_masses, self.maps))

    def forward(self, x: Array) -> Array:
        return forward(self.maps, x)

    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        return self.forward(self.base.sample(rng, shape))

    def inverse(self, y: Array) -> Array:
        """The draw that gives ``y``; NaN where there are several."""
        y = np.asarray(y, float)
        for map_ in reversed(self.maps):
            y = map_.inverse(y)
        return np.rint(y) if self.base.discrete else y

    def log_density(self, y: Array) -> Array:
        """−∞ where ``y`` is impossible, or the numbers are invalid."""
        coarse = self.mixed or (self.maps and any(isinstance(map_, Coarse) for map_ in self.maps))
        log_density = self._of_preimage(y) if coarse else self._of_inverse(y)
        finite = np.isfinite(log_density)
        if np.count_nonzero(finite) == finite.size:
            return log_density
        return np.where(finite, log_density, np.where(self._is_certain(y), 0, -np.inf))

    def has_mass(self, y: Array) -> Any:
        """Whether ``y`` has a probability, and not a density."""
        if self.discrete or self.continuous:
            return self.discrete or self._is_certain(y)
        return _any_mass(self.ways([_point(y)]))

    def is_degenerate_at(self, y: Array) -> Any:
        """Where ``y`` lies in the subspace to which a singular covariance confines its values."""
        return not self.base.elementwise and self.base.is_degenerate_at(self.inverse(y))

    def _is_certain(self, y: Array) -> Any:
        """A scale of zero leaves a point mass, as where noise is proportional to a curve at 0."""
        if not self.elementwise:
            return False
        scaled = self.base.numbers[1:] if isinstance(self.base, Normal) else ()
        scaled += tuple(m.numbers[-1] for m in self.maps if isinstance(m, Rescale | LocationScale))
        vanishes = reduce(np.logical_or, (np.equal(scale, 0) for scale in scaled), np.False_)
        any_draw = self.base.numbers[0] if isinstance(self.base, Normal) else 0.5
        return vanishes.any() and vanishes & (self.forward(any_draw + np.zeros_like(y)) == y)

    def _of_inverse(self, y: Array) -> Array:
        log_slope: Any = 0.0
        for map_ in reversed(self.maps):
            y = map_.inverse(y)
            log_slope = log_slope + map_.log_slope(y)
        if not self.base.discrete:
            return self.base.log_density(y) - log_slope if self.maps else self.base.log_density(y)
        whole = np.rint(y)
        return np.where(np.abs(y - whole) < 1e-6, self.base.log_density(whole), -np.inf)

    def _of_preimage(self, y: Array) -> Array:
        ways = self.ways([_point(y)])
        if len(ways) == 1:
            return ways[0].log_density
        # A value that has a probability has no density, though a single point may lead to it too.
        massive = _any_mass(ways)
        terms = (np.where(way.mass == massive, way.log_density, -np.inf) for way in ways)
        return reduce(np.logaddexp, (np.fmax(term, -np.inf) for term in terms))

    def ways(self, events: list[Event]) -> list[Way]:
        """In which a draw may lead to one of these events."""
        for depth in reversed(range(len(self.maps))):
            gap = 0.0 if Pushforward(self.base, self.maps[:depth]).continuous else GAP
            events = [part for event in events for part in self.maps[depth].preimage(event, gap)]
        if isinstance(self.base, Mixture):
            return self.base.ways(events)
        return list(map(self._way, events))

    def _way(self, event: Event) -> Way:
        low, high, atom, log_jacobian = event
        if self.base.discrete:
            first, last = whole_numbers(event)
            log_mass = np.where(first <= last, self.base.log_mass(first - 1, last), -np.inf)
            return Way(log_mass, log_mass > -np.inf)
        density = np.nan if atom.all() else self.base.log_density(low) + log_jacobian
        mass = self.base.log_mass(low, high) if atom.any() else np.nan
        some = low <= high
        return Way(np.where(some, np.where(atom, mass, density), -np.inf), atom & some)


class Mixture(Distribution):
    """One of two draws. Its numbers are the chance of the first, and then those of each.

    If the choice is ``known``, that chance is zero or one.
    """

    has_quantile = False

    def __init__(self, chance: Any, first: Pushforward, second: Pushforward, known: bool) -> None:
        option = first.form, second.form, known
        super().__init__(chance, *first.numbers, *second.numbers, option=option)
        self.supports, self.known = ("unit", *first.supports, *second.supports), known
        self.forms = first.without_numbers(), second.without_numbers()

    @property
    def continuous(self) -> bool:
        return all(form.continuous for form in self.forms)

    @property
    def parts(self) -> list[Pushforward]:
        numbers = iter(self.numbers[1:])
        return [form.with_numbers(numbers) for form in self.forms]

    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        first, second = (part.sample(rng, shape) for part in self.parts)
        return np.where(rng.random(shape) < self.numbers[0], first, second)

    def ways(self, events: list[Event]) -> list[Way]:
        chances = self.numbers[0], 1 - self.numbers[0]
        return [
            Way(np.log(chance) + way.log_density, way.mass & ((chance > 0) | (not self.known)))
            for chance, part in zip(chances, self.parts, strict=True)
            for way in part.ways(events)
        ]


def _point(y: Array) -> Event:
    return Event(y, y, np.zeros(np.shape(y), bool), np.zeros(()))


def _any_mass(ways: list[Way]) -> Array:
    return reduce(np.logical_or, (way.mass for way in ways))


def _makes_masses(map_: Map) -> bool:
    return isinstance(map_, Coarse) and not isinstance(map_, Fold | Wrap)
