"""A SciPy distribution as a node's prior: a function that draws it, its density and its shape."""

import inspect
import math
from typing import Any, NamedTuple

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.values import Array, Function

Shape = tuple[int, ...]

TURN = 2 * math.pi
# SciPy's circular families, each with the start of the turn into which it wraps its draws.
CIRCULAR = {"vonmises_gen": -math.pi, "wrapcauchy_gen": 0.0}
# A univariate family has a density if it defines one of these. SciPy derives the others.
DEFINING_METHODS = ("_pdf", "_logpdf", "_pmf", "_logpmf", "_cdf")
BASE_CLASSES = ("rv_continuous", "rv_discrete", "rv_generic")
ASYMMETRY = 1e-9  # the most that rounding explains, relative to a matrix's largest entry


class ScipyPrior(NamedTuple):
    """What a parameter's node takes from a SciPy distribution."""

    draw: Function
    log_density: Function | None  # None where SciPy has none that describes the draws
    shape: Shape


def is_scipy(prior: Any) -> bool:
    """Whether this is a SciPy distribution, of the classic kind or of the newer one."""
    return hasattr(prior, "rvs") or (hasattr(prior, "sample") and hasattr(prior, "icdf"))


def from_scipy(name: str, prior: Any, shape: Shape) -> ScipyPrior:
    """Turn a SciPy distribution into the prior of the parameter ``name``.

    A ``shape`` that is larger than that of one draw holds independent draws.
    """
    prior = prior if hasattr(prior, "rvs") else _Frozen(prior)
    return _univariate(prior, shape) if hasattr(prior, "ppf") else _multivariate(name, prior, shape)


class _Frozen:
    """One of SciPy's newer distributions, such as ``stats.Normal``, with the older methods."""

    def __init__(self, prior: Any) -> None:
        if isinstance(prior, type):
            raise AbcgError(f"give the prior its parameters, as in stats.{prior.__name__}(...)")
        self.prior = prior
        self.ppf = prior.icdf
        self.shape = np.shape(prior.median())
        self.discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(prior).__mro__)
        self.logpdf = prior.logpmf if self.discrete else prior.logpdf

    def rvs(self, random_state: Any, size: Shape | None = None) -> Array:
        """Draw an array of shape ``size``, which ends with the distribution's own shape."""
        lead = () if size is None else size[: len(size) - len(self.shape)]
        drawn = self.prior.sample(lead, rng=np.random.default_rng(random_state))
        return drawn.astype(np.int64) if self.discrete else drawn


def _univariate(prior: Any, shape: Shape) -> ScipyPrior:
    """The prior for a distribution of single numbers, whose parameters may be arrays."""
    shape = shape or np.shape(prior.rvs(random_state=0))
    of_components = _univariate_density(prior)

    def draw(rng: np.random.Generator, size: Shape) -> Array:
        return prior.rvs(size=size + shape, random_state=rng)

    if of_components is None:
        return ScipyPrior(draw, None, shape)

    def log_density(value: Array) -> Array:
        return of_components(value).sum(axis=tuple(range(-len(shape), 0)))

    return ScipyPrior(draw, log_density, shape)


def _univariate_density(prior: Any) -> Function | None:
    """The log density of each number, or None for a family that is known only by its draws."""
    classes = type(getattr(prior, "dist", prior)).__mro__
    for kind in classes:
        if kind.__name__ in CIRCULAR:
            return _circular_density(prior, CIRCULAR[kind.__name__])
    subclasses = [kind for kind in classes if kind.__name__ not in BASE_CLASSES]
    is_family = len(subclasses) < len(classes)
    defined = {method for kind in subclasses for method in vars(kind)}
    if is_family and defined.isdisjoint(DEFINING_METHODS):
        return None
    return _log_density_method(prior)


def _circular_density(prior: Any, start: float) -> Function | None:
    """The density on the turn where the draws lie. SciPy's own is for a turn about ``loc``."""
    _, location, scale = prior.dist._parse_args(*prior.args, **prior.kwds)
    if np.any(scale != 1):
        return None
    low = location + start

    def log_density(value: Array) -> Array:
        on_the_turn = (start <= value) & (value <= start + TURN)
        return np.where(on_the_turn, prior.logpdf(low + (value - low) % TURN), -np.inf)

    return log_density


def _multivariate(name: str, prior: Any, shape: Shape) -> ScipyPrior:
    """The prior for a distribution of vectors or matrices."""
    takes_size = "size" in inspect.signature(prior.rvs).parameters

    def sample(random_state: Any, count: int) -> Array:
        if not takes_size:
            return np.array([prior.rvs(random_state=random_state) for _ in range(count)])
        drawn = prior.rvs(size=count, random_state=random_state)
        return np.stack(drawn, axis=-1) if isinstance(drawn, tuple) else drawn

    examples = sample(np.random.default_rng(0), 2)
    if np.iscomplexobj(examples):
        raise AbcgError(
            f"the prior of '{name}' draws complex numbers; write a function that returns their "
            "real and imaginary parts"
        )
    one_draw = examples.shape[1:]
    shape = shape or one_draw
    copies = shape[: len(shape) - len(one_draw)]
    if copies + one_draw != shape:
        raise AbcgError(
            f"the prior of '{name}' draws values of shape {one_draw}, and its shape is {shape}; "
            "leave out shape=, or end it with that of a draw"
        )

    def draw(rng: np.random.Generator, size: Shape) -> Array:
        return np.reshape(sample(rng, math.prod(size + copies)), size + shape)

    if (of_one_draw := _multivariate_density(prior, examples)) is None:
        return ScipyPrior(draw, None, shape)

    def log_density(value: Array) -> Array:
        terms = np.array([of_one_draw(each) for each in value.reshape(-1, *one_draw)])
        return terms.reshape(*value.shape[: value.ndim - len(shape)], -1).sum(axis=-1)

    return ScipyPrior(draw, log_density, shape)


def _multivariate_density(prior: Any, examples: Array) -> Function | None:
    """The log density of one value, which is −∞ outside the support."""
    if (method := _log_density_method(prior)) is None:
        return None
    takes_components = isinstance(prior.rvs(random_state=0), tuple)
    # Wishart's density reads one triangle, and would allow anything in the other.
    symmetric = examples.ndim == 3 and all(map(_is_symmetric, examples))

    def log_density(value: Array) -> float:
        if symmetric and not _is_symmetric(value):
            return -np.inf
        try:
            return np.asarray(method(*value) if takes_components else method(value)).item()
        except ValueError:  # SciPy's way of saying "outside the support"
            return -np.inf

    return log_density


def _log_density_method(prior: Any) -> Function | None:
    return getattr(prior, "logpdf", None) or getattr(prior, "logpmf", None)


def _is_symmetric(matrix: Array) -> bool:
    if matrix.shape != matrix.T.shape:
        return False
    return bool(np.abs(matrix - matrix.T).max() <= ASYMMETRY * np.abs(matrix).max())
