"""A NumPy generator that does not draw: it names the distribution asked for, and passes that on.

Its subclasses say what a call returns. SciPy's ``rvs`` reaches them as one call too.
"""

import linecache
import math
import sys
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy import stats

from abcg.errors import Untraceable
from abcg.tracing import distributions as d
from abcg.tracing.distributions import Size
from abcg.tracing.diversion import SCIPY_DIVERTED
from abcg.tracing.families import FromScipy, is_described_by_its_density
from abcg.tracing.maps import Exp, Inverse, LocationScale, Power, Rescale, Shift
from abcg.tracing.pushforward import Pushforward

_SEQUENCES = (np.ndarray, list, range)
_UNUSED = np.random.SFC64(0)
_LIBRARIES = ("abcg.tracing.", "abcg.graph.", "numpy", "scipy", "numba", "pandas", "copy")


class Inconclusive(Untraceable):
    """Its simulations failed or overflowed. Other values of the parameters might serve."""


class Line(NamedTuple):
    file: str
    number: int
    columns: tuple[int | None, ...] = ()  # of the expression, which tell two draws on a line apart

    @property
    def place(self) -> str:
        return f"{Path(self.file).name}, line {self.number}"

    def __str__(self) -> str:
        source = linecache.getline(self.file, self.number).strip()
        return f"{self.place} (`{source}`)" if source else self.place


def users_line() -> Line:
    """The line that is running in the user's code."""
    frame = sys._getframe(2)
    while frame.f_back and (name := frame.f_globals.get("__name__", "")).startswith(_LIBRARIES):
        if name == "abcg.graph.functions":  # the function is a library's own
            break
        frame = frame.f_back
    columns = _columns(frame.f_code, frame.f_lasti)
    return Line(frame.f_code.co_filename, frame.f_lineno, columns)


@lru_cache(maxsize=1024)
def _columns(code: CodeType, instruction: int) -> tuple[int | None, ...]:
    return list(code.co_positions())[instruction // 2][2:]


def _scaled(base: d.Distribution, loc: Any = 0.0, scale: Any = 1.0) -> Pushforward:
    return Pushforward(base, (LocationScale(loc, scale),))


def _weibull(a: Any) -> Pushforward:
    return Pushforward(d.Exponential(), (Power(np.divide(1, d.nonnegative(a))),))


def _integers(
    low: Any, high: Any = None, size: Any = None, dtype: Any = None, endpoint: bool = False
) -> Any:
    low, high = (0, low) if high is None else (low, high)
    return FromScipy(stats.randint, low, np.add(high, endpoint, dtype=float)), size


def _correlated(mean: Any, covariance: Any) -> d.MultivariateNormal:
    if np.shape(covariance) != np.shape(mean)[-1:] * 2:
        raise ValueError(
            "mean and cov must have the same length, and cov must be one square matrix"
        )
    return d.MultivariateNormal(covariance, mean)


def _triangular(left: Any, mode: Any, right: Any, size: Any = None) -> Any:
    width = np.subtract(right, left)
    return _scaled(FromScipy(stats.triang, (mode - left) / width), left, width), size


# NumPy's own signatures. Each gives a distribution, the size asked for, and perhaps `out`.
METHODS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "normal": lambda loc=0.0, scale=1.0, size=None: (d.Normal(loc, scale), size),
    "standard_normal": lambda size=None, dtype=None, out=None: (d.Normal(0.0, 1.0), size, out),
    "lognormal": lambda mean=0.0, sigma=1.0, size=None: (
        Pushforward(d.Normal(mean, sigma), (Exp(),)),
        size,
    ),
    "uniform": lambda low=0.0, high=1.0, size=None: (_scaled(d.Uniform(), low, high - low), size),
    "random": lambda size=None, dtype=None, out=None: (d.Uniform(), size, out),
    "gamma": lambda shape, scale=1.0, size=None: (_scaled(d.Gamma(shape), 0.0, scale), size),
    "standard_gamma": lambda shape, size=None, dtype=None, out=None: (d.Gamma(shape), size, out),
    "exponential": lambda scale=1.0, size=None: (_scaled(d.Exponential(), 0.0, scale), size),
    "standard_exponential": lambda size=None, dtype=None, method=None, out=None: (
        d.Exponential(),
        size,
        out,
    ),
    "chisquare": lambda df, size=None: (_scaled(d.Gamma(df / 2), 0.0, 2.0), size),
    "beta": lambda a, b, size=None: (d.Beta(a, b), size),
    "power": lambda a, size=None: (d.Beta(a, 1.0), size),
    "standard_t": lambda df, size=None: (d.StudentT(df), size),
    "standard_cauchy": lambda size=None: (d.StudentT(1.0), size),
    "laplace": lambda loc=0.0, scale=1.0, size=None: (_scaled(d.Laplace(), loc, scale), size),
    "logistic": lambda loc=0.0, scale=1.0, size=None: (_scaled(d.Logistic(), loc, scale), size),
    "gumbel": lambda loc=0.0, scale=1.0, size=None: (
        Pushforward(d.Exponential(), (Inverse(Exp), Rescale(-1), LocationScale(loc, scale))),
        size,
    ),
    "weibull": lambda a, size=None: (_weibull(a), size),
    "rayleigh": lambda scale=1.0, size=None: (
        _weibull(2).then(LocationScale(0.0, scale * 2**0.5)),
        size,
    ),
    "pareto": lambda a, size=None: (FromScipy(stats.lomax, a), size),
    "wald": lambda mean, scale, size=None: (
        _scaled(FromScipy(stats.invgauss, mean / scale), 0.0, scale),
        size,
    ),
    "f": lambda dfnum, dfden, size=None: (FromScipy(stats.f, dfnum, dfden), size),
    "noncentral_chisquare": lambda df, nonc, size=None: (FromScipy(stats.ncx2, df, nonc), size),
    "triangular": _triangular,
    "vonmises": lambda mu, kappa, size=None: (d.VonMises(mu, kappa), size),
    "poisson": lambda lam=1.0, size=None: (d.Poisson(lam), size),
    "binomial": lambda n, p, size=None: (d.Binomial(n, p), size),
    "negative_binomial": lambda n, p, size=None: (d.NegativeBinomial(n, p), size),
    "geometric": lambda p, size=None: (Pushforward(d.NegativeBinomial(1, p), (Shift(1),)), size),
    "hypergeometric": lambda ngood, nbad, nsample, size=None: (
        FromScipy(stats.hypergeom, ngood + nbad, ngood, nsample),
        size,
    ),
    "integers": _integers,
    "dirichlet": lambda alpha, size=None: (d.Dirichlet(alpha), size),
    "multinomial": lambda n, pvals, size=None: (d.Multinomial(n, pvals), size),
    "multivariate_normal": lambda mean, cov, size=None, *_, **__: (_correlated(mean, cov), size),
}

# The families of SciPy that are quicker here, as functions of their shape parameters.
FAMILIES: dict[type, Callable[..., d.Distribution | Pushforward]] = {
    type(stats.halfnorm): d.HalfNormal,
    type(stats.halfcauchy): d.HalfCauchy,
    type(stats.uniform): d.Uniform,
    type(stats.expon): d.Exponential,
    type(stats.gamma): d.Gamma,
    type(stats.beta): d.Beta,
    type(stats.t): d.StudentT,
    type(stats.laplace): d.Laplace,
    type(stats.logistic): d.Logistic,
    type(stats.poisson): d.Poisson,
    type(stats.binom): d.Binomial,
    type(stats.nbinom): d.NegativeBinomial,
    type(stats.weibull_min): _weibull,
    type(stats.cauchy): lambda: d.StudentT(1.0),
    type(stats.bernoulli): lambda p: d.Binomial(1, p),
    type(stats.lognorm): lambda s: Pushforward(d.Normal(0.0, s), (Exp(),)),
    type(stats.invgamma): lambda a: Pushforward(d.Gamma(a), (Power(-1),)),
}
# More calls than this cannot all be returned. It ends a loop that draws until it is content.
SPARE_DRAWS, DRAWS_PER_VALUE = 64, 4
MOST_CHOICES = 100  # beyond this, a choice among equals is drawn as an index


class Tracer(np.random.Generator):
    """Serves one call of a function, which makes a result of this ``shape`` for each of ``cases``.

    With ``spread``, the function believes that it makes one case, and gets draws for all.
    """

    finished = False  # whether the function has returned

    def __init__(self, cases: Size, shape: Size, spread: bool = False) -> None:
        super().__init__(_UNUSED)
        self.cases, self.spread, self.count = cases, spread, 0
        self.most_draws = SPARE_DRAWS + DRAWS_PER_VALUE * math.prod(shape)
        self.refusal: Untraceable | None = None  # kept, in case the function catches it

    def run(self, call: Any) -> Any:
        """What a call returns when it is given this generator."""
        with SCIPY_DIVERTED:
            return call(self)

    def draw(self, distribution: Pushforward, shape: Size) -> Any:
        raise NotImplementedError

    def plain(self, value: Any) -> Any:
        """An argument of a draw, as a number or an array that the function cannot edit later."""
        if isinstance(value, _SEQUENCES) or hasattr(value, "iloc"):
            return np.array(value)
        return value

    def refuse(self, cause: str, line: Line | None = None) -> NoReturn:
        self.refusal = self.refusal or Untraceable(f"{line or users_line()} {cause}")
        raise self.refusal

    def _serve(self, asked: d.Distribution | Pushforward, size: Any, out: Any = None) -> Any:
        self.count += 1
        if self.count > self.most_draws:
            self.refuse("draws far more often than there are values to return")
        distribution = asked if isinstance(asked, Pushforward) else Pushforward(asked)
        if tuple in map(type, distribution.numbers):
            distribution = distribution.with_numbers(map(np.asarray, distribution.numbers))
        size = size if out is None else out.shape
        if size is not None and type(size) is not tuple:
            size = tuple(np.atleast_1d(size).tolist())
        if self.spread:
            size = self.cases + (size or ())
        if size is None and distribution.maps:
            size = np.broadcast(0, *distribution.numbers).shape
        drawn = self.draw(distribution, distribution.base.shape(size))
        if out is None:
            return drawn
        out[...] = drawn
        return out

    def choice(  # type: ignore[override]
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None, *, shuffle: bool = True
    ) -> Any:
        options = np.asarray(self.plain(a))
        count = len(options) if options.ndim else int(options)
        if not replace:
            self.refuse("draws without replacement")
        if p is None and count > MOST_CHOICES:
            index = self.integers(count, size=size)
            return options[index] if options.ndim else index
        whole = options.ndim == 1 and options.dtype.kind in "iu"
        shares = np.full(count, 1 / count) if p is None else self.plain(p)
        values = tuple(options.tolist() if whole else range(count))
        drawn = self._serve(d.Categorical(*shares, option=values), size)
        return drawn if whole or not options.ndim else options[drawn]

    def draw_from_scipy(self, family: Any, /, *args: Any, **keywords: Any) -> Any:
        """Serve ``family.rvs`` as one draw. With None, SciPy makes it of the generator's draws."""
        discrete = isinstance(family, stats.rv_discrete)
        names = _argument_names(family.shapes, discrete)
        given = dict(zip(names, args, strict=False), **keywords)
        given = {name: self.plain(given[name]) for name in names if name in given}
        loc, scale, size = given.get("loc", 0), given.get("scale", 1), given.get("size")
        if type(family) is type(stats.norm):
            return self._serve(d.Normal(loc, scale), size)
        shapes = [given[name] for name in names[: family.numargs]]
        if not is_described_by_its_density(family, shapes):
            return None
        known = FAMILIES.get(type(family))
        standard = known(*shapes) if known else FromScipy(family, *shapes)
        standard = standard if isinstance(standard, Pushforward) else Pushforward(standard)
        if discrete:
            return self._serve(standard.then(Shift(loc)) if "loc" in given else standard, size)
        return self._serve(standard.then(LocationScale(loc, scale)), size)

    @property
    def bit_generator(self) -> NoReturn:
        self.refuse("hands the generator to other code")

    def __reduce__(self) -> tuple[Any, ...]:
        """Once its call is over, it may come back from the process that made the call."""
        if not self.finished:
            self.refuse("copies the generator")
        return _blank, (type(self),), vars(self), None, None, _fill


def _blank(kind: type[Tracer]) -> Tracer:
    tracer = kind.__new__(kind)
    np.random.Generator.__init__(tracer, _UNUSED)
    return tracer


def _fill(tracer: Tracer, attributes: dict[str, Any]) -> None:
    vars(tracer).update(attributes)


def _served(describe: Callable[..., tuple[Any, ...]]) -> Callable[..., Any]:
    def method(self: Tracer, *args: Any, **keywords: Any) -> Any:
        out = {"out": keywords.pop("out")} if "out" in keywords else {}
        keywords = {name: self.plain(value) for name, value in keywords.items()}
        return self._serve(*describe(*map(self.plain, args), **keywords, **out))

    return method


def _refused(name: str) -> Callable[..., Any]:
    return lambda self, *args, **keywords: self.refuse(f"uses rng.{name}, which is not traced")


for _name in dir(np.random.Generator):
    if not _name.startswith("_") and _name not in vars(Tracer):
        setattr(Tracer, _name, _served(METHODS[_name]) if _name in METHODS else _refused(_name))


@cache
def _argument_names(shapes: str | None, discrete: bool) -> list[str]:
    return [*(shapes or "").replace(",", " ").split(), "loc", *["scale"] * (not discrete), "size"]
