"""The distributions that a generator draws from, with normalised densities and no checks.

Invalid arguments give NaN. Locations and scales are mostly left to the maps that follow a draw.
"""

import math
from typing import Any, Literal, Self

import numpy as np
from scipy import special, stats

from abcg.graph.node import Array

Size = tuple[int, ...]
Support = Literal["real", "positive", "unit", "fixed"]  # no parameter may move a "fixed" number
UPPER_TAIL = 4.0  # in sds; beyond this, a probability is too near 1 to invert precisely
LOG_FACTORIALS = special.gammaln(np.arange(1, 1 << 14))
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
SINGULAR = 1e-12  # a covariance is, if others leave less than this share of a component's variance
UNDERFLOW = 1e-290  # a quantile below this is worked out in logarithms


class Parametric:
    """A distribution or a map, apart from the ``numbers`` that it was given."""

    supports: tuple[Support, ...] = ()
    elementwise = True  # if not, it ties the elements along the last axis
    option: Any = None  # what else tells two of one class apart

    def __init__(self, *numbers: Any, option: Any = None) -> None:
        self.numbers, self.option = numbers, option

    def with_numbers(self, *numbers: Any) -> Self:
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__ | {"numbers": numbers}
        return other


class Distribution(Parametric):
    """What a subclass does not work out itself comes from its ``family`` in SciPy."""

    family: Any = None
    discrete = False
    has_quantile = True

    @property
    def continuous(self) -> bool:
        return not self.discrete

    @property
    def bounds(self) -> tuple[Any, Any]:
        """Two numbers between which all its values lie, though perhaps not the tightest."""
        return -np.inf, np.inf

    def shape(self, size: Size | None) -> Size:
        return np.broadcast(0, *self.numbers).shape if size is None else size

    def log_density(self, x: Array) -> Array:
        return (self.family.logpmf if self.discrete else self.family.logpdf)(x, *self.numbers)

    def is_degenerate_at(self, x: Array) -> Any:
        """Where it can give ``x`` but has no density, since its values span too few dimensions."""
        return False

    def log_cdf(self, x: Array) -> Array:
        return self.family.logcdf(x, *self.numbers)

    def log_sf(self, x: Array) -> Array:
        return self.family.logsf(x, *self.numbers)

    def ppf(self, p: Array) -> Array:
        return self.family.ppf(p, *self.numbers)

    def isf(self, p: Array) -> Array:
        return self.family.isf(p, *self.numbers)

    def from_normal(self, z: Array) -> Array:
        """The quantile that matches a standard normal's."""
        x = self.ppf(special.ndtr(z))
        if (far := z > UPPER_TAIL).any():
            x = np.where(far, self.isf(special.ndtr(-z)), x)
        return x.astype(np.int64) if self.discrete and (np.abs(x) < 1e18).all() else x

    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        if self.has_quantile:
            return self.from_normal(rng.standard_normal(shape))
        return np.asarray(self.family.rvs(*self.numbers, size=shape, random_state=rng))

    def log_mass(self, low: Array, high: Array) -> Array:
        """Of low < x ≤ high, worked out in whichever tail keeps its digits."""
        below = self.log_cdf(low)
        upper = below > -math.log(2)
        outer = np.where(upper, self.log_sf(low), self.log_cdf(high))
        inner = np.where(upper, self.log_sf(high), below)
        return np.where(outer > inner, outer + np.log(-np.expm1(inner - outer)), -np.inf)


class Normal(Distribution):
    supports = ("real", "positive")

    def log_density(self, x: Array) -> Array:
        mean, sd = self.numbers
        found = (x - mean) / sd
        found *= found  # in place, since a large fit spends a fifth of its time here
        found *= -0.5
        found -= np.log(sd) + LOG_SQRT_2PI
        return found

    def log_cdf(self, x: Array) -> Array:
        return special.log_ndtr((x - self.numbers[0]) / nonnegative(self.numbers[1]))

    def log_sf(self, x: Array) -> Array:
        return special.log_ndtr((self.numbers[0] - x) / nonnegative(self.numbers[1]))

    def from_normal(self, z: Array) -> Array:
        return self.numbers[0] + nonnegative(self.numbers[1]) * z


class HalfNormal(Distribution):
    family = stats.halfnorm

    def log_density(self, x: Array) -> Array:
        return np.where(x < 0, -np.inf, math.log(2) - LOG_SQRT_2PI - 0.5 * x * x)

    def from_normal(self, z: Array) -> Array:
        return -special.ndtri(special.ndtr(-z) / 2)


class HalfCauchy(Distribution):
    family = stats.halfcauchy

    def log_density(self, x: Array) -> Array:
        return np.where(x < 0, -np.inf, math.log(2 / math.pi) - np.log1p(x * x))

    def from_normal(self, z: Array) -> Array:
        return 1 / np.tan(math.pi / 2 * special.ndtr(-z))


class Uniform(Distribution):
    bounds = (0.0, 1.0)

    def log_density(self, x: Array) -> Array:
        return np.where((x >= 0) & (x <= 1), 0.0, -np.inf)

    def log_mass(self, low: Array, high: Array) -> Array:
        return np.log(np.maximum(np.minimum(high, 1) - np.maximum(low, 0), 0))

    def from_normal(self, z: Array) -> Array:
        return special.ndtr(z)


class Exponential(Distribution):
    def log_density(self, x: Array) -> Array:
        return np.where(x < 0, -np.inf, -x)

    def log_mass(self, low: Array, high: Array) -> Array:
        low = np.maximum(low, 0)
        return np.log(-np.expm1(np.minimum(low - high, 0))) - low

    def from_normal(self, z: Array) -> Array:
        return -special.log_ndtr(-z)


class Gamma(Distribution):
    family, supports = stats.gamma, ("positive",)

    def log_density(self, x: Array) -> Array:
        shape = nonnegative(self.numbers[0])
        return np.where(x < 0, -np.inf, special.xlogy(shape - 1, x) - x - special.gammaln(shape))

    def ppf(self, p: Array) -> Array:
        return special.gammaincinv(*self.numbers, p)

    def isf(self, p: Array) -> Array:
        return special.gammainccinv(*self.numbers, p)


class Beta(Distribution):
    family, supports = stats.beta, ("positive", "positive")

    def log_density(self, x: Array) -> Array:
        a, b = map(nonnegative, self.numbers)
        kernel = special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x)
        return np.where((x < 0) | (x > 1), -np.inf, kernel - special.betaln(a, b))

    def ppf(self, p: Array) -> Array:
        return special.betaincinv(*self.numbers, p)


class StudentT(Distribution):
    family, supports = stats.t, ("positive",)

    def log_density(self, x: Array) -> Array:
        (df,) = self.numbers
        constant = special.betaln(0.5, df / 2) + 0.5 * np.log(df)
        return -(df + 1) / 2 * np.log1p(x * x / df) - constant

    def from_normal(self, z: Array) -> Array:
        return np.copysign(special.stdtrit(*self.numbers, special.ndtr(-np.abs(z))), z)


class Laplace(Distribution):
    family = stats.laplace

    def log_density(self, x: Array) -> Array:
        return -np.abs(x) - math.log(2)


class Logistic(Distribution):
    family = stats.logistic

    def log_density(self, x: Array) -> Array:
        return special.log_expit(x) + special.log_expit(-x)


class VonMises(Distribution):
    """On the circle from −π to π, whatever its mean."""

    supports, has_quantile = ("real", "positive"), False
    bounds = (-math.pi, math.pi)

    def log_density(self, x: Array) -> Array:
        mean, kappa = self.numbers[0], nonnegative(self.numbers[1])
        inside = kappa * (np.cos(x - mean) - 1) - np.log(2 * math.pi * special.i0e(kappa))
        return np.where(np.abs(x) > math.pi, -np.inf, inside)

    def log_cdf(self, x: Array) -> Array:
        mean, kappa = self.numbers
        ends = (stats.vonmises.cdf(end - mean, kappa) for end in (x.clip(-np.pi, np.pi), -np.pi))
        return np.log(np.subtract(*ends).clip(0, 1))

    def log_sf(self, x: Array) -> Array:
        return np.log(-np.expm1(self.log_cdf(x)))

    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        return rng.vonmises(self.numbers[0], self.numbers[1], shape)


class Poisson(Distribution):
    family, supports, discrete = stats.poisson, ("positive",), True

    def log_density(self, x: Array) -> Array:
        (rate,) = self.numbers
        return _xlog(x, np.log(rate)) - rate - _log_factorial(x)

    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        return rng.poisson(np.minimum(_within(self.numbers[0], np.inf), 1e18), shape)


class Binomial(Distribution):
    family, supports, discrete = stats.binom, ("fixed", "unit"), True

    def log_density(self, x: Array) -> Array:
        n, p = np.floor(self.numbers[0]), self.numbers[1]
        ways = _log_factorial(n) - _log_factorial(x) - _log_factorial(n - x)
        return ways + _xlog(x, np.log(p)) + _xlog(n - x, np.log1p(-p))

    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        n, p = self.numbers
        return rng.binomial(_within(n, 1e18).astype(np.int64), _within(p, 1), shape)


class NegativeBinomial(Distribution):
    family, supports, discrete = stats.nbinom, ("positive", "unit"), True

    def log_density(self, x: Array) -> Array:
        n, p = self.numbers
        ways = -special.betaln(n, x + 1) - np.log(n + x)
        mass = ways + n * np.log(p) + special.xlog1py(x, -p)
        return np.where((x < 0) | (n <= 0) | (p > 1), -np.inf, mass)

    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        n, p = self.numbers
        return Poisson(rng.gamma(_within(n, np.inf), size=shape) * (1 - p) / p).sample(rng, shape)


class Categorical(Distribution):
    """Its numbers are the probabilities of the whole numbers in its ``option``."""

    discrete = True

    def __init__(self, *numbers: Any, option: tuple[int, ...]) -> None:
        super().__init__(*numbers, option=option)
        self.supports = tuple("unit" for _ in numbers)

    def log_density(self, x: Array) -> Array:
        return self.log_mass(x - 1, x)

    def log_mass(self, low: Array, high: Array) -> Array:
        each = zip(self.option, self.numbers, strict=True)
        return np.log(sum(nonnegative(p) * ((low < x) & (x <= high)) for x, p in each))

    def from_normal(self, z: Array) -> Array:
        return np.take(self.option, np.searchsorted(np.cumsum(self.numbers)[:-1], special.ndtr(z)))


class Anything(Distribution):
    """Improper: it allows every number or, if its ``option`` is true, every whole number."""

    discrete = property(lambda self: self.option)

    def log_density(self, x: Array) -> Array:
        return 0.0 * x

    def log_mass(self, low: Array, high: Array) -> Array:
        return np.where(low < high, 0.0, -np.inf)


class Vector(Distribution):
    """Its log density has a term for each component. Only their sum has a meaning."""

    elementwise = False

    def shape(self, size: Size | None) -> Size:
        last = np.shape(self.numbers[-1])
        return last if size is None else size + last[-1:]


class MultivariateNormal(Vector):
    """Its numbers are the covariance and the mean. A singular one has draws, but no density."""

    def log_density(self, x: Array) -> Array:
        if (factor := self._cholesky_factor()) is None:
            return np.full(x.shape, np.nan)
        z = (x - self.numbers[1]) @ np.linalg.inv(factor).T
        return -0.5 * z * z - (np.log(np.diagonal(factor)) + LOG_SQRT_2PI)

    def is_degenerate_at(self, x: Array) -> Any:
        covariance, mean = self.numbers
        if self._cholesky_factor() is not None or not np.isfinite(covariance).all():
            return False
        variances, axes = np.linalg.eigh(covariance)
        negligible = SINGULAR * variances.max()
        beside = (x - mean) @ axes[:, variances <= negligible]
        return (np.square(beside) <= 100 * negligible).all(axis=-1, keepdims=True)

    def from_normal(self, z: Array) -> Array:
        """By the symmetric root, which moves smoothly with a covariance that becomes singular."""
        covariance, mean = self.numbers
        variances, axes = np.linalg.eigh(covariance)
        # NumPy too takes the absolute value of an eigenvalue that is negative.
        return mean + z @ (axes * np.sqrt(np.abs(variances))) @ axes.T

    def _cholesky_factor(self) -> Array | None:
        covariance = self.numbers[0]
        try:
            factor = np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            return None
        regular = np.diagonal(factor) ** 2 > SINGULAR * np.diagonal(covariance)
        return factor if regular.all() else None


class Dirichlet(Vector):
    def log_density(self, x: Array) -> Array:
        alpha = nonnegative(self.numbers[0]) + np.zeros_like(x)
        total = special.gammaln(alpha.sum(axis=-1, keepdims=True)) / x.shape[-1]
        terms = total + special.xlogy(alpha - 1, x) - special.gammaln(alpha)
        return np.where(
            (x < 0) | (np.abs(x.sum(axis=-1, keepdims=True) - 1) > 0.02), -np.inf, terms
        )

    def from_normal(self, z: Array) -> Array:
        (alpha,) = self.numbers
        gammas = Gamma(alpha).from_normal(z)
        if (underflowed := gammas < UNDERFLOW).any():  # near zero, P(X < x) = x^α / Γ(α + 1)
            small = (special.log_ndtr(z) + special.gammaln(alpha + 1)) / alpha
            logs = np.where(underflowed, small, np.log(np.maximum(gammas, UNDERFLOW)))
            return special.softmax(logs, axis=-1)
        return gammas / gammas.sum(axis=-1, keepdims=True)


class Multinomial(Vector):
    discrete, has_quantile = True, False

    def shape(self, size: Size | None) -> Size:
        n, p = self.numbers
        return super().shape(np.broadcast(n, p[..., 0]).shape if size is None else size)

    def log_density(self, x: Array) -> Array:
        n, p = np.expand_dims(self.numbers[0], -1), self.numbers[1]
        rest = 1 - p[..., :-1].sum(axis=-1, keepdims=True)  # NumPy ignores the last probability
        p = nonnegative(np.concatenate([p[..., :-1], np.where(abs(rest) < 1e-12, 0, rest)], -1))
        terms = special.gammaln(n + 1) / x.shape[-1] + special.xlogy(x, p) - special.gammaln(x + 1)
        return np.where(x.sum(axis=-1, keepdims=True) == n, terms, -np.inf)

    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        return rng.multinomial(self.numbers[0], self.numbers[1], shape[:-1])


def nonnegative(number: Any) -> Any:
    if isinstance(number, (float, int)):
        return number if number >= 0 else math.nan
    return np.where(number < 0, np.nan, number)


def _xlog(x: Any, log: Any) -> Array:
    """As ``special.xlogy``, at a fraction of its cost; NaN for an invalid argument."""
    return x * np.where((x == 0) & (log == -np.inf), 0, log)


def _log_factorial(x: Any) -> Array:
    x = np.asarray(x)
    if x.size > 200 and x.min() >= 0 and x.max() < len(LOG_FACTORIALS):
        return LOG_FACTORIALS[x.astype(np.intp)]
    return special.gammaln(x + 1)


def _within(number: Any, most: float) -> Array:
    """Zero in place of an invalid argument, so that one case cannot stop the others."""
    return np.where((number >= 0) & (number <= most), number, 0)
