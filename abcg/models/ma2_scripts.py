"""The hierarchical MA(2) model as the authors' R scripts ran it, for the published numbers.

It has other summaries and priors than the text (see docs/reproduction.md), and its two methods
do not share a prior for σ. It is not meant for new data.
"""

from typing import Any

import numpy as np

from abcg.graph.model import Model
from abcg.graph.values import Array
from abcg.models.ma2 import Reading, build, compile_sweep, lag_products
from abcg.models.ma2_sweep import Constants
from abcg.models.priors import Size


def statistics(x: Array) -> Array:
    """Return two sums of lagged products, and the variance of observations 1, 4, 7 and so on."""
    variance = x[..., ::3].var(axis=-1, ddof=1, keepdims=True)
    return np.concatenate([lag_products(x), variance], axis=-1)


def ma2_scripts(data: Any, *, normalisers: Any = None, for_gibbs: bool = False) -> Model:
    """Build the model of rejection ABC and of the score, or ``for_gibbs`` that of ABC-Gibbs."""

    def varsigma(rng: np.random.Generator, size: Size) -> Array:
        return np.abs(rng.standard_cauchy((*size, 2)) + (1 if for_gibbs else 0))

    def sigma(rng: np.random.Generator, size: Size, varsigma: Array) -> Array:
        rate = 1 / varsigma[..., 1] if for_gibbs else varsigma[..., 1]
        return rate / rng.standard_gamma(varsigma[..., 0], size)

    scripts = Reading(
        raw=True,
        statistics=statistics,
        # The observed series is centred in this step, and the simulated ones are not.
        beta_target=lambda x: lag_products(x - x.mean(axis=-1, keepdims=True)),
        for_alpha=lambda beta: np.log(beta[..., :2, :]).sum(axis=-1),
        for_varsigma=lambda sigma: (np.log(sigma).sum(axis=-1), sigma.sum(axis=-1)),
        varsigma=varsigma,
        sigma=sigma,
    )
    model = build(data, scripts, normalisers)
    if for_gibbs:
        model.block("beta", given=lambda sigma: {"sigma": np.full_like(sigma, sigma[0])})
        compile_sweep(model, scripts, Constants(scripts=True))
    return model
