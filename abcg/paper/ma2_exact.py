"""The exact posterior of the hierarchical MA(2) model, with the priors of the paper's text.

A series of length T is Gaussian with a banded covariance σ² V(β), and σ² integrates out:

    p(x | β, ς) ∝ |V|^(−1/2) ς₂^ς₁ Γ(ς₁ + T/2) / (Γ(ς₁) (ς₂ + xᵀV⁻¹x / 2)^(ς₁ + T/2))

Many Metropolis chains on α, ς and the βⱼ advance side by side, and each σⱼ is then drawn exactly.
This shares no code with the paper's samplers, which it judges.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from abcg.graph.values import Array
from abcg.models.ma2 import coefficients
from abcg.models.ma2_likelihood import gaussian_terms


@dataclass(frozen=True)
class ExactSampling:
    """How long the chains run, and how far they step."""

    chains: int = 100
    warmup: int = 400  # iterations
    kept: int = 100  # draws of each chain
    thinning: int = 12  # iterations for each kept draw
    funnel_every: int = 3  # iterations for each joint move of α and β
    start_sd: float = 0.5  # of the logarithms of the β at which the chains start
    # Each step draws its own size from these ranges, so nothing needs tuning.
    beta_steps: tuple[float, float] = (0.1, 1.5)
    shared_steps: tuple[float, float] = (0.2, 1.2)  # for α and ς
    # Below this α, the prior of log β widens as 1/α, and so do its steps.
    small_alpha: float = 0.5


SAMPLING = ExactSampling()


def exact_draws(x: Array, seed: int = 0) -> dict[str, Array]:
    """Draw α, ς, β, μ and σ given the series in the rows of `x`, each as (chains, draws, ...)."""
    chains = _Ma2Chains(x, np.random.default_rng(seed))
    kept = []
    with np.errstate(all="ignore"):  # a move that overflows is refused
        for iteration in range(-SAMPLING.warmup, SAMPLING.kept * SAMPLING.thinning):
            chains.move_beta()
            chains.move_alpha()
            chains.move_varsigma()
            if iteration % SAMPLING.funnel_every == 0:
                chains.move_through_the_funnel()
            if iteration >= 0 and iteration % SAMPLING.thinning == 0:
                kept.append(chains.draw())
    return {name: np.stack([draw[name] for draw in kept], axis=1) for name in kept[0]}


class _Ma2Chains:
    """The state of all the chains, and their moves.

    The state is log α (chains, 3), log ς (chains, 2) and log β (chains, series, 3). `terms` is
    (chains, series, 2), and holds log |V| and xᵀV⁻¹x at that β. Each density is that of the
    logarithms, or for β of its log ratios.
    """

    def __init__(self, x: Array, rng: np.random.Generator) -> None:
        self.x = x
        self.rng = rng
        self.log_alpha = np.zeros((SAMPLING.chains, 3))
        self.log_varsigma = np.zeros((SAMPLING.chains, 2))
        start = rng.normal(0, SAMPLING.start_sd, (SAMPLING.chains, len(x), 3))
        self.log_beta = _normalised(start)
        self.terms = self._terms(self.log_beta)

    def move_beta(self) -> None:
        """Move each series' β, on its own."""
        alpha = np.exp(self.log_alpha)[:, None]
        widening = np.maximum(1, SAMPLING.small_alpha / alpha)
        step = self._step(self.log_beta, SAMPLING.beta_steps) * widening
        log_beta = _normalised(self.log_beta + step)
        terms = self._terms(log_beta)
        prior_ratio = (alpha * (log_beta - self.log_beta)).sum(axis=-1)
        accepted = self._accept(self._likelihood_ratio(terms) + prior_ratio)
        self.log_beta = _where(accepted, log_beta, self.log_beta)
        self.terms = _where(accepted, terms, self.terms)

    def move_alpha(self) -> None:
        """Move α, given the βⱼ."""
        proposed = self.log_alpha + self._step(self.log_alpha, SAMPLING.shared_steps)
        ratio = self._alpha_density(proposed) - self._alpha_density(self.log_alpha)
        self.log_alpha = _where(self._accept(ratio), proposed, self.log_alpha)

    def move_varsigma(self) -> None:
        """Move ς, given the βⱼ and with the σⱼ integrated out."""
        proposed = self.log_varsigma + self._step(self.log_varsigma, SAMPLING.shared_steps)
        ratio = self._varsigma_density(proposed) - self._varsigma_density(self.log_varsigma)
        self.log_varsigma = _where(self._accept(ratio), proposed, self.log_varsigma)

    def move_through_the_funnel(self) -> None:
        """Move α and the βⱼ together, since a small α and βⱼ near an edge hold each other still.

        Each βⱼ is a vector G of Gamma(α) variables, divided by its total. The total is drawn
        afresh, and the move keeps α log G as it is.
        """
        step = self._step(self.log_alpha, SAMPLING.shared_steps)
        alpha, new_alpha = np.exp([self.log_alpha, self.log_alpha + step])
        size = (SAMPLING.chains, len(self.x), 1)
        totals = self.rng.gamma(alpha.sum(axis=-1)[:, None, None], size=size)
        log_gammas = self.log_beta + np.log(totals)
        new_log_gammas = log_gammas * np.exp(-step)[:, None]
        log_beta = _normalised(new_log_gammas)
        terms = self._terms(log_beta)

        # Of the densities of the log G, with the Jacobian of their stretching, −step.
        constants = (gammaln(alpha) - gammaln(new_alpha) - step)[:, None]
        gammas_ratio = (np.exp(log_gammas) - np.exp(new_log_gammas) + constants).sum(axis=-1)
        prior_ratio = (step + alpha - new_alpha).sum(axis=-1)
        ratio = (self._likelihood_ratio(terms) + gammas_ratio).sum(axis=-1) + prior_ratio
        accepted = self._accept(ratio)
        self.log_alpha = _where(accepted, self.log_alpha + step, self.log_alpha)
        self.log_beta = _where(accepted, log_beta, self.log_beta)
        self.terms = _where(accepted, terms, self.terms)

    def draw(self) -> dict[str, Array]:
        """Return each chain's parameters, with σ drawn from its inverse-gamma conditional."""
        varsigma = np.exp(self.log_varsigma)
        beta = np.exp(self.log_beta)
        gammas = self.rng.gamma(varsigma[:, :1] + self.x.shape[1] / 2, size=beta.shape[:2])
        return {
            "alpha": np.exp(self.log_alpha),
            "varsigma": varsigma,
            "beta": beta,
            "mu": coefficients(beta),
            "sigma": np.sqrt((varsigma[:, 1:] + self.terms[..., 1] / 2) / gammas),
        }

    def _alpha_density(self, log_alpha: Array) -> Array:
        """The log of the Exp(1) prior times the Dirichlet density of the βⱼ."""
        alpha = np.exp(log_alpha)
        constant = len(self.x) * (gammaln(alpha.sum(axis=-1)) - gammaln(alpha).sum(axis=-1))
        return constant + (alpha * self.log_beta.sum(axis=1) + log_alpha - alpha).sum(axis=-1)

    def _varsigma_density(self, log_varsigma: Array) -> Array:
        """The log of the half-Cauchy prior times the likelihood of all the series."""
        half_cauchy = -np.log(np.cosh(log_varsigma)).sum(axis=-1)
        return half_cauchy + self._log_likelihood(self.terms, log_varsigma).sum(axis=-1)

    def _log_likelihood(self, terms: Array, log_varsigma: Array) -> Array:
        """The log of the module's formula for each series, (..., chains, series)."""
        shape, scale = np.exp(log_varsigma).T[..., None]
        posterior_shape = shape + self.x.shape[1] / 2
        constant = shape * np.log(scale) + gammaln(posterior_shape) - gammaln(shape)
        return constant - terms[..., 0] / 2 - posterior_shape * np.log(scale + terms[..., 1] / 2)

    def _likelihood_ratio(self, terms: Array) -> Array:
        """The log likelihood of each series at the β that has these terms, less that at present."""
        new, old = self._log_likelihood(np.stack([terms, self.terms]), self.log_varsigma)
        return new - old

    def _terms(self, log_beta: Array) -> Array:
        return np.stack(gaussian_terms(coefficients(np.exp(log_beta)), self.x), axis=-1)

    def _step(self, value: Array, sizes: tuple[float, float]) -> Array:
        """A Normal step for each vector along the last axis, with a log-uniform sd."""
        least, most = sizes
        sd = least * (most / least) ** self.rng.random((*value.shape[:-1], 1))
        return sd * self.rng.standard_normal(value.shape)

    def _accept(self, log_ratio: Array) -> Array:
        return log_ratio > -self.rng.standard_exponential(log_ratio.shape)


def _normalised(logs: Array) -> Array:
    """The logarithms of shares that add up to 1 along the last axis."""
    return logs - np.logaddexp.reduce(logs, axis=-1, keepdims=True)


def _where(accepted: Array, proposed: Array, present: Array) -> Array:
    """Take what was proposed where it was accepted. `accepted` has the leading axes."""
    further_axes = tuple(range(accepted.ndim, proposed.ndim))
    return np.where(np.expand_dims(accepted, further_axes), proposed, present)
