"""The simpler kind of conditional density: a normal regression on chosen terms.

Where one fits, it needs far fewer simulations than a network, and it stays right in the tails,
where real data often lie and simulations do not. Its mean and its log variance are both sums of
the terms of `terms.py`, and are fitted in turns.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from typing_extensions import override

from abcg.graph.values import Array
from abcg.likelihood.examples import Estimator, Examples, LogDensity
from abcg.likelihood.learned.scale import Scale
from abcg.likelihood.terms import STEPWISE, Dictionary, Terms

QUIETEST = 1e-5  # the least sd, on the response's scale
LARGEST_LOG_VARIANCE = 200  # so that a weight does not underflow
FAR = 10  # units from the data, where a first fit gives a simulation half its weight
LARGEST_SQUARE = 30  # of a standardised residual, lest one outlier steer the variance


@dataclass(frozen=True, eq=False)
class NormalRegression(Estimator):
    """Normal on a scale, with a mean and a log variance that are sums of terms.

    It has no term for a point mass, so it serves only a response that has none.
    """

    scale: Scale
    mean: Terms
    log_variance: Terms

    @classmethod
    def fit(cls, terms: Dictionary, scale: Scale, examples: Examples) -> "NormalRegression":
        """Choose the terms from the dictionary of these examples, and fit them."""
        y = scale.point(examples)
        equal = np.ones(len(y))
        weight = 1 / (1 + (y / FAR) ** 2)  # far from the data, the noise is probably larger too
        mean = None
        for _ in range(STEPWISE.choices):
            # Where some rows are far more precise than the rest, any one term that the rest need
            # would spoil those, and could never enter. So each choice goes on from the last.
            mean = terms.choose(y, weight, start=mean)
            x = mean.columns(examples)
            mean = mean.fitted(x, y, weight)
            # The logarithm of a squared residual, less the mean of a log χ², estimates the log
            # variance roughly. `refit` then refines that.
            target = np.log((y - x @ mean.weights) ** 2 + QUIETEST**2) + np.euler_gamma + np.log(2)
            noise = terms.choose(target, equal)
            z = noise.columns(examples)
            model = cls(scale, mean, noise.fitted(z, target, equal)).refit(examples)
            weight = _precision(z @ model.log_variance.weights)
        return model

    def again(self, terms: Dictionary, examples: Examples) -> "NormalRegression":
        """Fit other examples on the same scale, and choose the terms afresh."""
        return self.fit(terms, self.scale, examples)

    def completed(self, examples: Examples) -> "NormalRegression":
        """Add the weak terms of `Terms.completed`, which are still to be fitted."""
        mean = self.mean.completed(examples)
        return replace(self, mean=mean, log_variance=self.log_variance.completed(examples))

    def refit(self, examples: Examples) -> "NormalRegression":
        """Fit the same terms to other examples, by Fisher's scoring."""
        mean = self.mean
        noise = self.log_variance
        examples = examples.thinned(STEPWISE.most_cells // (len(mean.weights) + len(noise.weights)))
        y = self.scale.point(examples)
        x = mean.columns(examples)
        z = noise.columns(examples)
        for _ in range(STEPWISE.passes):
            weight = _precision(z @ noise.weights)
            mean = mean.fitted(x, y, weight)
            squares = ((y - x @ mean.weights) ** 2 + QUIETEST**2) * weight
            excess = np.minimum(squares, LARGEST_SQUARE) - 1
            noise = noise.fitted(z, excess - np.log(weight), np.ones(len(y)))
        return NormalRegression(self.scale, mean, noise)

    @override
    def cost(self, examples: Examples) -> float:
        return len(examples.y)

    @override
    def bind(self, examples: Examples) -> LogDensity:
        mean_at = self.mean.bind(examples)
        log_variance_at = self.log_variance.bind(examples)
        intervals_at = self.scale.bind(examples)

        def log_density(parents: Array) -> Array:
            mean = mean_at(parents)
            log_sd = np.maximum(log_variance_at(parents) / 2, np.log(QUIETEST))
            precision = np.exp(-log_sd)
            low, high, log_slope, _ = intervals_at(parents)
            z = (low - mean) * precision
            if self.scale.is_discrete:
                return _log_mass(z, (high - mean) * precision)
            return log_slope - log_sd - 0.5 * (z**2 + np.log(2 * np.pi))

        return log_density

    @override
    def draw(self, rng: np.random.Generator, examples: Examples) -> Array:
        mean = self.mean.columns(examples) @ self.mean.weights
        log_variance = self.log_variance.columns(examples) @ self.log_variance.weights
        return self.scale.values(rng.normal(mean, _precision(log_variance) ** -0.5), examples)

    @override
    def __str__(self) -> str:
        if self.scale.warp == "none":
            return "a normal regression"
        return f"a normal regression on a {self.scale.warp} scale"


def _precision(log_variance: Array) -> Array:
    return np.exp(-log_variance.clip(2 * np.log(QUIETEST), LARGEST_LOG_VARIANCE))


def _log_mass(low: Array, high: Array) -> Array:
    """Return the log of a standard normal's mass between two ends."""
    # The lower tail is the precise one, so an interval above zero is reflected.
    lower, upper = special.log_ndtr(np.where(low + high > 0, (-high, -low), (low, high)))
    return upper + np.log(-np.expm1(np.minimum(lower - upper, -1e-300)))
