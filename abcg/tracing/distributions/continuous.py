"""The common continuous distributions of one variable."""

import math

import numpy as np
from scipy import special, stats
from typing_extensions import override

from abcg.graph.cases import Size
from abcg.graph.values import Array
from abcg.tracing.distributions.base import LOG_SQRT_2PI, Distribution, nonnegative


class Normal(Distribution):
    """The normal distribution. Its numbers are the mean and the sd."""

    supports = ("real", "positive")

    @override
    def log_density(self, x: Array) -> Array:
        mean, sd = self.numbers
        terms = (x - mean) / sd
        terms *= terms  # in place, since a large fit spends a fifth of its time here
        terms *= -0.5
        terms -= np.log(sd) + LOG_SQRT_2PI
        return terms

    @override
    def log_cdf(self, x: Array) -> Array:
        mean, sd = self.numbers
        return special.log_ndtr((x - mean) / nonnegative(sd))

    @override
    def log_sf(self, x: Array) -> Array:
        mean, sd = self.numbers
        return special.log_ndtr((mean - x) / nonnegative(sd))

    @override
    def from_normal(self, z: Array) -> Array:
        mean, sd = self.numbers
        return mean + nonnegative(sd) * z


class HalfNormal(Distribution):
    """The absolute value of a standard normal."""

    family = stats.halfnorm

    @override
    def log_density(self, x: Array) -> Array:
        return np.where(x < 0, -np.inf, math.log(2) - LOG_SQRT_2PI - 0.5 * x * x)

    @override
    def from_normal(self, z: Array) -> Array:
        return -special.ndtri(special.ndtr(-z) / 2)


class HalfCauchy(Distribution):
    """The absolute value of a standard Cauchy."""

    family = stats.halfcauchy

    @override
    def log_density(self, x: Array) -> Array:
        return np.where(x < 0, -np.inf, math.log(2 / math.pi) - np.log1p(x * x))

    @override
    def from_normal(self, z: Array) -> Array:
        return 1 / np.tan(math.pi / 2 * special.ndtr(-z))


class Uniform(Distribution):
    """The uniform distribution between zero and one."""

    bounds = (0.0, 1.0)

    @override
    def log_density(self, x: Array) -> Array:
        return np.where((x >= 0) & (x <= 1), 0.0, -np.inf)

    @override
    def log_mass(self, low: Array, high: Array) -> Array:
        return np.log(np.maximum(np.minimum(high, 1) - np.maximum(low, 0), 0))

    @override
    def from_normal(self, z: Array) -> Array:
        return special.ndtr(z)


class Exponential(Distribution):
    """The exponential distribution with a mean of one."""

    @override
    def log_density(self, x: Array) -> Array:
        return np.where(x < 0, -np.inf, -x)

    @override
    def log_mass(self, low: Array, high: Array) -> Array:
        low = np.maximum(low, 0)
        return np.log(-np.expm1(np.minimum(low - high, 0))) - low

    @override
    def from_normal(self, z: Array) -> Array:
        return -special.log_ndtr(-z)


class Gamma(Distribution):
    """The gamma distribution with a scale of one. Its number is the shape."""

    family = stats.gamma
    supports = ("positive",)

    @override
    def log_density(self, x: Array) -> Array:
        shape = nonnegative(self.numbers[0])
        return np.where(x < 0, -np.inf, special.xlogy(shape - 1, x) - x - special.gammaln(shape))

    @override
    def ppf(self, p: Array) -> Array:
        return special.gammaincinv(*self.numbers, p)

    @override
    def isf(self, p: Array) -> Array:
        return special.gammainccinv(*self.numbers, p)


class Beta(Distribution):
    """The beta distribution. Its numbers are the two shapes."""

    family = stats.beta
    supports = ("positive", "positive")

    @override
    def log_density(self, x: Array) -> Array:
        a, b = map(nonnegative, self.numbers)
        kernel = special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x)
        return np.where((x < 0) | (x > 1), -np.inf, kernel - special.betaln(a, b))

    @override
    def ppf(self, p: Array) -> Array:
        return special.betaincinv(*self.numbers, p)


class StudentT(Distribution):
    """The standard Student's t. Its number is the degrees of freedom."""

    family = stats.t
    supports = ("positive",)

    @override
    def log_density(self, x: Array) -> Array:
        (df,) = self.numbers
        constant = special.betaln(0.5, df / 2) + 0.5 * np.log(df)
        return -(df + 1) / 2 * np.log1p(x * x / df) - constant

    @override
    def from_normal(self, z: Array) -> Array:
        return np.copysign(special.stdtrit(*self.numbers, special.ndtr(-np.abs(z))), z)


class Laplace(Distribution):
    """The standard Laplace distribution."""

    family = stats.laplace

    @override
    def log_density(self, x: Array) -> Array:
        return -np.abs(x) - math.log(2)


class Logistic(Distribution):
    """The standard logistic distribution."""

    family = stats.logistic

    @override
    def log_density(self, x: Array) -> Array:
        return special.log_expit(x) + special.log_expit(-x)

    @override
    def log_cdf(self, x: Array) -> Array:
        return special.log_expit(x)

    @override
    def log_sf(self, x: Array) -> Array:
        return special.log_expit(-x)


class VonMises(Distribution):
    """An angle from −π to π, whatever its mean. Its numbers are that and the concentration."""

    supports = ("real", "positive")
    has_quantile = False
    bounds = (-math.pi, math.pi)

    @override
    def log_density(self, x: Array) -> Array:
        mean, kappa = self.numbers
        kappa = nonnegative(kappa)
        inside = kappa * (np.cos(x - mean) - 1) - np.log(2 * math.pi * special.i0e(kappa))
        return np.where(np.abs(x) > math.pi, -np.inf, inside)

    @override
    def log_cdf(self, x: Array) -> Array:
        mean, kappa = self.numbers
        at_x = stats.vonmises.cdf(x.clip(-np.pi, np.pi) - mean, kappa)
        at_start = stats.vonmises.cdf(-np.pi - mean, kappa)
        return np.log(np.subtract(at_x, at_start).clip(0, 1))

    @override
    def log_sf(self, x: Array) -> Array:
        return np.log(-np.expm1(self.log_cdf(x)))

    @override
    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        mean, kappa = self.numbers
        return rng.vonmises(mean, kappa, shape)
