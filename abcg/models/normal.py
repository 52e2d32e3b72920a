"""The Normal-Normal model of the paper's section 3.2, and its exact posterior.

α ~ U(alpha_min, alpha_max),    μⱼ ~ N(α, τ²),    xⱼₖ ~ N(μⱼ, σ²)
"""

from typing import Any

import numpy as np

from abcg.graph.model import Model
from abcg.graph.settings import positive_number
from abcg.graph.summary import Summary
from abcg.graph.values import Array
from abcg.models.boxing import boxed
from abcg.models.draws import normals
from abcg.models.normal_kernel import noise_means
from abcg.models.priors import Size, add_normal_locations

# The grids on which the exact posterior is integrated.
_ALPHA_POINTS = 401
_TAIL = 1e-9  # the mass of α that is left out at each end
_MU_POINTS = 1401
_MU_REACH = 7  # in posterior sds, on each side of the mean


def normal(
    data: Any, *, sigma: float = 1, tau: float = 1, alpha_min: float = -4, alpha_max: float = 4
) -> Model:
    """Build the model of groups with a known sd ``sigma``, whose means have a known sd ``tau``."""
    sigma = positive_number("sigma", sigma)
    model = Model()
    add_normal_locations(model, tau, alpha_min, alpha_max)

    def simulate_means(rng: np.random.Generator, size: Size, mu: Array) -> Array:
        return mu[..., 0] + sigma * noise_means(boxed(rng), *size)

    @model.observed(data, per="group", summary=Summary(np.mean, "l1", simulate_means))
    def x(rng: np.random.Generator, size: Size, mu: Array) -> Array:
        return rng.normal(mu, sigma, size)

    return model


def bulk_mean(sigma: float = 1) -> Summary:
    """Return the summary of :func:`normal`, with its noise drawn by :mod:`abcg.models.draws`.

    That is several times as quick for large tables. It is not the model's own summary, because
    stored runs and checkpoints know the model by the draws that it makes from a seed.
    """

    def simulate_means(rng: np.random.Generator, size: Size, mu: Array) -> Array:
        rows, groups, count = size
        noise = normals(rng, count * rows * groups).reshape(count, rows, groups)
        return mu[..., 0] + np.multiply(noise.sum(axis=0), sigma / count, dtype=float)

    return Summary(np.mean, "l1", simulate_means)


class ExactPosterior:
    """The posterior of the Normal model, given the groups' ``means`` and their standard ``errors``.

    α is a truncated normal, the frozen SciPy distribution `alpha`. Given α, each μⱼ is normal and
    shrunk toward it. `mu_mean` and `mu_sd` are the marginal moments, (groups,).
    """

    def __init__(
        self, means: Array, errors: Array, tau: float, alpha_min: float, alpha_max: float
    ) -> None:
        from scipy import stats

        precisions = 1 / (tau**2 + errors**2)
        centre = precisions @ means / precisions.sum()
        sd = precisions.sum() ** -0.5
        self.alpha = stats.truncnorm(
            (alpha_min - centre) / sd, (alpha_max - centre) / sd, centre, sd
        )
        # Given α, μⱼ has the mean `_from_data + _shrinkage α`, and the sd `_sd`.
        self._shrinkage = errors**2 * precisions
        self._from_data = (1 - self._shrinkage) * means
        self._sd = tau * np.sqrt(self._shrinkage)
        self.mu_mean = self._from_data + self._shrinkage * self.alpha.mean()
        self.mu_sd = np.sqrt(self._sd**2 + self._shrinkage**2 * self.alpha.var())
        self._alpha_grid = np.linspace(self.alpha.ppf(_TAIL), self.alpha.isf(_TAIL), _ALPHA_POINTS)
        # The trapezoid rule, as a weight for each point.
        spacing = self._alpha_grid[1] - self._alpha_grid[0]
        self._alpha_weights = spacing * self.alpha.pdf(self._alpha_grid)
        self._alpha_weights[[0, -1]] /= 2

    def mu_pdf(self, group: int, x: Any) -> Array:
        """Return the marginal density of one group's mean at ``x``, with α integrated out."""
        centres = self._from_data[group] + self._shrinkage[group] * self._alpha_grid
        z = (np.asarray(x)[..., None] - centres) / self._sd[group]
        return np.exp(-0.5 * z**2) @ self._alpha_weights / (self._sd[group] * np.sqrt(2 * np.pi))

    def mu_ppf(self, group: int, p: Any) -> Array:
        """Return the quantiles of one group's mean at the levels ``p``."""
        standardised = np.linspace(-_MU_REACH, _MU_REACH, _MU_POINTS)
        x = self.mu_mean[group] + self.mu_sd[group] * standardised
        density = self.mu_pdf(group, x)
        return np.interp(p, (np.cumsum(density) - density / 2) / density.sum(), x)


def exact_posterior(
    data: Any, *, sigma: float = 1, tau: float = 1, alpha_min: float = -4, alpha_max: float = 4
) -> ExactPosterior:
    """Return the closed-form posterior of :func:`normal` with the same arguments."""
    x = normal(data).nodes["x"].value
    assert x is not None
    errors = sigma / np.sqrt(np.isfinite(x).sum(axis=1))
    return ExactPosterior(np.nanmean(x, axis=1), errors, tau, alpha_min, alpha_max)
