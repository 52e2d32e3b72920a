"""The Normal-Normal model of the paper's section 3.2, and its exact posterior.

α ~ U(alpha_min, alpha_max),    μⱼ ~ N(α, τ²),    xⱼₖ ~ N(μⱼ, σ²)
"""

from typing import Any

import numpy as np

from abcg.graph.model import Model
from abcg.graph.node import Array
from abcg.graph.settings import positive_number
from abcg.graph.summary import Summary
from abcg.models.boxing import boxed
from abcg.models.normal_kernel import noise_means
from abcg.models.priors import Size, add_normal_locations


def normal(
    data: Any, *, sigma: float = 1, tau: float = 1, alpha_min: float = -4, alpha_max: float = 4
) -> Model:
    """Normal groups with a known sd ``sigma``, whose means have a known sd ``tau``."""
    sigma = positive_number("sigma", sigma)
    model = Model()
    add_normal_locations(model, tau, alpha_min, alpha_max)

    def simulate_means(rng: np.random.Generator, size: Size, mu: Array) -> Array:
        return mu[..., 0] + sigma * noise_means(boxed(rng), *size)

    @model.observed(data, per="group", summary=Summary(np.mean, "l1", simulate_means))
    def x(rng: np.random.Generator, size: Size, mu: Array) -> Array:
        return rng.normal(mu, sigma, size)

    return model


class ExactPosterior:
    """α is a truncated normal; given α, μⱼ is normal and shrunk toward it."""

    def __init__(
        self, means: Array, errors: Array, tau: float, alpha_min: float, alpha_max: float
    ) -> None:
        from scipy import stats

        precision = 1 / (tau**2 + errors**2)
        centre, sd = precision @ means / precision.sum(), precision.sum() ** -0.5
        self.alpha = stats.truncnorm(
            (alpha_min - centre) / sd, (alpha_max - centre) / sd, centre, sd
        )
        self._shrinkage = errors**2 * precision
        self._own, self._sd = (1 - self._shrinkage) * means, tau * np.sqrt(self._shrinkage)
        self.mu_mean = self._own + self._shrinkage * self.alpha.mean()
        self.mu_sd = np.sqrt(self._sd**2 + self._shrinkage**2 * self.alpha.var())

    def mu_pdf(self, group: int, x: Any) -> Array:
        alpha = np.linspace(self.alpha.ppf(1e-9), self.alpha.isf(1e-9), 401)
        centres = self._own[group] + self._shrinkage[group] * alpha
        z = (np.asarray(x)[..., None] - centres) / self._sd[group]
        given_alpha = np.exp(-0.5 * z**2) / (self._sd[group] * np.sqrt(2 * np.pi))
        return np.trapezoid(given_alpha * self.alpha.pdf(alpha), alpha, axis=-1)

    def mu_ppf(self, group: int, p: Any) -> Array:
        x = self.mu_mean[group] + self.mu_sd[group] * np.linspace(-7, 7, 1401)
        density = self.mu_pdf(group, x)
        return np.interp(p, (np.cumsum(density) - density / 2) / density.sum(), x)


def exact_posterior(
    data: Any, *, sigma: float = 1, tau: float = 1, alpha_min: float = -4, alpha_max: float = 4
) -> ExactPosterior:
    """The closed-form posterior of :func:`normal` with the same arguments."""
    x = normal(data).nodes["x"].value
    assert x is not None
    errors = sigma / np.sqrt(np.isfinite(x).sum(axis=1))
    return ExactPosterior(np.nanmean(x, axis=1), errors, tau, alpha_min, alpha_max)
