"""The maps that lose nothing of a draw, so that a change of variables gives the data's density."""

import numpy as np
from scipy import special
from typing_extensions import override

from abcg.graph.values import Array
from abcg.tracing.distributions.base import nonnegative
from abcg.tracing.maps.base import Map


class Shift(Map):
    """Adds its number."""

    supports = ("real",)

    @override
    def __call__(self, x: Array) -> Array:
        return x + self.numbers[0]

    @override
    def inverse(self, y: Array) -> Array:
        return y - self.numbers[0]


class Rescale(Map):
    """Multiplies by its number, which may be negative."""

    supports = ("real",)

    @override
    def __call__(self, x: Array) -> Array:
        return x * self.numbers[0]

    @override
    def inverse(self, y: Array) -> Array:
        return y / self.numbers[0]

    @override
    def log_slope(self, x: Array) -> Array:
        return np.log(np.abs(self.numbers[0], dtype=float))


class LocationScale(Map):
    """Gives a standard distribution its location and its scale. A negative scale is invalid."""

    supports = ("real", "positive")

    @override
    def __call__(self, x: Array) -> Array:
        location, scale = self.numbers
        return location + nonnegative(scale) * x

    @override
    def inverse(self, y: Array) -> Array:
        location, scale = self.numbers
        return (y - location) / nonnegative(scale)

    @override
    def log_slope(self, x: Array) -> Array:
        _, scale = self.numbers
        return np.log(scale)


class Power(Map):
    """Raises a value that is not negative to the power of its number."""

    supports = ("real",)
    image = (0, np.inf)

    @override
    def __call__(self, x: Array) -> Array:
        return np.float_power(nonnegative(x), self.numbers[0])

    @override
    def inverse(self, y: Array) -> Array:
        return np.float_power(nonnegative(y), np.divide(1, self.numbers[0]))

    @override
    def log_slope(self, x: Array) -> Array:
        (exponent,) = self.numbers
        return np.log(np.abs(exponent)) + special.xlogy(exponent - 1, x)


class Exp(Map):
    """The exponential function."""

    image = (0, np.inf)

    @override
    def __call__(self, x: Array) -> Array:
        return np.exp(x)

    @override
    def inverse(self, y: Array) -> Array:
        return np.log(y)

    @override
    def log_slope(self, x: Array) -> Array:
        return x


class Expit(Map):
    """The logistic function, 1 / (1 + exp(−x))."""

    image = (0, 1)

    @override
    def __call__(self, x: Array) -> Array:
        return special.expit(x)

    @override
    def inverse(self, y: Array) -> Array:
        return special.logit(y)

    @override
    def log_slope(self, x: Array) -> Array:
        return special.log_expit(x) + special.log_expit(-x)


class Probit(Map):
    """The quantile function of a standard normal."""

    @override
    def __call__(self, x: Array) -> Array:
        return special.ndtri(x)

    @override
    def inverse(self, y: Array) -> Array:
        return special.ndtr(y)

    @override
    def log_slope(self, x: Array) -> Array:
        return 0.5 * (special.ndtri(x) ** 2 + np.log(2 * np.pi))


class Sinh(Map):
    """The hyperbolic sine."""

    @override
    def __call__(self, x: Array) -> Array:
        return np.sinh(x)

    @override
    def inverse(self, y: Array) -> Array:
        return np.arcsinh(y)

    @override
    def log_slope(self, x: Array) -> Array:
        return np.logaddexp(x, -x) - np.log(2)


class Inverse(Map):
    """The inverse of the map whose class is its ``option``: the logarithm is ``Inverse(Exp)``."""

    def __init__(self, option: type[Map]) -> None:
        super().__init__(option=option)
        self.inverted = option()
        self.image = (0, 1) if option is Probit else Map.image

    @override
    def __call__(self, x: Array) -> Array:
        return self.inverted.inverse(x)

    @override
    def inverse(self, y: Array) -> Array:
        return self.inverted(y)

    @override
    def log_slope(self, x: Array) -> Array | float:
        return -self.inverted.log_slope(self.inverted.inverse(x))


class Cast(Map):
    """Converts to the type that is its ``option``, which must hold every value."""

    @override
    def __call__(self, x: Array) -> Array:
        return np.asarray(x).astype(self.option)

    @override
    def inverse(self, y: Array) -> Array:
        return y


class CumulativeSum(Map):
    """Sums along the last axis, as a random walk sums its steps."""

    elementwise = False

    @override
    def __call__(self, x: Array) -> Array:
        return np.cumsum(x, axis=-1)

    @override
    def inverse(self, y: Array) -> Array:
        return np.diff(y, axis=-1, prepend=0)


class Linear(Map):
    """Multiplies a row vector by its number, which is a square matrix."""

    elementwise = False

    @override
    def __call__(self, x: Array) -> Array:
        return x @ self.numbers[0]

    @override
    def inverse(self, y: Array) -> Array:
        return y @ np.linalg.inv(self.numbers[0])

    @override
    def log_slope(self, x: Array) -> Array:
        # Each component takes an equal share of the log determinant.
        return np.linalg.slogdet(self.numbers[0])[1] / x.shape[-1]


class Total(Map):
    """Sums some gammas. It has no inverse, and only marks a divisor that makes them ``Shares``."""

    elementwise = False

    @override
    def __call__(self, x: Array) -> Array:
        return x.sum(axis=-1, keepdims=True)

    @override
    def inverse(self, y: Array) -> Array:
        return y * np.nan


class Shares(Map):
    """Divides gammas by their sum.

    Their distribution is replaced by the Dirichlet when this map is added, so it has nothing to
    undo. It only turns the gammas of a real simulation into their shares.
    """

    elementwise = False

    @override
    def __call__(self, x: Array) -> Array:
        return x / x.sum(axis=-1, keepdims=True)

    @override
    def inverse(self, y: Array) -> Array:
        return y
