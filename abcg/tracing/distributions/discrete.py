"""The common distributions of one whole number. Their densities are only asked at whole numbers."""

from typing import Any

import numpy as np
from scipy import special, stats
from typing_extensions import override

from abcg.graph.cases import Size
from abcg.graph.values import Array
from abcg.tracing.distributions.base import LARGEST_COUNT, Distribution, nonnegative

# log n!, at the index n. It makes the density of a large table of counts four times as quick.
LOG_FACTORIALS = special.gammaln(np.arange(1, 1 << 14))
FEWEST_TO_LOOK_UP = 200  # for fewer counts, to check their range costs more than the table saves
LARGEST_PLAIN_SHAPE = 1e5  # beyond this, log Γ(n + x) − log Γ(n) loses too many digits


class Poisson(Distribution):
    """The Poisson distribution. Its number is the mean."""

    family = stats.poisson
    supports = ("positive",)
    discrete = True

    @override
    def log_density(self, x: Array) -> Array:
        (mean,) = self.numbers
        return _times_log(x, np.log(mean)) - mean - _log_factorial(x)

    @override
    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        (mean,) = self.numbers
        return rng.poisson(np.minimum(_valid_or_zero(mean, np.inf), LARGEST_COUNT), shape)


class Binomial(Distribution):
    """The binomial distribution. Its numbers are the trials, and the chance of a success."""

    family = stats.binom
    supports = ("fixed", "unit")
    discrete = True

    @override
    def log_density(self, x: Array) -> Array:
        n, p = self.numbers
        n = np.floor(n)
        log_ways = _log_factorial(n) - _log_factorial(x) - _log_factorial(n - x)
        return log_ways + _times_log(x, np.log(p)) + _times_log(n - x, np.log1p(-p))

    @override
    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        n, p = self.numbers
        trials = _valid_or_zero(n, LARGEST_COUNT).astype(np.int64)
        return rng.binomial(trials, _valid_or_zero(p, 1), shape)


class NegativeBinomial(Distribution):
    """The failures before the n-th success. Its numbers are n, and the chance of a success."""

    family = stats.nbinom
    supports = ("positive", "unit")
    discrete = True

    @override
    def log_density(self, x: Array) -> Array:
        n, p = self.numbers
        if np.size(x) < np.broadcast(n, p, x).size and np.max(n) < LARGEST_PLAIN_SHAPE:
            return self._at_shared_counts(x)
        log_ways = -special.betaln(n, x + 1) - np.log(n + x)
        log_mass = log_ways + n * np.log(p) + special.xlog1py(x, -p)
        return np.where((x < 0) | (n <= 0) | (p > 1), -np.inf, log_mass)

    def _at_shared_counts(self, x: Array) -> Array:
        """The log density where many cases have the same count, as the particles of a filter do.

        Only one logarithm depends on both the case and the count, so it takes a third of the time.
        """
        n, p = self.numbers
        of_cases = np.where((n > 0) & (p <= 1), n * np.log(p) - special.gammaln(n), -np.inf)
        log_mass = special.gammaln(n + x) - _log_factorial(x) + of_cases
        return log_mass + _times_log(x, np.log1p(-p))

    @override
    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        n, p = self.numbers
        mean = rng.gamma(_valid_or_zero(n, np.inf), size=shape) * (1 - p) / p
        return Poisson(mean).sample(rng, shape)


class Categorical(Distribution):
    """One of the whole numbers in its ``option``. Its numbers are their probabilities."""

    discrete = True

    def __init__(self, *numbers: Any, option: tuple[int, ...]) -> None:
        super().__init__(*numbers, option=option)
        self.supports = tuple("unit" for _ in numbers)

    @override
    def log_density(self, x: Array) -> Array:
        return self.log_mass(x - 1, x)

    @override
    def log_mass(self, low: Array, high: Array) -> Array:
        categories = zip(self.option, self.numbers, strict=True)
        return np.log(sum(nonnegative(p) * ((low < x) & (x <= high)) for x, p in categories))

    @override
    def from_normal(self, z: Array) -> Array:
        return np.take(self.option, np.searchsorted(np.cumsum(self.numbers)[:-1], special.ndtr(z)))


def _times_log(x: Any, log: Any) -> Array:
    """The product, with 0 log 0 = 0. It is ``special.xlogy`` at a fraction of the cost."""
    return x * np.where((x == 0) & (log == -np.inf), 0, log)


def _log_factorial(x: Any) -> Array:
    """The logarithm of x!, from a table where that is quicker."""
    x = np.asarray(x)
    if x.size > FEWEST_TO_LOOK_UP and x.min() >= 0 and x.max() < len(LOG_FACTORIALS):
        return LOG_FACTORIALS[x.astype(np.intp)]
    return special.gammaln(x + 1)


def _valid_or_zero(number: Any, most: float) -> Array:
    """Zero in place of an invalid argument, so that one case cannot stop the others' draws."""
    return np.where((number >= 0) & (number <= most), number, 0)
