"""Poisson and binomial regressions on chosen terms, fitted by reweighted least squares."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from typing_extensions import override

from abcg.graph.values import Array
from abcg.likelihood.examples import Estimator, Examples, LogDensity
from abcg.likelihood.terms import STEPWISE, Dictionary, Terms

LINK_LIMITS = (-30, 60)  # within which the link is kept in fitting, so that nothing overflows
LONGEST_STEP = 3  # of the link in one pass, since Newton's method overshoots from far away
LARGEST_RESIDUAL = 1e4  # on the link's scale
LARGEST_LOG_MEAN = 40  # of a Poisson draw, which NumPy refuses a little above this


@dataclass(frozen=True, eq=False)
class CountRegression(Estimator):
    """Poisson with a log link, or binomial with a logit link if there are numbers of trials."""

    link: Terms
    largest: float  # no example weighs more than such a count, since far counts may follow no line
    trials: float | None = None  # the number of trials, if it is the same in every row
    column: int | None = None  # or else the column of the examples' numbers that gives it

    @classmethod
    def fit(
        cls,
        terms: Dictionary,
        examples: Examples,
        largest: float,
        trials: float | None = None,
        column: int | None = None,
    ) -> "CountRegression":
        """Choose the terms from the dictionary of these examples, and fit them."""
        constant = Terms(np.zeros((1, 2), int), np.zeros((1, 2), int), np.zeros(1))
        model = cls(constant, largest, trials, column)
        y = examples.y
        n = model._trials(examples)
        link = np.log(y + 0.5) if n is None else np.log((y + 0.5) / (n - y + 0.5))
        for _ in range(STEPWISE.choices):
            chosen = terms.choose(*model._linearised(examples, link))
            model, link = replace(model, link=chosen)._improved(examples, link)
        return model.refit(examples)

    def again(self, terms: Dictionary, examples: Examples) -> "CountRegression":
        """Fit the same distribution to other examples, and choose its terms afresh."""
        return self.fit(terms, examples, self.largest, self.trials, self.column)

    def completed(self, examples: Examples) -> "CountRegression":
        """Add the weak terms of `Terms.completed`, which are still to be fitted."""
        return replace(self, link=self.link.completed(examples))

    def refit(self, examples: Examples) -> "CountRegression":
        """Fit the same terms to other examples."""
        examples = examples.thinned(STEPWISE.most_cells // len(self.link.weights))
        link = (self.link.columns(examples) @ self.link.weights).clip(*LINK_LIMITS)
        return self._improved(examples, link)[0]

    @override
    def cost(self, examples: Examples) -> float:
        return len(examples.y)

    @override
    def bind(self, examples: Examples) -> LogDensity:
        link_at = self.link.bind(examples)
        y = examples.y
        n = self._trials(examples)
        constant = -special.gammaln(y + 1)
        if n is not None:
            constant += special.gammaln(n + 1) - special.gammaln(n - y + 1)

        def log_density(parents: Array) -> Array:
            link = link_at(parents)
            return constant + y * link - (np.exp(link) if n is None else n * np.logaddexp(0, link))

        return log_density

    @override
    def draw(self, rng: np.random.Generator, examples: Examples) -> Array:
        link = self.link.columns(examples) @ self.link.weights
        n = self._trials(examples)
        if n is None:
            return rng.poisson(np.exp(np.minimum(link, LARGEST_LOG_MEAN))).astype(float)
        return rng.binomial(np.fmax(n, 0).astype(int), special.expit(link)).astype(float)

    @override
    def __str__(self) -> str:
        has_trials = self.trials is not None or self.column is not None
        return "a binomial regression" if has_trials else "a Poisson regression"

    def _improved(self, examples: Examples, link: Array) -> tuple["CountRegression", Array]:
        """Take some steps of Newton's method from this link, and return the new link too."""
        x = self.link.columns(examples)
        for _ in range(STEPWISE.passes):
            terms = self.link.fitted(x, *self._linearised(examples, link))
            link = (x @ terms.weights).clip(link - LONGEST_STEP, link + LONGEST_STEP)
            link = link.clip(*LINK_LIMITS)
        return replace(self, link=terms), link

    def _linearised(self, examples: Examples, link: Array) -> tuple[Array, Array]:
        """Return the target and the weights of the least squares that make a Newton step."""
        n = self._trials(examples)
        mean = np.exp(link) if n is None else n * special.expit(link)
        variance = np.maximum(mean if n is None else mean * special.expit(-link), 1e-9)
        residual = ((examples.y - mean) / variance).clip(-LARGEST_RESIDUAL, LARGEST_RESIDUAL)
        return link + residual, np.minimum(variance, self.largest)

    def _trials(self, examples: Examples) -> Array | float | None:
        return self.trials if self.column is None else examples.numbers[:, self.column]
