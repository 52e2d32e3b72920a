"""The probabilities of several models, from a table with rows of each.

Among rows whose summaries are s, a model's share is in proportion to its number of rows times its
likelihood p(s | model). So that share is estimated at the data, and divided by the number of rows.
Each window offers the plain shares and a multinomial logistic regression (Beaumont, 2008), and one
offers a forest (Pudlo et al., 2016). As for a posterior, each replaces the best so far if it is
better on held-out rows near the data. The score is the logarithm of the true model's share.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from abcg.abc.reference.forest import FOREST, ForestKernel, effective_rows
from abcg.abc.reference.stepwise import standardise
from abcg.abc.reference.windows import (
    WINDOWS,
    Lesson,
    RowWindow,
    in_order_of_nearness,
    positions_in,
    widest_window,
)
from abcg.graph.values import Array

# Nats, for each model but one, that a classifier must gain for each halving of its rows. Among many
# narrow windows, one would often win by chance.
HALVING_CHARGE = 1.0
RIVAL_WINDOWS = 4  # narrower ones that show a bias; the next two alone often share it
SMALLEST_SHARE = 1e-8  # one wild row must not decide a contest, nor rule the next window's terms


class Classifier(NamedTuple):
    """One estimate of the models' shares, at the data and at held-out rows."""

    description: str
    rows: Array
    at_rows: Array  # (rows, models)
    at_the_data: Array  # (folds, models); a forest has one row
    effective: float  # the number of rows on which that rests

    def beats(self, other: "Classifier", models: Array) -> bool:
        """Whether it does better on the rows that both have, given every row's model."""
        rows = np.intersect1d(self.rows, other.rows)
        mine, theirs = (
            classifier.at_rows[positions_in(classifier.rows, rows), models[rows]]
            for classifier in (self, other)
        )
        halvings = np.log2(other.effective / self.effective)
        charge = HALVING_CHARGE * (self.at_rows.shape[1] - 1) * halvings
        return bool(np.log(mine / theirs).sum() > charge)


class ModelChoice(NamedTuple):
    """Each model's probability, and how far to trust it."""

    probability: Array
    error: Array
    confusion: Array  # (true model, chosen model): shares of held-out rows from the whole table
    classifier: Classifier  # the one that won
    nearest: Array  # the rows of the widest window, in order of nearness


def choose(rng: np.random.Generator, summaries: Array, models: Array, sizes: Array) -> ModelChoice:
    """Compare models, given ``scaled_summaries``, and each row's model as a number from zero.

    ``sizes`` are the numbers of simulations of each model, those that failed included.
    """
    indicators = models[:, None] == np.arange(len(sizes))
    shares = indicators.mean(axis=0)
    window = widest_window(summaries, lambda rows: indicators[rows].astype(float))
    fits = [_ShareFit(window, indicators, shares)]
    # The widest window is fitted twice, since at first it has no indices to bend.
    fits.append(_ShareFit(fits[0].nearest(len(window.rows)), indicators, shares))
    while fits[-1].window.can_be_halved:
        fits.append(_ShareFit(fits[-1].nearest(len(fits[-1].window.rows) // 2), indicators, shares))
    nearest = in_order_of_nearness([fit.window.rows for fit in fits])

    grown = next(fit for fit in fits[1:] if len(fit.window.rows) <= FOREST.most_rows)
    forest = grown.forest(rng, nearest[: FOREST.scored_rows])
    classifiers = [classifier for fit in fits for classifier in (fit.plain(), fit.logistic)]
    best = _best([*classifiers, forest], models)

    probability = _evenly(best.at_the_data, sizes).mean(axis=0)
    error = _error(best, [fit.logistic for fit in fits], sizes)
    confusion = _confusion(rng, summaries, indicators, sizes)
    return ModelChoice(probability, error, confusion, best, nearest)


class _ShareFit:
    """The logistic regression of one window. ``shares`` are the models' in the whole table."""

    def __init__(self, window: RowWindow, indicators: Array, shares: Array) -> None:
        self.window = window
        self._indicators = indicators[window.rows].astype(float)
        self._shares = shares
        self._distances = np.empty(len(window.rows))
        self._lessons: list[Lesson] = []
        at_rows = np.empty(self._indicators.shape)
        at_the_data = []
        for fold, (held_out, pool) in enumerate(window.pools()):
            # The indices are the last window's log odds, and new terms must explain what they miss.
            log_odds = window.lessons[fold].indices
            residuals = self._indicators[:, 1:]
            if log_odds.size:
                residuals = residuals - softmax(np.pad(log_odds[:-1], ((0, 0), (1, 0))), 1)[:, 1:]
            chosen = pool.fit(residuals[pool.training]).chosen
            fitted = self._regress(np.hstack([log_odds, pool.terms[:, chosen]]), pool.training)
            at_rows[held_out] = fitted[held_out]
            at_the_data.append(fitted[-1])

            leading = window.leading(fold, chosen)
            hellinger = np.sqrt(_evenly(fitted, shares))
            self._distances[held_out] = window.distances(hellinger, leading)[held_out]
            self._lessons.append(Lesson(np.log(fitted[:, 1:] / fitted[:, :1]), leading))
        self.logistic = self._classifier("logistic regression", at_rows, np.array(at_the_data))

    def nearest(self, count: int) -> RowWindow:
        """The window of so many of its rows."""
        return self.window.nearest(count, self._distances, self._lessons)

    def plain(self) -> Classifier:
        """Rejection: the shares of the window's rows."""
        folds = self.window.rows % WINDOWS.folds
        counts = np.array([self._indicators[folds != k].sum(axis=0) for k in range(WINDOWS.folds)])
        by_fold = (counts + self._shares) / (counts.sum(axis=1, keepdims=True) + 1)
        return self._classifier("rejection", by_fold[folds], by_fold)

    def forest(self, rng: np.random.Generator, held_out: Array) -> Classifier:
        """A forest on the summaries and on the regression's fitted values."""
        at_the_data = self.logistic.at_the_data.mean(axis=0)
        fitted = _evenly(np.vstack([self.logistic.at_rows, at_the_data]), self._shares)
        kernel = ForestKernel(rng, np.hstack([self.window.summaries, fitted]), self._indicators)
        weights = kernel.weights_at_the_data()
        effective = effective_rows(weights)
        at_rows = kernel.weights(positions_in(self.window.rows, held_out)) @ self._indicators
        shares = np.vstack([at_rows, weights @ self._indicators])
        shares = (effective * shares + self._shares) / (effective + 1)
        description = f"a forest, on the nearest {len(weights):,} rows"
        return Classifier(description, held_out, shares[:-1], shares[-1:], effective)

    def _classifier(self, method: str, at_rows: Array, at_the_data: Array) -> Classifier:
        rows = self.window.rows
        description = f"{method}, on the nearest {len(rows):,} rows"
        return Classifier(description, rows, at_rows, at_the_data, len(rows))

    def _regress(self, terms: Array, training: Array) -> Array:
        """The fitted shares of (rows + 1, terms).

        One made-up row, divided among the models, keeps a model that has no rows here possible.
        """
        from sklearn.linear_model import LogisticRegression  # it is slow to import

        models = len(self._shares)
        terms = standardise(terms) if terms.size else np.zeros((len(terms), 1))
        regression = LogisticRegression(solver="newton-cholesky").fit(
            np.vstack([terms[training], np.zeros((models, terms.shape[1]))]),
            np.append(self._indicators[training].argmax(axis=1), np.arange(models)),
            np.append(np.ones(len(training)), self._shares),
        )
        return np.maximum(regression.predict_proba(terms), SMALLEST_SHARE)


def _best(classifiers: Sequence[Classifier], models: Array) -> Classifier:
    best = classifiers[0]
    for classifier in classifiers[1:]:
        if classifier.beats(best, models):
            best = classifier
    return best


def _evenly(shares: Array, sizes: Array) -> Array:
    """The (..., models) of shares that there would be if the models had equal ``sizes``."""
    weighted = shares / sizes
    return weighted / weighted.sum(axis=-1, keepdims=True)


def _error(best: Classifier, regressions: Sequence[Classifier], sizes: Array) -> Array:
    """The error of each probability: its noise, and how it changes in the next narrower windows.

    That change shows any bias that is left. The ``regressions`` come widest first.
    """
    by_fold = _evenly(best.at_the_data, sizes)
    jackknife = (len(by_fold) - 1) * by_fold.var(axis=0)
    noise = np.maximum(jackknife, _counting_variance(best, sizes))
    narrower = [other for other in regressions if len(other.rows) < len(best.rows)]
    rivals = narrower[:RIVAL_WINDOWS] or regressions[-2:]
    others = np.array([_evenly(rival.at_the_data, sizes).mean(axis=0) for rival in rivals])
    return np.sqrt(noise + np.square(others - by_fold.mean(axis=0)).mean(axis=0))


def _counting_variance(classifier: Classifier, sizes: Array) -> Array:
    """The variance that the probabilities would have if they came from Poisson counts of rows."""
    shares = classifier.at_the_data.mean(axis=0)
    probability = _evenly(shares, sizes)
    slopes = probability[:, None] * (np.eye(len(sizes)) - probability)  # by each log count
    return np.square(slopes) @ (1 / (shares * classifier.effective))


def _confusion(
    rng: np.random.Generator, summaries: Array, indicators: Array, sizes: Array
) -> Array:
    """How often each model is chosen for the held-out rows of each, wherever those lie."""
    most = FOREST.most_rows // len(sizes)
    rows = np.concatenate([np.flatnonzero(column)[:most] for column in indicators.T])
    shares = indicators[rows].mean(axis=0)
    first = _ShareFit(RowWindow.first(summaries, rows), indicators, shares)
    second = _ShareFit(first.nearest(len(rows)), indicators, shares)
    models = indicators.argmax(axis=1)
    best = _best([first.logistic, second.logistic, second.forest(rng, rows)], models)
    success = indicators.sum(axis=0) / sizes
    chosen = _evenly(best.at_rows, shares / success).argmax(axis=1)
    counts = np.zeros((len(sizes), len(sizes)))
    np.add.at(counts, (models[best.rows], chosen), 1)
    return counts / counts.sum(axis=1, keepdims=True)
