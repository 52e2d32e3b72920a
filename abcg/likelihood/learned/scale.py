"""The scale on which a response's density is learned.

A value is *warped*, as by a logarithm, so that its noise is more nearly normal. It is then centred
and brought to unit size, and squashed if it is still far out:

    place = squashed((warp(y) − centre) / unit).

A value becomes an interval on that scale. It has no width for a real number. It is a cell for a
count or a rounded number, and a whole tail for a mass at a limit. ``scale_choice.py`` finds the
scales that could suit a response.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from abcg.graph.values import Array
from abcg.likelihood.examples import Examples
from abcg.likelihood.learned import masses
from abcg.likelihood.learned.bounds import Bound
from abcg.likelihood.learned.masses import Mass

FAR = 1e4  # stands for the open end of a cell
KNEE = 4.0  # how many sds beyond the data a scale stays linear
FEWEST_FOR_A_UNIT = 6  # different values of data, whose spread can then set the unit


class Interval(NamedTuple):
    """Where some values lie on a scale. The ends are equal for a real number."""

    low: Array
    high: Array
    log_slope: Array  # of the scale, for a real number; else zero
    mass: Array  # which one, from 1, or else 0. It is negative if the interval adds nothing to it


def squashed(x: Array, knee: float) -> Array:
    """Return x itself within the knee, and let it grow like a logarithm beyond."""
    beyond = np.abs(x) > knee
    if not beyond.any():
        return x
    far = x[beyond]
    x = x.astype(np.result_type(x, 1.0))
    x[beyond] = np.sign(far) * (knee + np.log1p(np.abs(far) - knee))
    return x


@dataclass(frozen=True, eq=False)
class Scale:
    """What kind of values a response has, and the map from them to intervals at unit size."""

    step: float = 0.0  # of the grid that the values lie on
    levels: Array | None = None  # a few values that lie on no grid
    masses: list[Mass] = field(default_factory=list)
    categorical: bool = False  # whether every value is one of the masses
    bounds: list[Bound] = field(default_factory=list)  # which take the place of a warp
    warp: str = "none"  # or "root", "log", "logit" or "bounded"
    least: float = 0.0  # what a zero is taken for in a logarithm
    centre: float = 0.0  # of the warped values
    unit: float = 1.0  # likewise
    knee: float = np.inf  # units, beyond which the scale is squashed

    @property
    def is_discrete(self) -> bool:
        """Whether every value has a cell."""
        return bool(self.step) or self.levels is not None

    @property
    def has_cells(self) -> bool:
        """Whether any value is an interval with a width."""
        return self.is_discrete or any(mass.side for mass in self.masses)

    @property
    def moves(self) -> bool:
        """Whether a value's place depends on the parents, through a bound."""
        return any(bound.moves for bound in self.bounds)

    @property
    def depends_on_the_row(self) -> bool:
        """Whether a value's interval may depend on its row's numbers, through a bound or a mass."""
        moving_mass = any(mass.column is not None or mass.keys is not None for mass in self.masses)
        return bool(self.bounds) or moving_mass

    def amounts(self, examples: Examples) -> Examples:
        """Return the examples that the density itself has to explain, which lie at no mass."""
        if self.is_discrete or not self.masses:
            return examples
        rest = masses.which(self.masses, examples.y, examples.numbers) == 0
        return examples.where(rest) if rest.any() else examples

    def plain(self, y: Array) -> Array:
        """Return the places of values without regard to bounds, which needs no parents."""
        return self._place(y, [])[0]

    def point(self, examples: Examples) -> Array:
        """Return the places of some simulated values."""
        return self._place(examples.y, self._limits(examples, examples.parents))[0]

    def bind(self, examples: Examples) -> Callable[[Array], Interval]:
        """Return the examples' intervals, as a function of the parents' features.

        Simulations keep the bounds that they had.
        """
        if self.moves and not examples.parents.size:
            return lambda parents: self(examples, parents)
        interval = self(examples, examples.parents)
        return lambda parents: interval

    def __call__(self, examples: Examples, parents: Array) -> Interval:
        """Return the examples' intervals, under these features of their owners' parents."""
        y = examples.y
        limits = self._limits(examples, parents)
        if self.step:
            ends = (y - self.step / 2, y + self.step / 2)
        elif self.levels is not None:
            edges = _between(self.levels)
            place = np.searchsorted(edges, y).clip(1, len(self.levels))
            ends = (edges[place - 1], edges[place])
        else:
            ends = (y, y)
        low, log_slope = self._place(ends[0], limits)
        high = self._place(ends[1], limits)[0] if self.is_discrete else low
        which = masses.which(self.masses, y, examples.numbers)
        side = np.array([0, *(mass.side for mass in self.masses)])[which]
        return Interval(
            low=np.where(side < 0, -FAR, low),
            high=np.where(side > 0, FAR, high),
            log_slope=np.where(self.is_discrete | (which > 0), 0, log_slope),
            mass=np.where((side != 0) | self.is_discrete, which, -which),
        )

    def values(self, x: Array, examples: Examples) -> Array:
        """Return the values at the places ``x``, one for each of some simulated examples."""
        beyond = np.clip(np.abs(x) - self.knee, 0, 100)
        x = np.sign(x) * (np.minimum(np.abs(x), self.knee) + np.expm1(beyond))
        y = self._unwarp(self.centre + self.unit * x, self._limits(examples, examples.parents))
        if self.step:
            y = self.step * np.floor(y / self.step + 0.5)
        elif self.levels is not None:
            y = self.levels[np.searchsorted(_between(self.levels)[1:-1], y)]
        for mass in self.masses:
            at = mass(examples.numbers)
            y = np.where(mass.side * (y - at) > 0, at, y)
        return y

    def _unwarp(self, warped: Array, limits: list[Array]) -> Array:
        limited = warped.clip(-200, 200)  # so that no exponential overflows
        if len(limits) == 2:
            low, high = limits
            below, above = (bound.softness for bound in self.bounds)
            return low + (high - low) * special.expit(limited + np.log(below / above))
        if limits:
            (bound,) = self.bounds
            return limits[0] - bound.side * bound.softness * np.abs(np.sinh(limited))
        if self.warp == "root":
            return np.maximum(warped, 0) ** 2 - self.step / 2
        if self.warp == "log":
            return self.step * np.sinh(limited) if self.step else np.exp(limited)
        return special.expit(warped) if self.warp == "logit" else warped

    def _limits(self, examples: Examples, parents: Array) -> list[Array]:
        return [bound(examples, parents) for bound in self.bounds]

    def _place(self, y: Array, limits: list[Array]) -> tuple[Array, Array]:
        """Return the places of values, and the log of the whole map's slope there."""
        warped, log_slope = self._warp(y, limits)
        x = (warped - self.centre) / self.unit
        log_slope = log_slope - np.log(self.unit) - np.log1p(np.maximum(np.abs(x) - self.knee, 0))
        return squashed(x, self.knee), log_slope

    def _warp(self, y: Array, limits: list[Array]) -> tuple[Array, Array]:
        """Return the warped values, and the log of the warp's slope if they are real numbers."""
        if limits:  # the logarithm of each gap, but finite beyond the bound, so that chains return
            gaps = [(y - at, bound.softness) for bound, at in zip(self.bounds, limits, strict=True)]
            warped = sum(np.arcsinh(gap / softness) for gap, softness in gaps)
            slope = sum(1 / np.hypot(gap, softness) for gap, softness in gaps)
            return np.asarray(warped), np.log(slope)
        if self.warp == "root":
            return np.sqrt(np.maximum(y, -self.step / 2) + self.step / 2), np.zeros_like(y)
        if self.warp == "log" and self.step:  # a line through the first few cells
            return np.arcsinh(y / self.step), np.zeros_like(y)
        if self.warp == "log":
            return np.log(np.maximum(y, self.least)), -np.log(np.maximum(y, self.least))
        if self.warp == "logit":
            y = np.clip(y, self.least, 1 - 1e-12)
            return special.logit(y), -np.log(y * (1 - y))
        return y, np.zeros_like(y)

    def standardised(self, simulated: Examples, observed: Examples) -> "Scale":
        """Return it with a centre and a unit that put the observed data near zero."""
        simulated = self.amounts(simulated)
        warped = self._warp(simulated.y, self._limits(simulated, simulated.parents))[0]
        # Under a bound the data have no place until their parents are known.
        data = warped if self.bounds else self._warp(self.amounts(observed).y, [])[0]
        low, high = np.quantile(warped, [0.16, 0.84])
        # The data show where precision matters, if there are enough of them to show anything.
        unit = data.std() if len(np.unique(data)) >= FEWEST_FOR_A_UNIT else (high - low) / 2
        unit = unit or warped.std() or 1.0
        centre = np.median(data)
        knee = np.abs(data - centre).max() / unit + KNEE
        return replace(self, centre=centre, unit=unit, knee=knee)


def _between(levels: Array) -> Array:
    """Return the edges of the levels' cells."""
    return np.concatenate([levels[:1], (levels[1:] + levels[:-1]) / 2, levels[-1:]])
