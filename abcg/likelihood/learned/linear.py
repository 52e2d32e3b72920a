"""The simpler kind of conditional density: a generalised linear model with chosen terms.

Where one fits, it needs far fewer simulations than a network, and it stays right in the tails,
where real data often lie and simulations do not. A term is a product of up to two of the parents'
features and one feature of the row. Terms are added while each is worth its place.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from abcg.graph.node import Array
from abcg.likelihood.learned.examples import Examples, LogDensity
from abcg.likelihood.learned.scale import Scale

WORTH = 14.0  # the χ² that a term must gain: rarely reached by chance among thousands of terms
MOST_TERMS = 48
EXAMPLES_PER_TERM = 100  # with fewer, no term is added that was not chosen
MOST_PAIRED = 12  # with more features than this, no products of them are tried
CHOICES, PASSES = 3, 3  # how often the terms are chosen, and the reweighted fits after each
MOST_CELLS = 30_000_000  # of a fit, for its memory: examples times terms
QUIETEST = 1e-5  # the least noise, on the response's scale


class Terms(NamedTuple):
    """A sum of terms. Index 0 stands for the constant 1, and i for feature i − 1."""

    parents: Array  # (terms, 2)
    row: Array  # (terms, 2): a feature of the row, or a product of two
    weights: Array

    def columns(self, examples: Examples) -> Array:
        return _products(examples.parents, self.parents)[examples.owner] * _products(
            examples.context, self.row
        )

    def fitted(self, x: Array, target: Array, weight: Array) -> "Terms":
        """With the weights of least squares; ``x`` are its columns."""
        return self._replace(weights=_solve(_gram(x, weight), x.T @ (weight * target)))

    def completed(self, examples: Examples) -> "Terms":
        """With each parent's own term, and with both a parent and its logarithm wherever one is.

        An effect too weak to be chosen, or a slight bend, still adds up over many rows.
        """
        half, varies = examples.parents.shape[-1] // 2, np.ptp(examples.parents, axis=0) > 0
        chosen = [tuple(term) for term in np.hstack([self.parents, self.row]).tolist()]
        wanted: list[tuple[int, ...]] = [(0, i + 1, 0, 0) for i in range(2 * half)]
        wanted += [
            (0, (b - 1 + half) % (2 * half) + 1, *row) for a, b, *row in chosen if b > a == 0
        ]
        new = [term for term in dict.fromkeys(wanted) if term not in chosen and varies[term[1] - 1]]
        if not new or len(examples.y) < EXAMPLES_PER_TERM * (len(new) + len(chosen)):
            return self
        terms = np.array(chosen + new)
        return Terms(terms[:, :2], terms[:, 2:], np.append(self.weights, np.zeros(len(new))))

    def bind(self, examples: Examples) -> LogDensity:
        kinds, kind = np.unique(self.row, axis=0, return_inverse=True)
        columns = _products(examples.context, kinds).T.copy()
        mixing = self.weights * (np.arange(len(kinds))[:, None] == kind.ravel())

        def total(features: Array) -> Array:
            slopes = np.tensordot(mixing, _products(features, self.parents), (1, 2))
            return np.einsum("kde,ke->de", slopes.take(examples.owner, axis=2), columns)

        return total


def _products(features: Array, pairs: Array) -> Array:
    padded = np.concatenate([np.ones((*features.shape[:-1], 1)), features], axis=-1)
    return padded.take(pairs[:, 0], axis=-1) * padded.take(pairs[:, 1], axis=-1)


def _pairs(count: int, paired: int) -> Array:
    """The constant, each of ``count`` features, and the products among the first ``paired``."""
    among = range(1, 1 + paired * (paired <= MOST_PAIRED))
    return np.array([*((0, i) for i in range(count + 1)), *combinations_with_replacement(among, 2)])


class Dictionary:
    """All the terms that some examples allow. Their columns are never held side by side."""

    def __init__(self, examples: Examples, paired_parents: int, covariates: int) -> None:
        self.parents = _pairs(examples.parents.shape[-1], paired_parents)
        self.row = _pairs(examples.context.shape[-1], covariates)
        self.left = _products(examples.parents, self.parents)[examples.owner]
        self.right = _products(examples.context, self.row)
        self.most = min(MOST_TERMS, len(examples.y) // 5)

    def columns(self, chosen: list[tuple[int, int]]) -> Array:
        left, right = np.transpose(chosen)
        return self.left[:, left] * self.right[:, right]

    def choose(self, target: Array, weight: Array) -> Terms:
        """Add the best term until none is worth it, then drop those that no longer are."""

        def against(vector: Array) -> Array:
            return (self.left * (weight * vector)[:, None]).T @ self.right

        size = (self.left**2 * weight[:, None]).T @ self.right**2
        left, fit, unexplained = size.copy(), against(target), weight @ target**2
        # Among equals, a plain term is a likelier truth than a product.
        factors = np.count_nonzero(self.parents, 1)[:, None] + np.count_nonzero(self.row, 1)
        directions: list[Array] = []
        chosen, best = [], (0, 0)
        while True:
            along = against(self.columns([best])[:, 0]) - sum(d * d[best] for d in directions)
            length = np.sqrt(max(along[best], 1e-300))
            chosen.append(best)
            directions.append(along / length)
            gained = fit[best] / length
            fit, left = fit - gained * directions[-1], left - directions[-1] ** 2
            unexplained = max(unexplained - gained**2, 1e-13 * unexplained)
            gain = np.nan_to_num(fit**2 / np.where(left > 1e-9 * size, left, np.inf), posinf=0)
            best = np.unravel_index((gain * 0.98**factors).argmax(), gain.shape)
            if gain[best] <= WORTH * unexplained / len(target) or len(chosen) >= self.most:
                a, b = np.transpose(self._closed(self._pruned(chosen, target, weight)))
                return Terms(self.parents[a], self.row[b], np.zeros(len(a)))

    def _pruned(self, chosen: list, target: Array, weight: Array) -> list[tuple[int, int]]:
        x = self.columns(chosen)
        gram, fit = _gram(x, weight), x.T @ (weight * target)
        noise = weight @ (target - x @ _solve(gram, fit)) ** 2 / len(target)
        kept = list(range(len(chosen)))
        while len(kept) > 1:
            inverse = _solve(gram[np.ix_(kept, kept)], np.eye(len(kept)))
            loss = ((inverse @ fit[kept]) ** 2 / inverse.diagonal())[1:]
            if not loss.min() < WORTH * noise:
                break
            del kept[1 + loss.argmin()]
        return [chosen[i] for i in kept]

    def _closed(self, chosen: list[tuple[int, int]]) -> list[tuple[int, int]]:
        """With each term, those with fewer parents. Leaving one out would shift the posterior."""
        lower = [(int(i), right) for left, right in chosen for i in (0, *self.parents[left])]
        return list(dict.fromkeys([(int(a), int(b)) for a, b in chosen + lower]))


def _precision(log_variance: Array) -> Array:
    return np.exp(-log_variance.clip(2 * np.log(QUIETEST), 200))


def _gram(x: Array, weight: Array) -> Array:
    return (x * weight[:, None]).T @ x


def _solve(gram: Array, right: Array) -> Array:
    unit = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    scaled = np.nan_to_num(gram / unit / unit[:, None]) + 1e-12 * np.eye(len(gram))
    return (linalg.pinvh(scaled, rtol=1e-14) / unit / unit[:, None]) @ right


@dataclass(frozen=True, eq=False)
class Normal:
    """Normal on a scale, with a mean and a log variance that are sums of terms.

    It has no term for a point mass, so it serves only a response that has none.
    """

    scale: Scale
    mean: Terms
    log_variance: Terms

    def cost(self, examples: Examples) -> float:
        return len(examples.y)

    @classmethod
    def fit(cls, terms: Dictionary, scale: Scale, examples: Examples) -> "Normal":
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

    def again(self, terms: Dictionary, examples: Examples) -> "Normal":
        return self.fit(terms, self.scale, examples)

    def completed(self, examples: Examples) -> "Normal":
        return Normal(
            self.scale, self.mean.completed(examples), self.log_variance.completed(examples)
        )

    def refit(self, examples: Examples) -> "Normal":
        """The same terms, on other examples."""
        mean, noise = self.mean, self.log_variance
        examples = examples.thinned(MOST_CELLS // (len(mean.weights) + len(noise.weights)))
        y, x, z = self.scale.point(examples), mean.columns(examples), noise.columns(examples)
        for _ in range(PASSES):
            weight = _precision(z @ noise.weights)
            mean = mean.fitted(x, y, weight)
            excess = np.minimum(((y - x @ mean.weights) ** 2 + QUIETEST**2) * weight, 30) - 1
            noise = noise.fitted(z, excess - np.log(weight), np.ones(len(y)))
        return Normal(self.scale, mean, noise)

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


@dataclass(frozen=True, eq=False)
class Count:
    """Poisson with a log link; or binomial with a logit link, if there are ``trials``."""

    link: Terms
    largest: float  # no example weighs more than such a count, since far counts may follow no line
    trials: float | None = None
    column: int | None = None  # of the examples' numbers, which then are the trials

    def cost(self, examples: Examples) -> float:
        return len(examples.y)

    @classmethod
    def fit(cls, terms: Dictionary, examples: Examples, largest: float, **trials: Any) -> "Count":
        nothing = Terms(np.zeros((1, 2), int), np.zeros((1, 2), int), np.zeros(1))
        model = cls(nothing, largest, **trials)
        y, n = examples.y, model._trials(examples)
        link = np.log(y + 0.5) if n is None else np.log((y + 0.5) / (n - y + 0.5))
        for _ in range(CHOICES):
            chosen = terms.choose(*model._linearised(examples, link))
            model, link = replace(model, link=chosen)._improved(examples, link)
        return model.refit(examples)

    def again(self, terms: Dictionary, examples: Examples) -> "Count":
        return self.fit(terms, examples, self.largest, trials=self.trials, column=self.column)

    def completed(self, examples: Examples) -> "Count":
        return replace(self, link=self.link.completed(examples))

    def refit(self, examples: Examples) -> "Count":
        """The same terms, on other examples."""
        examples = examples.thinned(MOST_CELLS // len(self.link.weights))
        link = (self.link.columns(examples) @ self.link.weights).clip(-30, 60)
        return self._improved(examples, link)[0]

    def _improved(self, examples: Examples, link: Array) -> tuple["Count", Array]:
        x = self.link.columns(examples)
        for _ in range(PASSES):
            terms = self.link.fitted(x, *self._linearised(examples, link))
            link = (x @ terms.weights).clip(link - 3, link + 3).clip(-30, 60)
        return replace(self, link=terms), link

    def _linearised(self, examples: Examples, link: Array) -> tuple[Array, Array]:
        """The target and the weights of a step of Newton's method."""
        n = self._trials(examples)
        mean = np.exp(link) if n is None else n * special.expit(link)
        variance = np.maximum(mean if n is None else mean * special.expit(-link), 1e-9)
        step = ((examples.y - mean) / variance).clip(-1e4, 1e4)
        return link + step, np.minimum(variance, self.largest)

    def _trials(self, examples: Examples) -> Any:
        return self.trials if self.column is None else examples.numbers[:, self.column]

    def bind(self, examples: Examples) -> LogDensity:
        link, y, n = self.link.bind(examples), examples.y, self._trials(examples)
        constant = -special.gammaln(y + 1)
        if n is not None:
            constant += special.gammaln(n + 1) - special.gammaln(n - y + 1)

        def log_density(parents: Array) -> Array:
            eta = link(parents)
            return constant + y * eta - (np.exp(eta) if n is None else n * np.logaddexp(0, eta))

        return log_density

    def draw(self, rng: np.random.Generator, examples: Examples) -> Array:
        link, n = self.link.columns(examples) @ self.link.weights, self._trials(examples)
        if n is None:
            return rng.poisson(np.exp(np.minimum(link, 40))).astype(float)
        return rng.binomial(np.fmax(n, 0).astype(int), special.expit(link)).astype(float)

    def __str__(self) -> str:
        return f"a {'Poisson' if self.trials is self.column is None else 'binomial'} regression"
