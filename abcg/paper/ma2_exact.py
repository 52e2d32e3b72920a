"""The exact posterior of the hierarchical MA(2) model, with the priors of the paper's text.

A series is Gaussian with a banded covariance σ² V(β), and σ² integrates out:

    p(x | β, ς) ∝ |V|^(−1/2) ς₂^ς₁ Γ(ς₁ + T/2) / (Γ(ς₁) (ς₂ + xᵀV⁻¹x / 2)^(ς₁ + T/2))

Many random walks on α, ς and the βⱼ advance side by side, and each σⱼ is then drawn exactly. It
shares no code with the paper's samplers, which it judges.
"""

import numpy as np
from scipy.special import gammaln

from abcg.graph.node import Array
from abcg.models.ma2 import coefficients
from abcg.models.ma2_likelihood import gaussian_terms

CHAINS, WARMUP, KEPT, THINNING = 100, 400, 100, 12


def exact_draws(x: Array, seed: int = 0) -> dict[str, Array]:
    """α, ς, β, μ and σ given the series in the rows of `x`, as (chains, draws, ...)."""
    chains, kept = _Chains(x, np.random.default_rng(seed)), []
    with np.errstate(all="ignore"):  # a move that overflows is refused
        for iteration in range(-WARMUP, KEPT * THINNING):
            chains.move_beta()
            chains.move_population()
            if iteration % 3 == 0:
                chains.move_through_the_funnel()
            if iteration >= 0 and iteration % THINNING == 0:
                kept.append(chains.draw())
    return {name: np.stack([draw[name] for draw in kept], axis=1) for name in kept[0]}


class _Chains:
    """Each density is that of the logarithms, or for β of its log ratios."""

    def __init__(self, x: Array, rng: np.random.Generator) -> None:
        self.x, self.rng = x, rng
        self.log_alpha, self.log_varsigma = np.zeros((CHAINS, 3)), np.zeros((CHAINS, 2))
        self.log_beta, self.terms = self._with_terms(rng.normal(0, 0.5, (CHAINS, len(x), 3)))

    def move_beta(self) -> None:
        alpha = np.exp(self.log_alpha)[:, None]
        step = self._step(self.log_beta, 0.1, 1.5) * np.maximum(1, 0.5 / alpha)
        log_beta, terms = self._with_terms(self.log_beta + step)
        gain = self._gain(terms) + (alpha * (log_beta - self.log_beta)).sum(axis=-1)
        self._accept(gain, log_beta=log_beta, terms=terms)

    def move_population(self) -> None:
        for name, density in (("log_alpha", self._of_alpha), ("log_varsigma", self._of_varsigma)):
            old = getattr(self, name)
            new = old + self._step(old, 0.2, 1.2)
            self._accept(density(new) - density(old), **{name: new})

    def move_through_the_funnel(self) -> None:
        """A small α and βⱼ near an edge hold each other still, so they also move together.

        Each βⱼ is a normalised vector G of gammas, and α log G stays as it is.
        """
        step = self._step(self.log_alpha, 0.2, 1.2)
        alpha, new_alpha = np.exp([self.log_alpha, self.log_alpha + step])
        totals = self.rng.gamma(alpha.sum(axis=-1)[:, None, None], size=(CHAINS, len(self.x), 1))
        old = self.log_beta + np.log(totals)
        new = old * np.exp(-step)[:, None]
        log_beta, terms = self._with_terms(new)
        own = np.exp(old) - np.exp(new) + (gammaln(alpha) - gammaln(new_alpha) - step)[:, None]
        gain = (self._gain(terms) + own.sum(axis=-1)).sum(-1) + (step + alpha - new_alpha).sum(-1)
        self._accept(gain, log_alpha=self.log_alpha + step, log_beta=log_beta, terms=terms)

    def draw(self) -> dict[str, Array]:
        alpha, varsigma, beta = map(np.exp, (self.log_alpha, self.log_varsigma, self.log_beta))
        gammas = self.rng.gamma(varsigma[:, :1] + self.x.shape[1] / 2, size=beta.shape[:2])
        sigma = np.sqrt((varsigma[:, 1:] + self.terms[..., 1] / 2) / gammas)
        mu = coefficients(beta)
        return {"alpha": alpha, "varsigma": varsigma, "beta": beta, "mu": mu, "sigma": sigma}

    def _of_alpha(self, log_alpha: Array) -> Array:
        alpha = np.exp(log_alpha)
        constant = len(self.x) * (gammaln(alpha.sum(axis=-1)) - gammaln(alpha).sum(axis=-1))
        return constant + (alpha * self.log_beta.sum(axis=1) + log_alpha - alpha).sum(axis=-1)

    def _of_varsigma(self, log_varsigma: Array) -> Array:
        half_cauchy = -np.log(np.cosh(log_varsigma)).sum(axis=-1)
        return half_cauchy + self._likelihood(self.terms, log_varsigma).sum(axis=-1)

    def _likelihood(self, terms: Array, log_varsigma: Array) -> Array:
        (a, b), half = np.exp(log_varsigma).T[..., None], self.x.shape[1] / 2
        constant = a * np.log(b) + gammaln(a + half) - gammaln(a)
        return constant - terms[..., 0] / 2 - (a + half) * np.log(b + terms[..., 1] / 2)

    def _gain(self, terms: Array) -> Array:
        new, old = self._likelihood(np.stack([terms, self.terms]), self.log_varsigma)
        return new - old

    def _with_terms(self, logs: Array) -> tuple[Array, Array]:
        log_beta = logs - np.logaddexp.reduce(logs, axis=-1, keepdims=True)
        return log_beta, np.stack(gaussian_terms(coefficients(np.exp(log_beta)), self.x), axis=-1)

    def _step(self, value: Array, least: float, most: float) -> Array:
        """Steps of many sizes need no tuning."""
        size = least * (most / least) ** self.rng.random((*value.shape[:-1], 1))
        return size * self.rng.standard_normal(value.shape)

    def _accept(self, gain: Array, **proposed: Array) -> None:
        take = gain > -self.rng.standard_exponential(gain.shape)
        for name, new in proposed.items():
            where = take.reshape(take.shape + (1,) * (new.ndim - take.ndim))
            setattr(self, name, np.where(where, new, getattr(self, name)))
