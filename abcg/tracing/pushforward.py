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
from abcg.tracing.distributions import Anything, Distribution, Normal, Support, nonnegative
from abcg.tracing.maps import (
    Below,
    Coarse,
    Event,
    Floor,
    Fold,
    LocationScale,
    Map,
    Scale,
    Shift,
    Truncate,
    forward,
    whole_numbers,
)

GAP = 1e-7  # sets an open end apart from a mass that lies on it; well above maps.ROUNDING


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

    @property
    def supports(self) -> list[Support]:
        """Of its numbers. Those that say where a mass lies are fixed."""
        supports, masses = list(self.base.supports), self.base.discrete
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
        return sum(np.arctan(1.0 * number) for number, support in pairs if support == "fixed")

    def could_give(self, y: Array) -> Any:
        """Whether ``y`` lies on its lattice and within its limits, if it has any."""
        if self.continuous:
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
    def discrete(self) -> bool:
        return self.base.discrete or any(isinstance(m, Floor | Truncate | Below) for m in self.maps)

    @property
    def continuous(self) -> bool:
        return not self.base.discrete and not any(map(_makes_masses, self.maps))

    def as_normal(self) -> Normal | None:
        if type(self.base) is not Normal or not all(type(m) in (Shift, Scale) for m in self.maps):
            return None
        sd = nonnegative(self.base.numbers[1])
        for map_ in self.maps:
            sd = sd * np.abs(map_.numbers[0]) if type(map_) is Scale else sd
        return Normal(self.forward(self.base.numbers[0]), sd)

    def forward(self, x: Array) -> Array:
        return forward(self.maps, x)

    def inverse(self, y: Array) -> Array:
        """The draw that gives ``y``; NaN where there are several."""
        y = np.asarray(y, float)
        for map_ in reversed(self.maps):
            y = map_.inverse(y)
        return np.rint(y) if self.base.discrete else y

    def log_density(self, y: Array) -> Array:
        """−∞ where ``y`` is impossible, or the numbers are invalid."""
        coarse = self.maps and any(isinstance(map_, Coarse) for map_ in self.maps)
        log_density = self._of_preimage(y) if coarse else self._of_inverse(y)
        finite = np.isfinite(log_density)
        if np.count_nonzero(finite) == finite.size:
            return log_density
        return np.where(finite, log_density, np.where(self.is_certain(y), 0, -np.inf))

    def is_certain(self, y: Array) -> Any:
        """A scale of zero leaves a point mass, as where noise is proportional to a curve at 0."""
        if not self.elementwise:
            return False
        scaled = self.base.numbers[1:] if isinstance(self.base, Normal) else ()
        scaled += tuple(m.numbers[-1] for m in self.maps if isinstance(m, Scale | LocationScale))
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
        events = [Event(y, y, np.full(np.shape(y), self.base.discrete), np.zeros(()))]
        for depth in reversed(range(len(self.maps))):
            gap = 0.0 if Pushforward(self.base, self.maps[:depth]).continuous else GAP
            events = [part for event in events for part in self.maps[depth].preimage(event, gap)]
        if len(events) == 1:
            return self._of_event(events[0])
        # A value that has a probability has no density, though a single point may lead to it too.
        massive = reduce(np.logical_or, (e.atom & (e.low <= e.high) for e in events))
        terms = (np.where(e.atom == massive, self._of_event(e), -np.inf) for e in events)
        return reduce(np.logaddexp, (np.fmax(term, -np.inf) for term in terms))

    def _of_event(self, event: Event) -> Array:
        low, high, atom, log_jacobian = event
        if self.base.discrete:
            first, last = whole_numbers(event)
            low, high = first - 1, last
        density = np.nan if atom.all() else self.base.log_density(low) + log_jacobian
        mass = self.base.log_mass(low, high) if atom.any() else np.nan
        return np.where(low <= high, np.where(atom, mass, density), -np.inf)


def _makes_masses(map_: Map) -> bool:
    return isinstance(map_, Coarse) and not isinstance(map_, Fold)
