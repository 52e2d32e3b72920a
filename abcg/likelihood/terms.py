"""Sums of products of features, and the choice of those that a regression needs."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import linalg

from abcg.graph.node import Array
from abcg.likelihood.examples import Examples, LogDensity

WORTH = 14.0  # the χ² that a term must gain: rarely reached by chance among thousands of terms
MOST_TERMS = 48
EXAMPLES_PER_TERM = 100  # with fewer, no term is added that was not chosen
MOST_PAIRED = 12  # with more features than this, no products of them are tried
CHOICES, PASSES = 3, 3  # how often the terms are chosen, and the reweighted fits after each
MOST_CELLS = 30_000_000  # of a fit, for its memory: examples times terms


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


def _gram(x: Array, weight: Array) -> Array:
    return (x * weight[:, None]).T @ x


def _solve(gram: Array, right: Array) -> Array:
    unit = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    scaled = np.nan_to_num(gram / unit / unit[:, None]) + 1e-12 * np.eye(len(gram))
    return (linalg.pinvh(scaled, rtol=1e-14) / unit / unit[:, None]) @ right
