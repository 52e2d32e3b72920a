"""The distribution that each method of NumPy's generator, and each family of SciPy, draws from."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import stats

from abcg.tracing.distributions.base import Distribution, nonnegative
from abcg.tracing.distributions.continuous import (
    Beta,
    Exponential,
    Gamma,
    HalfCauchy,
    HalfNormal,
    Laplace,
    Logistic,
    Normal,
    StudentT,
    Uniform,
    VonMises,
)
from abcg.tracing.distributions.discrete import Binomial, NegativeBinomial, Poisson
from abcg.tracing.distributions.from_scipy import FromScipy, is_described_by_its_density
from abcg.tracing.distributions.vectors import Dirichlet, Multinomial, MultivariateNormal
from abcg.tracing.maps.invertible import Exp, Inverse, LocationScale, Power, Rescale, Shift
from abcg.tracing.pushforward import Pushforward

# What a call asks for: a distribution, a size and, if the method takes it, the array ``out``.
Request = tuple[Any, ...]


def _scaled(base: Distribution, loc: Any, scale: Any) -> Pushforward:
    return Pushforward(base, (LocationScale(loc, scale),))


def _lognormal(mean: Any, sigma: Any) -> Pushforward:
    return Pushforward(Normal(mean, sigma), (Exp(),))


def _weibull(a: Any) -> Pushforward:
    return Pushforward(Exponential(), (Power(np.divide(1, nonnegative(a))),))


def _gumbel(loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Request:
    return Pushforward(Exponential(), (Inverse(Exp), Rescale(-1), LocationScale(loc, scale))), size


def _rayleigh(scale: Any = 1.0, size: Any = None) -> Request:
    return _weibull(2).then(LocationScale(0.0, scale * 2**0.5)), size


def _wald(mean: Any, scale: Any, size: Any = None) -> Request:
    return _scaled(FromScipy(stats.invgauss, mean / scale), 0.0, scale), size


def _triangular(left: Any, mode: Any, right: Any, size: Any = None) -> Request:
    width = np.subtract(right, left)
    return _scaled(FromScipy(stats.triang, (mode - left) / width), left, width), size


def _hypergeometric(ngood: Any, nbad: Any, nsample: Any, size: Any = None) -> Request:
    return FromScipy(stats.hypergeom, ngood + nbad, ngood, nsample), size


def _integers(
    low: Any, high: Any = None, size: Any = None, dtype: Any = None, endpoint: bool = False
) -> Request:
    if high is None:
        high = low
        low = 0
    return FromScipy(stats.randint, low, np.add(high, endpoint, dtype=float)), size


def _standard_exponential(
    size: Any = None, dtype: Any = None, method: Any = None, out: Any = None
) -> Request:
    return Exponential(), size, out


def _multivariate_normal(mean: Any, cov: Any, size: Any = None, *_: Any, **__: Any) -> Request:
    if np.shape(cov) != np.shape(mean)[-1:] * 2:
        raise ValueError(
            "mean and cov must have the same length, and cov must be one square matrix"
        )
    return MultivariateNormal(cov, mean), size


# By the name of a method of the generator, a function with that method's signature.
METHODS: dict[str, Callable[..., Request]] = {
    "normal": lambda loc=0.0, scale=1.0, size=None: (Normal(loc, scale), size),
    "standard_normal": lambda size=None, dtype=None, out=None: (Normal(0.0, 1.0), size, out),
    "lognormal": lambda mean=0.0, sigma=1.0, size=None: (_lognormal(mean, sigma), size),
    "uniform": lambda low=0.0, high=1.0, size=None: (_scaled(Uniform(), low, high - low), size),
    "random": lambda size=None, dtype=None, out=None: (Uniform(), size, out),
    "gamma": lambda shape, scale=1.0, size=None: (_scaled(Gamma(shape), 0.0, scale), size),
    "standard_gamma": lambda shape, size=None, dtype=None, out=None: (Gamma(shape), size, out),
    "exponential": lambda scale=1.0, size=None: (_scaled(Exponential(), 0.0, scale), size),
    "standard_exponential": _standard_exponential,
    "chisquare": lambda df, size=None: (_scaled(Gamma(df / 2), 0.0, 2.0), size),
    "beta": lambda a, b, size=None: (Beta(a, b), size),
    "power": lambda a, size=None: (Beta(a, 1.0), size),
    "standard_t": lambda df, size=None: (StudentT(df), size),
    "standard_cauchy": lambda size=None: (StudentT(1.0), size),
    "laplace": lambda loc=0.0, scale=1.0, size=None: (_scaled(Laplace(), loc, scale), size),
    "logistic": lambda loc=0.0, scale=1.0, size=None: (_scaled(Logistic(), loc, scale), size),
    "gumbel": _gumbel,
    "weibull": lambda a, size=None: (_weibull(a), size),
    "rayleigh": _rayleigh,
    "pareto": lambda a, size=None: (FromScipy(stats.lomax, a), size),
    "wald": _wald,
    "f": lambda dfnum, dfden, size=None: (FromScipy(stats.f, dfnum, dfden), size),
    "noncentral_chisquare": lambda df, nonc, size=None: (FromScipy(stats.ncx2, df, nonc), size),
    "triangular": _triangular,
    "vonmises": lambda mu, kappa, size=None: (VonMises(mu, kappa), size),
    "poisson": lambda lam=1.0, size=None: (Poisson(lam), size),
    "binomial": lambda n, p, size=None: (Binomial(n, p), size),
    "negative_binomial": lambda n, p, size=None: (NegativeBinomial(n, p), size),
    "geometric": lambda p, size=None: (Pushforward(NegativeBinomial(1, p), (Shift(1),)), size),
    "hypergeometric": _hypergeometric,
    "integers": _integers,
    "dirichlet": lambda alpha, size=None: (Dirichlet(alpha), size),
    "multinomial": lambda n, pvals, size=None: (Multinomial(n, pvals), size),
    "multivariate_normal": _multivariate_normal,
}

# The families of SciPy that are quicker here, as functions of their shape parameters.
FAMILIES: dict[type, Callable[..., Distribution | Pushforward]] = {
    type(stats.halfnorm): HalfNormal,
    type(stats.halfcauchy): HalfCauchy,
    type(stats.uniform): Uniform,
    type(stats.expon): Exponential,
    type(stats.gamma): Gamma,
    type(stats.beta): Beta,
    type(stats.t): StudentT,
    type(stats.laplace): Laplace,
    type(stats.logistic): Logistic,
    type(stats.poisson): Poisson,
    type(stats.binom): Binomial,
    type(stats.nbinom): NegativeBinomial,
    type(stats.weibull_min): _weibull,
    type(stats.cauchy): lambda: StudentT(1.0),
    type(stats.bernoulli): lambda p: Binomial(1, p),
    type(stats.lognorm): lambda s: _lognormal(0.0, s),
    type(stats.invgamma): lambda a: Pushforward(Gamma(a), (Power(-1),)),
}


def rvs_arguments(family: Any) -> tuple[str, ...]:
    """The names of the arguments of ``family.rvs``, in their order."""
    return _rvs_arguments(family.shapes, isinstance(family, stats.rv_discrete))


@cache
def _rvs_arguments(shapes: str | None, discrete: bool) -> tuple[str, ...]:
    shape_names = (shapes or "").replace(",", " ").split()
    return (*shape_names, "loc", "size") if discrete else (*shape_names, "loc", "scale", "size")


def of_scipy_family(family: Any, arguments: dict[str, Any]) -> Pushforward | None:
    """What ``family.rvs`` draws from, or None if its density may not describe its draws."""
    loc = arguments.get("loc", 0)
    scale = arguments.get("scale", 1)
    if type(family) is type(stats.norm):
        return Pushforward(Normal(loc, scale))
    shapes = [arguments[name] for name in rvs_arguments(family)[: family.numargs]]
    if not is_described_by_its_density(family, shapes):
        return None
    written_out = FAMILIES.get(type(family))
    standard = written_out(*shapes) if written_out else FromScipy(family, *shapes)
    if not isinstance(standard, Pushforward):
        standard = Pushforward(standard)
    if isinstance(family, stats.rv_discrete):
        return standard.then(Shift(loc)) if "loc" in arguments else standard
    return standard.then(LocationScale(loc, scale))
