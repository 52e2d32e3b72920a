"""Least squares on those of many terms that matter, by forward selection.

A useless summary adds noise to a regression and to a distance, and a table may have hundreds. So
terms enter one at a time, for as long as the best of them explains more than chance would. With R
the targets' residuals and x a term's, both given the terms so far, the test is Rao's:

    n · xᵀR (RᵀR)⁻¹ Rᵀx / xᵀx  ~  χ² with a degree of freedom for each target.

All targets share their terms, so a combination of them is fitted as well as it would be alone.
That keeps a thin ridge between two parameters thin.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from abcg.graph.values import Array


@dataclass(frozen=True)
class SelectionRules:
    """When forward selection stops."""

    false_terms: float = 0.2  # useless terms that may be expected to enter one regression
    rows_for_a_term: int = 10  # at least
    most_terms: int = 200
    collinear: float = 1e-9  # a column with no greater share of its variance left is not new


SELECTION = SelectionRules()


class StepwiseFit(NamedTuple):
    """A regression of some targets on the terms that were selected."""

    chosen: list[int]  # the terms, in the order of their entry
    fitted: Array  # (all rows, targets)
    whitening: Array  # (targets, targets), which gives the training residuals a unit covariance

    def canonical(self) -> tuple[Array, Array]:
        """The combinations of targets that are predicted best, as (targets, combinations).

        Each has residuals of unit variance. The variance of its fitted values is returned too.
        """
        white = (self.fitted - self.fitted.mean(axis=0)) @ self.whitening
        variances, axes = np.linalg.eigh(white.T @ white / len(white))
        best_first = np.argsort(-variances)[: len(self.chosen)]
        return self.whitening @ axes[:, best_first], np.maximum(variances[best_first], 0)


class TermPool:
    """The (rows, terms) that a regression may use. Only its ``training`` rows are learned from."""

    def __init__(self, terms: Array, training: Array) -> None:
        self.terms = terms
        self.training = training
        self._centred = terms[training]
        self._means = self._centred.mean(axis=0)
        self._centred -= self._means
        self._products = self._centred.T @ self._centred

    def fit(self, targets: Array) -> StepwiseFit:
        """Regress the (training rows, targets) on the terms that matter, and predict every row."""
        means = targets.mean(axis=0)
        centred = targets - means
        cross = self._centred.T @ centred
        squares = centred.T @ centred
        # A floor keeps constant targets, and exact ties between targets, from counting.
        squares += np.diag(SELECTION.collinear * np.diag(squares) + 1e-20 * len(targets))
        chosen = self._select(cross.copy(), squares.copy())
        slopes = np.linalg.solve(self._products[np.ix_(chosen, chosen)], cross[chosen])
        fitted = means + (self.terms[:, chosen] - self._means[chosen]) @ slopes
        whitening = _whitening((squares - cross[chosen].T @ slopes) / len(targets))
        # Products of terms can be wild in a row that is unlike any training row.
        reach = np.ptp(targets, axis=0) / 2
        fitted = np.clip(fitted, targets.min(axis=0) - reach, targets.max(axis=0) + reach)
        return StepwiseFit(chosen, fitted, whitening)

    def _select(self, cross: Array, squares: Array) -> list[int]:
        """The terms that enter. ``cross`` and ``squares`` are turned into those of residuals."""
        rows, terms = self._centred.shape
        threshold = chdtri(len(squares), SELECTION.false_terms / terms)
        most = min(terms, SELECTION.most_terms, rows // SELECTION.rows_for_a_term)
        left = np.diag(self._products).copy()
        floor = SELECTION.collinear * np.maximum(left, rows)
        cholesky = np.zeros((most, terms))
        chosen: list[int] = []
        for step in range(most):
            explained = np.square(cross @ _whitening(squares)).sum(axis=1)
            gains = np.where(left > floor, explained / np.maximum(left, floor), 0)
            best = int(gains.argmax())
            if (rows - step) * gains[best] < threshold:
                break
            chosen.append(best)
            size = np.sqrt(left[best])
            cholesky[step] = (self._products[best] - cholesky[:step, best] @ cholesky[:step]) / size
            taken = cross[best] / size
            cross -= np.outer(cholesky[step], taken)
            squares -= np.outer(taken, taken)
            left -= np.square(cholesky[step])
        return chosen


def standardise(columns: Array) -> Array:
    """Give each of the (rows, columns) mean zero and sd one. A constant one becomes zero."""
    ranges = np.ptp(columns, axis=0)
    centred = (columns - columns[0]) / np.where(ranges > 0, ranges, 1)  # lest squares overflow
    centred -= centred.mean(axis=0)
    centred /= np.where(ranges > 0, centred.std(axis=0), 1)
    return centred


def _whitening(covariance: Array) -> Array:
    """A matrix W for which Wᵀ C W is the identity, as far as C is not singular."""
    sds = np.sqrt(np.maximum(np.diag(covariance), 1e-30))
    variances, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
    return axes / np.sqrt(np.maximum(variances, SELECTION.collinear)) / sds[:, None]
