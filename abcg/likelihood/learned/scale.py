"""The scale on which a response's density is learned, chosen from its simulations.

A value becomes an interval on that scale. It has no width for a real number. It is a cell for a
count or a rounded number, and a whole tail for a mass at a limit.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from abcg.graph.node import Array
from abcg.graph.support import Support
from abcg.likelihood.examples import Examples
from abcg.likelihood.learned import bounds, masses
from abcg.likelihood.learned.bounds import Bound
from abcg.likelihood.learned.masses import MOST_MASSES, Mass

FAR = 1e4  # stands for the open end of a cell
FEW_VALUES = 64  # so few different values are discrete, whatever their spacing
KNEE = 4.0  # how many sds beyond the data a scale stays linear


class Interval(NamedTuple):
    low: Array
    high: Array
    log_slope: Array  # of the scale, for a real number; else zero
    mass: Array  # which one, from 1, or else 0. It is negative if the interval adds nothing to it


def squashed(x: Array, knee: float) -> Array:
    """Itself within the knee, and growing like a logarithm beyond it."""
    if not (beyond := np.abs(x) > knee).any():
        return x
    far, x = x[beyond], x.astype(np.result_type(x, 1.0))
    x[beyond] = np.sign(far) * (knee + np.log1p(np.abs(far) - knee))
    return x


@dataclass(frozen=True, eq=False)
class Scale:
    step: float = 0.0  # of the grid that the values lie on
    levels: Array | None = None  # a few values that lie on no grid
    masses: list[Mass] = field(default_factory=list)
    categorical: bool = False  # whether every value is one of the masses
    bounds: list[Bound] = field(default_factory=list)  # which take the place of a warp
    warp: str = "none"
    least: float = 0.0  # what a zero is taken for in a logarithm
    centre: float = 0.0
    unit: float = 1.0
    knee: float = np.inf

    @property
    def is_discrete(self) -> bool:
        return bool(self.step) or self.levels is not None

    @property
    def has_cells(self) -> bool:
        return self.is_discrete or any(mass.side for mass in self.masses)

    @property
    def moves(self) -> bool:
        return any(bound.moves for bound in self.bounds)

    @property
    def depends_on_the_row(self) -> bool:
        """Whether a value's interval may depend on its row's numbers, through a bound or a mass."""
        moving_mass = any(mass.column is not None or mass.keys is not None for mass in self.masses)
        return bool(self.bounds) or moving_mass

    def amounts(self, examples: Examples) -> Examples:
        """Those that the density itself has to explain."""
        if self.is_discrete or not self.masses:
            return examples
        rest = masses.which(self.masses, examples.y, examples.numbers) == 0
        return examples.where(rest) if rest.any() else examples

    def plain(self, y: Array) -> Array:
        """Values on a scale that has no bounds, and so needs nothing else."""
        return self._place(y, [])[0]

    def point(self, examples: Examples) -> Array:
        """Of simulations."""
        return self._place(examples.y, self._limits(examples, examples.parents))[0]

    def bind(self, examples: Examples) -> Callable[[Array], Interval]:
        """As a function of the parents' features. Simulations keep the bounds that they had."""
        if self.moves and not examples.parents.size:
            return lambda parents: self(examples, parents)
        interval = self(examples, examples.parents)
        return lambda parents: interval

    def __call__(self, examples: Examples, parents: Array) -> Interval:
        y, limits = examples.y, self._limits(examples, parents)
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
        mass = masses.which(self.masses, y, examples.numbers)
        side = np.array([0, *(own.side for own in self.masses)])[mass]
        low, high = np.where(side < 0, -FAR, low), np.where(side > 0, FAR, high)
        log_slope = np.where(self.is_discrete | (mass > 0), 0, log_slope)
        return Interval(low, high, log_slope, np.where((side != 0) | self.is_discrete, mass, -mass))

    def values(self, x: Array, examples: Examples) -> Array:
        """Those of some simulations whose places on the scale are ``x``."""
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
        tame = warped.clip(-200, 200)
        if len(limits) == 2:
            (low, high), (below, above) = limits, (bound.softness for bound in self.bounds)
            return low + (high - low) * special.expit(tame + np.log(below / above))
        if limits:
            (bound,) = self.bounds
            return limits[0] - bound.side * bound.softness * np.abs(np.sinh(tame))
        if self.warp == "root":
            return np.maximum(warped, 0) ** 2 - self.step / 2
        if self.warp == "log":
            return self.step * np.sinh(tame) if self.step else np.exp(tame)
        return special.expit(warped) if self.warp == "logit" else warped

    def _limits(self, examples: Examples, parents: Array) -> list[Array]:
        return [bound(examples, parents) for bound in self.bounds]

    def _place(self, y: Array, limits: list[Array]) -> tuple[Array, Array]:
        warped, log_slope = self._warp(y, limits)
        x = (warped - self.centre) / self.unit
        log_slope = log_slope - np.log(self.unit) - np.log1p(np.maximum(np.abs(x) - self.knee, 0))
        return squashed(x, self.knee), log_slope

    def _warp(self, y: Array, limits: list[Array]) -> tuple[Array, Array]:
        if limits:  # the logarithm of each gap, but finite beyond the bound, so that chains return
            pairs = [(b, y - at) for b, at in zip(self.bounds, limits, strict=True)]
            warped: Any = sum(np.arcsinh(gap / b.softness) for b, gap in pairs)
            return warped, np.log(sum(1 / np.hypot(gap, b.softness) for b, gap in pairs))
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
        """With the data near zero at unit size."""
        simulated, observed = self.amounts(simulated), self.amounts(observed)
        both = self._warp(simulated.y, self._limits(simulated, simulated.parents))[0]
        data = both if self.bounds else self._warp(observed.y, [])[0]
        low, high = np.quantile(both, [0.16, 0.84])
        # The data show where precision matters, if there are enough of them to show anything.
        unit = data.std() if len(np.unique(data)) > 5 else (high - low) / 2
        unit = unit or both.std() or 1.0
        centre = np.median(data)
        knee = np.abs(data - centre).max() / unit + KNEE
        return replace(self, centre=centre, unit=unit, knee=knee)


def _between(levels: Array) -> Array:
    return np.concatenate([levels[:1], (levels[1:] + levels[:-1]) / 2, levels[-1:]])


def scales_of(simulated: Examples, observed: Examples, covariates: int) -> list[Scale]:
    """Those without bounds that a response might be learned on."""
    scale, y = _kind(simulated, observed.y, covariates), np.append(simulated.y, observed.y)
    support = Support(y)
    if not support.non_negative or scale.levels is not None:
        warps = ["none"]
    elif scale.step:
        warps = ["root", "none", *["log"] * bool(y.max() > FEW_VALUES * scale.step)]
    else:
        warps = ["none", "log", *["logit"] * bool(support.unit)]
    return [replace(scale, warp=warp).standardised(simulated, observed) for warp in warps]


def with_bounds(
    scales: list[Scale], simulated: Examples, observed: Examples, covariates: int, unscaled: Array
) -> tuple[list[Scale], bool]:
    """And those between the response's bounds; and whether its density seems to jump at one."""
    scale = replace(scales[0], warp="bounded")
    amounts = scale.amounts(simulated)
    if scale.levels is not None or len(np.unique(amounts.y[:20_000])) <= FEW_VALUES:
        return scales, False
    edges = list(_edges(scale, amounts, covariates, unscaled))
    if not edges:
        return scales, False
    sets = [[edge.bound for edge in edges]]
    if sets[0][0].side > 0 and amounts.y.min() > 0 and observed.y.min() >= 0:
        sets.append([bounds.zero(scale.least), *sets[0]])
    found = [replace(scale, bounds=own).standardised(simulated, observed) for own in sets]
    return scales + found, any(edge.jumps for edge in edges)


def _edges(
    scale: Scale, amounts: Examples, covariates: int, unscaled: Array
) -> Iterator[bounds.Edge]:
    """Those that neither a logarithm nor a mass's tail already serves."""
    for side in (-1, 1):
        if not (edge := bounds.find_edge(amounts, side, scale.step, covariates, unscaled)):
            continue
        at, gaps = edge.bound(amounts, amounts.parents), edge.bound.gaps(amounts, scale.step)
        served = [mass(amounts.numbers) for mass in scale.masses if mass.side == side]
        served += [np.zeros(1)] * bool(side < 0 and amounts.y.min() > 0)
        near = gaps <= np.quantile(gaps, 0.05)
        if not any(np.median(np.abs(at - own)[near]) <= np.median(gaps[near]) for own in served):
            yield edge


def _kind(examples: Examples, observed: Array, covariates: int) -> Scale:
    y = examples.y
    values, counts = np.unique(y, return_counts=True)
    step = 1.0 if Support(values).whole else 0.0
    if not step and len(values) > 1 and counts[counts > 1].sum() > 0.2 * len(y):
        step = np.diff(np.unique(values.round(10))).min(initial=np.inf)
        step *= np.allclose(values / step, np.rint(values / step), rtol=0, atol=1e-3)
        step = step if 1e-8 < step < np.inf else 0.0
    least, levels = values[values > 0].min(initial=1.0) / 2, None
    if not step and 1 < len(values) <= min(FEW_VALUES, len(y) / 5):
        levels = values
    elif not step:
        return Scale(masses=masses.of_amounts(examples, covariates), least=least)
    scale = Scale(step, levels, masses.of_counts(examples, step or 1e-300), least=least)
    # Only if the last value is common is no further one to be expected.
    closed = len(values) <= MOST_MASSES and counts[-1] >= masses.LEAST_SHARE * len(y)
    if closed and np.isin(observed, values).all():
        return categories(values, scale)
    return scale


def categories(values: Array, scale: Scale) -> Scale:
    """With a mass at each of these values. A regression still takes them as cells in order."""
    sides = [-1, *[0] * (len(values) - 2), 1]
    own = [Mass(float(value), side=side) for value, side in zip(values, sides, strict=False)]
    return replace(scale, masses=own, categorical=True)
