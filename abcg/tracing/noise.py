"""A generator whose draws are set from outside, which makes a prior a plain function of noise.

Each call, such as ``rng.gamma(a, b, size)``, takes some columns of standard normal noise and
returns the matching quantiles of its distribution. It also records that distribution.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from abcg.graph.node import Array

Size = tuple[int, ...]
UPPER_TAIL = 4.0  # beyond this, a probability is too near 1 to invert precisely


class Normal(NamedTuple):
    loc: Any
    scale: Any

    def at(self, noise: Array) -> Array:
        return self.loc + np.where(np.less(self.scale, 0), np.nan, self.scale) * noise

    def log_density(self, value: Array) -> Array:
        return -0.5 * ((value - self.loc) / self.scale) ** 2 - np.log(self.scale)


class LogNormal(Normal):
    def at(self, noise: Array) -> Array:
        return np.exp(super().at(noise))

    def log_density(self, value: Array) -> Array:
        return super().log_density(np.log(value)) - np.log(value)


class Uniform(NamedTuple):
    low: Any
    high: Any

    def at(self, noise: Array) -> Array:
        return self.low + np.subtract(self.high, self.low) * special.ndtr(noise)

    def log_density(self, value: Array) -> Array:
        inside = (self.low <= value) & (value <= self.high)
        return np.where(inside, -np.log(np.subtract(self.high, self.low)), -np.inf)


class Gamma(NamedTuple):
    shape: Any
    scale: Any

    def at(self, noise: Array) -> Array:
        lower = special.gammaincinv(self.shape, special.ndtr(noise))
        if (far := noise > UPPER_TAIL).any():
            lower = np.where(far, special.gammainccinv(self.shape, special.ndtr(-noise)), lower)
        return lower * self.scale

    def log_density(self, value: Array) -> Array:
        unit = value / self.scale
        return self.shape * np.log(unit) - unit - special.gammaln(self.shape) - np.log(value)


class Dirichlet(NamedTuple):
    alpha: Any

    def at(self, noise: Array) -> Array:
        gammas = Gamma(self.alpha, 1.0).at(noise)
        return gammas / gammas.sum(axis=-1, keepdims=True)

    def log_density(self, value: Array) -> Array:
        alpha = self.alpha + np.zeros_like(value)
        each = (alpha - 1) * np.log(value) - special.gammaln(alpha)
        return special.gammaln(alpha.sum(axis=-1)) + each.sum(axis=-1)


class FromScipy:
    def __init__(self, family: Any, *arguments: Any) -> None:
        self.family, self.arguments = family, arguments
        self.discrete = isinstance(family, stats.rv_discrete)

    def at(self, noise: Array) -> Array:
        value = self.family.ppf(special.ndtr(noise), *self.arguments)
        if (far := noise > UPPER_TAIL).any():
            value = np.where(far, self.family.isf(special.ndtr(-noise), *self.arguments), value)
        return value.astype(int) if self.discrete and (np.abs(value) < 1e18).all() else value

    def log_density(self, value: Array) -> Array:
        return (self.family.logpmf if self.discrete else self.family.logpdf)(value, *self.arguments)


def _integers(low: Any, high: Any = None, size: Any = None, *, endpoint: bool = False) -> Any:
    low, high = (0, low) if high is None else (low, high)
    return FromScipy(stats.randint, low, np.add(high, endpoint)), size


# NumPy's own signatures, each giving a distribution and the size asked for.
_S = FromScipy
METHODS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "normal": lambda loc=0.0, scale=1.0, size=None: (Normal(loc, scale), size),
    "standard_normal": lambda size=None: (Normal(0.0, 1.0), size),
    "lognormal": lambda mean=0.0, sigma=1.0, size=None: (LogNormal(mean, sigma), size),
    "uniform": lambda low=0.0, high=1.0, size=None: (Uniform(low, high), size),
    "random": lambda size=None: (Uniform(0.0, 1.0), size),
    "gamma": lambda shape, scale=1.0, size=None: (Gamma(shape, scale), size),
    "standard_gamma": lambda shape, size=None: (Gamma(shape, 1.0), size),
    "exponential": lambda scale=1.0, size=None: (Gamma(1.0, scale), size),
    "standard_exponential": lambda size=None: (Gamma(1.0, 1.0), size),
    "chisquare": lambda df, size=None: (Gamma(np.divide(df, 2), 2.0), size),
    "beta": lambda a, b, size=None: (_S(stats.beta, a, b), size),
    "standard_t": lambda df, size=None: (_S(stats.t, df), size),
    "standard_cauchy": lambda size=None: (_S(stats.cauchy), size),
    "laplace": lambda loc=0.0, scale=1.0, size=None: (_S(stats.laplace, loc, scale), size),
    "logistic": lambda loc=0.0, scale=1.0, size=None: (_S(stats.logistic, loc, scale), size),
    "gumbel": lambda loc=0.0, scale=1.0, size=None: (_S(stats.gumbel_r, loc, scale), size),
    "weibull": lambda a, size=None: (_S(stats.weibull_min, a), size),
    "pareto": lambda a, size=None: (_S(stats.lomax, a), size),
    "rayleigh": lambda scale=1.0, size=None: (_S(stats.rayleigh, 0, scale), size),
    "triangular": lambda left, mode, right, size=None: (
        _S(stats.triang, (mode - left) / (right - left), left, right - left),
        size,
    ),
    "poisson": lambda lam=1.0, size=None: (_S(stats.poisson, lam), size),
    "binomial": lambda n, p, size=None: (_S(stats.binom, n, p), size),
    "negative_binomial": lambda n, p, size=None: (_S(stats.nbinom, n, p), size),
    "geometric": lambda p, size=None: (_S(stats.geom, p), size),
    "integers": _integers,
}


class Untraceable(Exception):
    """The function draws in a way that cannot be driven by noise."""


class Call(NamedTuple):
    """The shape of one call's noise, around the axes of the cases."""

    before: Size
    after: Size


class Noise(np.random.Generator):
    """Serves ``columns``, shaped (*cases, columns), to the ``calls`` that a function makes.

    With no ``calls``, it finds them, and serves zeros. With ``each``, the function believes that
    it makes one draw, and gets one for every case. With no ``columns``, it only records.
    """

    def __init__(self) -> None:
        super().__init__(np.random.SFC64(0))

    def serving(
        self, cases: Size, columns: Array | None, calls: list[Call] | None, each: bool = False
    ) -> "Noise":
        self.cases, self.columns, self.each, self.finding = cases, columns, each, calls is None
        self.calls, self.used = calls or [], 0
        self.seen: list[Any] = []
        return self

    def _draw(self, distribution: Any, size: Any, vector: int = 0) -> Array:
        shape = () if size is None else tuple(np.atleast_1d(size).tolist())
        if self.each:
            shape = self.cases + shape
        elif size is None and not vector:
            shape = np.broadcast(0, *getattr(distribution, "arguments", distribution)).shape
        shape += (vector,) if vector else ()
        if self.finding:
            self.calls.append(self._locate(shape))
        if len(self.seen) >= len(self.calls):
            raise Untraceable
        before, after = self.calls[len(self.seen)]
        self.seen.append(distribution)
        if self.columns is None:
            return distribution.at(np.zeros(shape)) if self.finding else np.ones(shape)
        start, self.used = self.used, self.used + math.prod(before + after)
        noise = self.columns[..., start : self.used].reshape(self.cases + before + after)
        if before:
            noise = np.moveaxis(noise, len(self.cases), 0)
        return distribution.at(noise.reshape(shape))

    def _locate(self, shape: Size) -> Call:
        axes = len(self.cases)
        if shape[:axes] == self.cases:
            return Call((), shape[axes:])
        if shape[:1] == (math.prod(self.cases),):
            return Call((), shape[1:])
        if shape[1:] == self.cases:
            return Call(shape[:1], ())
        raise Untraceable

    def dirichlet(self, alpha: Any, size: Any = None) -> Array:
        return self._draw(Dirichlet(np.asarray(alpha, float)), size, len(alpha))

    def multivariate_normal(self, mean: Any, cov: Any, size: Any = None, **_: Any) -> Array:  # type: ignore[override]
        return mean + self._draw(Normal(0.0, 1.0), size, len(mean)) @ np.linalg.cholesky(cov).T

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:  # type: ignore[override]
        options = np.arange(a) if np.ndim(a) == 0 else np.asarray(a)
        if not replace:
            raise Untraceable
        edges = np.cumsum(np.ones(len(options)) if p is None else p)
        share = self._draw(Uniform(0.0, edges[-1]), () if size is None else size)
        return options[np.searchsorted(edges[:-1], share)]


def _method(describe: Callable[..., tuple[Any, Any]]) -> Callable[..., Array]:
    return lambda self, *args, **keywords: self._draw(*describe(*args, **keywords))


for _name, _describe in METHODS.items():
    setattr(Noise, _name, _method(_describe))
