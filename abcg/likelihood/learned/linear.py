"""The simpler kind of conditional density: a generalised linear model with chosen terms.

Where one fits, it needs far fewer simulations than a network, and it stays right in the tails,
where real data often lie and simulations do not. A term is a product of up to two of the parents'
features and one feature of the row. Terms are added while each is worth its place.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from abcg.graph.node import Array
from abcg.likelihood.examples import Examples, LogDensity
from abcg.likelihood.learned.scale import Scale
from abcg.likelihood.terms import CHOICES, MOST_CELLS, PASSES, Dictionary, Terms

QUIETEST = 1e-5


def _precision(log_variance: Array) -> Array:
    return np.exp(-log_variance.clip(2 * np.log(QUIETEST), 200))


@dataclass(frozen=True, eq=False)
class NormalRegression:
    """Normal on a scale, with a mean and a log variance that are sums of terms.

    It has no term for a point mass, so it serves only a response that has none.
    """

    scale: Scale
    mean: Terms
    log_variance: Terms

    def cost(self, examples: Examples) -> float:
        return len(examples.y)

    @classmethod
    def fit(cls, terms: Dictionary, scale: Scale, examples: Examples) -> "NormalRegression":
        y, same = scale.point(examples), np.ones(len(examples.y))
        weight = 1 / (1 + (y / 10) ** 2)  # far from the data, the noise is probably larger too
        for _ in range(CHOICES):
            x = (mean := terms.choose(y, weight)).columns(examples)
            mean = mean.fitted(x, y, weight)
            # Logarithms find the noise's order of magnitude, and scoring then refines it.
            target = np.log((y - x @ mean.weights) ** 2 + QUIETEST**2) + np.euler_gamma + np.log(2)
            noise = terms.choose(target, same)
            model = cls(scale, mean, noise.fitted(noise.columns(examples), target, same)).refit(
                examples
            )
            weight = _precision(noise.columns(examples) @ model.log_variance.weights)
        return model

    def again(self, terms: Dictionary, examples: Examples) -> "NormalRegression":
        return self.fit(terms, self.scale, examples)

    def completed(self, examples: Examples) -> "NormalRegression":
        return NormalRegression(
            self.scale, self.mean.completed(examples), self.log_variance.completed(examples)
        )

    def refit(self, examples: Examples) -> "NormalRegression":
        """The same terms, on other examples."""
        mean, noise = self.mean, self.log_variance
        examples = examples.thinned(MOST_CELLS // (len(mean.weights) + len(noise.weights)))
        y, x, z = self.scale.point(examples), mean.columns(examples), noise.columns(examples)
        for _ in range(PASSES):
            weight = _precision(z @ noise.weights)
            mean = mean.fitted(x, y, weight)
            excess = np.minimum(((y - x @ mean.weights) ** 2 + QUIETEST**2) * weight, 30) - 1
            noise = noise.fitted(z, excess - np.log(weight), np.ones(len(y)))
        return NormalRegression(self.scale, mean, noise)

    def bind(self, examples: Examples) -> LogDensity:
        mean, log_variance = self.mean.bind(examples), self.log_variance.bind(examples)
        intervals = self.scale.bind(examples)

        def log_density(parents: Array) -> Array:
            centre, (low, high, log_slope, _) = mean(parents), intervals(parents)
            log_sd = np.maximum(log_variance(parents) / 2, np.log(QUIETEST))
            unit = np.exp(-log_sd)
            if not self.scale.is_discrete:
                return log_slope - log_sd - 0.5 * (((low - centre) * unit) ** 2 + np.log(2 * np.pi))
            a, b = ((end - centre) * unit for end in (low, high))
            a, b = (special.log_ndtr(end) for end in np.where(a + b > 0, (-b, -a), (a, b)))
            return b + np.log(-np.expm1(np.minimum(a - b, -1e-300)))

        return log_density

    def draw(self, rng: np.random.Generator, examples: Examples) -> Array:
        mean, log_variance = (
            own.columns(examples) @ own.weights for own in (self.mean, self.log_variance)
        )
        return self.scale.values(rng.normal(mean, _precision(log_variance) ** -0.5), examples)

    def __str__(self) -> str:
        return "a normal regression" + {"none": ""}.get(
            self.scale.warp, f" on a {self.scale.warp} scale"
        )
