"""Sums of products of features, and the choice of those that a regression needs.

A *term* is a product of up to two features of the parents and up to two of the row. A `Dictionary`
holds all that some examples allow, and chooses among them by forward selection: it adds the term
that most reduces the weighted squared error, until none gains more than chance would.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import linalg

from abcg.graph.values import Array
from abcg.likelihood.examples import Examples, LogDensity

Term = tuple[int, int]  # in a dictionary: which product of the parents, and which of the row
CONSTANT: Term = (0, 0)


@dataclass(frozen=True)
class Stepwise:
    """How the terms of a regression are chosen and fitted."""

    worth: float = 14.0  # the χ² that a term must gain, which chance rarely reaches in thousands
    product_discount: float = 0.98  # on a gain, for each factor: among equals, the plainer wins
    most_terms: int = 48  # that are chosen,
    # or so many for each parent and covariate, if that is more. The parents are centred, so a
    # coefficient and its covariate need two terms: their product, and the covariate alone.
    terms_for_an_input: int = 2
    examples_to_choose: int = 5  # for each term that is chosen, at least
    examples_to_complete: int = 100  # for each term; with fewer, none is added that was not chosen
    most_paired: int = 12  # with more features than this, no products of them are tried
    choices: int = 3  # how often the terms are chosen, each time with better weights
    passes: int = 3  # of reweighted least squares, after each choice
    most_cells: int = 30_000_000  # examples times terms in a fit, for its memory
    cells_at_once: int = 4_000_000  # of those, beyond which no copy of them all is made


STEPWISE = Stepwise()


class Terms(NamedTuple):
    """A weighted sum of terms. Index 0 stands for the constant 1, and i for feature i − 1."""

    parents: Array  # (terms, 2): the two factors from the parents
    row: Array  # (terms, 2): and the two from the row
    weights: Array  # (terms,)

    def columns(self, examples: Examples) -> Array:
        """Return the value of each term in some simulations: (examples, terms)."""
        x = np.empty((len(examples.y), len(self.weights)))
        # A block's features are copied too, and may be far more than its terms.
        width = x.shape[1] + examples.parents.shape[1] + examples.context.shape[1]
        for block in _blocks(len(x), width):
            x[block] = _products(examples.parents[examples.owner[block]], self.parents)
            x[block] *= _products(examples.context[block], self.row)
        return x

    def fitted(self, x: Array, target: Array, weight: Array) -> "Terms":
        """Return it with the weights of least squares. ``x`` are its columns."""
        return self._replace(weights=_solve(_gram(x, weight), x.T @ (weight * target)))

    def completed(self, examples: Examples) -> "Terms":
        """Add each parent as a term, and both a parent and its logarithm wherever one of them is.

        An effect too weak to be chosen, or a slight bend, still adds up over many rows.
        """
        features = examples.parents.shape[-1]
        varies = np.ptp(examples.parents, axis=0) > 0
        chosen = [tuple(term) for term in np.hstack([self.parents, self.row]).tolist()]
        wanted: list[tuple[int, ...]] = [(0, index, 0, 0) for index in range(1, features + 1)]
        for first, second, *row in chosen:
            if first == 0 and second > 0:
                twin = (second - 1 + features // 2) % features + 1  # logarithms are the second half
                wanted.append((0, twin, *row))
        new = [term for term in dict.fromkeys(wanted) if term not in chosen and varies[term[1] - 1]]
        if not new or len(examples.y) < STEPWISE.examples_to_complete * (len(new) + len(chosen)):
            return self
        terms = np.array(chosen + new)
        return Terms(terms[:, :2], terms[:, 2:], np.append(self.weights, np.zeros(len(new))))

    def bind(self, examples: Examples) -> LogDensity:
        """Return the sum at these examples, as a function of their parents' features.

        Terms with the same product of the row are added first, once for each owner.
        """
        row_products, product_of = np.unique(self.row, axis=0, return_inverse=True)
        columns = _products(examples.context, row_products).T.copy()
        mixing = self.weights * (np.arange(len(row_products))[:, None] == product_of.ravel())

        def total(features: Array) -> Array:
            slopes = np.tensordot(mixing, _products(features, self.parents), (1, 2))
            return np.einsum("kde,ke->de", slopes.take(examples.owner, axis=2), columns)

        return total


def _products(features: Array, pairs: Array) -> Array:
    padded = np.concatenate([np.ones((*features.shape[:-1], 1)), features], axis=-1)
    return padded.take(pairs[:, 0], axis=-1) * padded.take(pairs[:, 1], axis=-1)


def _pairs(count: int, paired: int) -> Array:
    """List the constant, each of ``count`` features, and products among the first ``paired``."""
    singles = [(0, index) for index in range(count + 1)]
    among = range(1, 1 + paired) if paired <= STEPWISE.most_paired else ()
    return np.array([*singles, *combinations_with_replacement(among, 2)])


class Dictionary:
    """All the terms that some examples allow.

    Products are taken among the first ``paired_parents`` features of the parents, and among the
    first ``covariates`` of the row. A term's column is a column of ``left`` times one of ``right``,
    so the many columns are never held side by side.
    """

    def __init__(self, examples: Examples, paired_parents: int, covariates: int) -> None:
        self.parents = _pairs(examples.parents.shape[-1], paired_parents)
        self.row = _pairs(examples.context.shape[-1], covariates)
        self.left = _products(examples.parents[examples.owner], self.parents)
        self.right = _products(examples.context, self.row)
        most = max(STEPWISE.most_terms, STEPWISE.terms_for_an_input * (paired_parents + covariates))
        self.most = min(most, len(examples.y) // STEPWISE.examples_to_choose)

    def columns(self, chosen: list[Term]) -> Array:
        """Return the values of some terms: (examples, terms)."""
        left, right = np.transpose(chosen)
        return self.left[:, left] * self.right[:, right]

    def choose(self, target: Array, weight: Array, start: Terms | None = None) -> Terms:
        """Choose the terms of a weighted regression of ``target``. Their weights are left zero.

        The search goes on from the terms of ``start``, and may drop any of them.
        """
        first = self._places(start) if start else [CONSTANT]
        chosen = self._closed(self._pruned(self._forward(target, weight, first), target, weight))
        left, right = np.transpose(chosen)
        return Terms(self.parents[left], self.row[right], np.zeros(len(chosen)))

    def _places(self, terms: Terms) -> list[Term]:
        """Find terms that were chosen from this dictionary in it again."""
        left = (terms.parents[:, None] == self.parents).all(axis=2).argmax(axis=1)
        right = (terms.row[:, None] == self.row).all(axis=2).argmax(axis=1)
        return list(zip(left.tolist(), right.tolist(), strict=True))

    def _forward(self, target: Array, weight: Array, first: list[Term]) -> list[Term]:
        """Take the ``first`` terms, and then add the best one until none is worth it.

        That is Gram-Schmidt on inner products alone. Each array here has an entry for every term:
        (products of the parents, products of the row).
        """

        def inner_products(vector: Array) -> Array:
            return (self.left * (weight * vector)[:, None]).T @ self.right

        size = (self.left**2 * weight[:, None]).T @ self.right**2
        factors = np.count_nonzero(self.parents, 1)[:, None] + np.count_nonzero(self.row, 1)
        discount = STEPWISE.product_discount**factors
        # Of each term's part that the chosen ones do not span: its size, and its product with the
        # target.
        new_size = size
        new_fit = inner_products(target)
        unexplained = weight @ target**2
        directions: list[Array] = []
        chosen: list[Term] = []
        best, *waiting = first
        while True:
            spanned = sum(direction * direction[best] for direction in directions)
            along = inner_products(self.columns([best])[:, 0]) - spanned
            length = np.sqrt(max(along[best], 1e-300))
            chosen.append(best)
            directions.append(along / length)
            gained = new_fit[best] / length
            new_fit = new_fit - gained * directions[-1]
            new_size = new_size - directions[-1] ** 2
            unexplained = max(unexplained - gained**2, 1e-13 * unexplained)

            is_new = new_size > 1e-9 * size
            waiting = [term for term in waiting if is_new[term]]
            if waiting:
                best = waiting.pop(0)
                continue
            gain = np.nan_to_num(new_fit**2 / np.where(is_new, new_size, np.inf), posinf=0)
            best = divmod(int((gain * discount).argmax()), gain.shape[1])
            if gain[best] <= STEPWISE.worth * unexplained / len(target) or len(chosen) >= self.most:
                return chosen

    def _pruned(self, chosen: list[Term], target: Array, weight: Array) -> list[Term]:
        """Drop the terms that later ones have made needless, weakest first. The constant stays."""
        x = self.columns(chosen)
        gram = _gram(x, weight)
        fit = x.T @ (weight * target)
        noise = weight @ (target - x @ _solve(gram, fit)) ** 2 / len(target)
        kept = list(range(len(chosen)))
        while len(kept) > 1:
            inverse = _solve(gram[np.ix_(kept, kept)], np.eye(len(kept)))
            loss = ((inverse @ fit[kept]) ** 2 / inverse.diagonal())[1:]
            if not loss.min() < STEPWISE.worth * noise:
                break
            del kept[1 + loss.argmin()]
        return [chosen[index] for index in kept]

    def _closed(self, chosen: list[Term]) -> list[Term]:
        """Add to each term those with fewer parents. Leaving one out would shift the posterior."""
        lower = [(int(one), right) for left, right in chosen for one in (0, *self.parents[left])]
        return list(dict.fromkeys(chosen + lower))


def _gram(x: Array, weight: Array) -> Array:
    parts = [(x[block] * weight[block, None]).T @ x[block] for block in _blocks(*x.shape)]
    return sum(parts, np.zeros((x.shape[1], x.shape[1])))


def _blocks(examples: int, width: int) -> list[slice]:
    """Divide so many examples, each with ``width`` numbers, into runs of a bounded size."""
    length = STEPWISE.cells_at_once // width
    return [slice(start, start + length) for start in range(0, examples, length)]


def _solve(gram: Array, right: Array) -> Array:
    """Solve normal equations whose columns may differ hugely in size, or repeat each other."""
    unit = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    scaled = np.nan_to_num(gram / unit / unit[:, None]) + 1e-12 * np.eye(len(gram))
    return (linalg.pinvh(scaled, rtol=1e-14) / unit / unit[:, None]) @ right
