"""Poisson and binomial regressions on chosen terms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from abcg.graph.node import Array
from abcg.likelihood.examples import Examples, LogDensity
from abcg.likelihood.terms import CHOICES, MOST_CELLS, PASSES, Dictionary, Terms


@dataclass(frozen=True, eq=False)
class CountRegression:
    """Poisson with a log link; or binomial with a logit link, if there are ``trials``."""

    link: Terms
    largest: float  # no example weighs more than such a count, since far counts may follow no line
    trials: float | None = None
    column: int | None = None  # of the examples' numbers, which then are the trials

    def cost(self, examples: Examples) -> float:
        return len(examples.y)

    @classmethod
    def fit(
        cls, terms: Dictionary, examples: Examples, largest: float, **trials: Any
    ) -> "CountRegression":
        nothing = Terms(np.zeros((1, 2), int), np.zeros((1, 2), int), np.zeros(1))
        model = cls(nothing, largest, **trials)
        y, n = examples.y, model._trials(examples)
        link = np.log(y + 0.5) if n is None else np.log((y + 0.5) / (n - y + 0.5))
        for _ in range(CHOICES):
            chosen = terms.choose(*model._linearised(examples, link))
            model, link = replace(model, link=chosen)._improved(examples, link)
        return model.refit(examples)

    def again(self, terms: Dictionary, examples: Examples) -> "CountRegression":
        return self.fit(terms, examples, self.largest, trials=self.trials, column=self.column)

    def completed(self, examples: Examples) -> "CountRegression":
        return replace(self, link=self.link.completed(examples))

    def refit(self, examples: Examples) -> "CountRegression":
        """The same terms, on other examples."""
        examples = examples.thinned(MOST_CELLS // len(self.link.weights))
        link = (self.link.columns(examples) @ self.link.weights).clip(-30, 60)
        return self._improved(examples, link)[0]

    def _improved(self, examples: Examples, link: Array) -> tuple["CountRegression", Array]:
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
