"""What every distribution offers."""

import math
from typing import Any, Literal, Self

import numpy as np
from scipy import special
from typing_extensions import override

from abcg.graph.cases import Size
from abcg.graph.values import Array

# The values that a number may take. A "fixed" one says where a mass lies: no parameter may move it.
# This is declared by a class. `graph.support.Support` is another thing: what draws show of theirs.
Support = Literal["real", "positive", "unit", "fixed"]

UPPER_TAIL = 4.0  # in sds; beyond this, a probability is too near 1 to invert precisely
LARGEST_COUNT = 1e18  # a round number that an integer of 64 bits still holds
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


class Parametric:
    """A distribution or a map, with its arguments.

    Its ``numbers`` are the numerical arguments, such as a mean. Each is a scalar or an array that
    broadcasts against the draw, and may depend on the model's parameters. Its ``option`` is any
    other argument, such as whether a comparison is strict, and is the same for all elements.
    """

    supports: tuple[Support, ...] = ()  # of each of its numbers
    elementwise = True  # if not, it ties together the elements along the last axis

    def __init__(self, *numbers: Any, option: Any = None) -> None:
        self.numbers = numbers
        self.option = option

    def with_numbers(self, *numbers: Any) -> Self:
        """A copy with other numbers."""
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__ | {"numbers": numbers}
        return other


class Distribution(Parametric):
    """What one call of a generator draws from.

    Whatever a subclass does not work out itself comes from its ``family`` in SciPy.
    """

    family: Any = None
    discrete = False  # whether all its values are whole numbers
    has_quantile = True  # whether ``from_normal`` works, and is quick enough for a sampler

    @property
    def continuous(self) -> bool:
        """Whether no single value has a probability. A mixture may be neither this nor discrete."""
        return not self.discrete

    @property
    def bounds(self) -> tuple[Any, Any]:
        """Two numbers between which all its values lie, though perhaps not the tightest."""
        return -np.inf, np.inf

    def shape(self, size: Size | None) -> Size:
        """The shape of the array that NumPy returns for this ``size``."""
        return np.broadcast_shapes(*map(np.shape, self.numbers)) if size is None else size

    def log_density(self, x: Array) -> Array:
        """The log density of each element, or its log probability if it is discrete."""
        return (self.family.logpmf if self.discrete else self.family.logpdf)(x, *self.numbers)

    def is_degenerate_at(self, x: Array) -> Any:
        """Where it can give ``x`` but has no density, since its values span too few dimensions."""
        return False

    def log_cdf(self, x: Array) -> Array:
        """The logarithm of P(X ≤ x)."""
        return self.family.logcdf(x, *self.numbers)

    def log_sf(self, x: Array) -> Array:
        """The logarithm of P(X > x)."""
        return self.family.logsf(x, *self.numbers)

    def log_mass(self, low: Array, high: Array) -> Array:
        """The logarithm of P(low < X ≤ high), worked out in whichever tail keeps its digits."""
        below = self.log_cdf(low)
        above_median = below > -math.log(2)
        outer = np.where(above_median, self.log_sf(low), self.log_cdf(high))
        inner = np.where(above_median, self.log_sf(high), below)
        return np.where(outer > inner, outer + np.log(-np.expm1(inner - outer)), -np.inf)

    def ppf(self, p: Array) -> Array:
        """The quantile with the probability ``p`` below it."""
        return self.family.ppf(p, *self.numbers)

    def isf(self, p: Array) -> Array:
        """The quantile with the probability ``p`` above it."""
        return self.family.isf(p, *self.numbers)

    def from_normal(self, z: Array) -> Array:
        """The quantile F⁻¹(Φ(z)), which turns standard normal noise into this distribution."""
        x = self.ppf(special.ndtr(z))
        far = z > UPPER_TAIL
        if far.any():
            x = np.where(far, self.isf(special.ndtr(-z)), x)
        return x.astype(np.int64) if self.discrete and (np.abs(x) < LARGEST_COUNT).all() else x

    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        """Real draws, in an array of this shape."""
        if self.has_quantile:
            return self.from_normal(rng.standard_normal(shape))
        return np.asarray(self.family.rvs(*self.numbers, size=shape, random_state=rng))


class Anything(Distribution):
    """An improper distribution, which allows every number, or every whole one if ``discrete``."""

    def __init__(self, discrete: bool) -> None:
        super().__init__(option=discrete)
        self.discrete = discrete

    @override
    def log_density(self, x: Array) -> Array:
        return 0.0 * x

    @override
    def log_mass(self, low: Array, high: Array) -> Array:
        return np.where(low < high, 0.0, -np.inf)


def nonnegative(number: Any) -> Any:
    """The number or array, with NaN in place of whatever is negative."""
    if isinstance(number, (float, int)):
        return number if number >= 0 else math.nan
    return np.where(number < 0, np.nan, number)
