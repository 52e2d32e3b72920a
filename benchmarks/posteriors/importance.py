"""A posterior of a few scalars by adaptive importance sampling, from a vectorised likelihood."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special, stats

FREEDOM, WIDER, NEAR_A_START, MOST_PASSES = 6, 1.1, 0.1, 30
LEAST_EFFECTIVE = 0.2  # of the draws; a mean of 2,000 is then good to 0.05 sds, or better


def posterior(
    log_likelihood: Callable[..., np.ndarray],
    priors: Mapping[str, Any],
    draws: int = 4096,
    start: Mapping[str, float] | None = None,
) -> dict[str, np.ndarray]:
    """Equally weighted draws, (1, draws). The likelihood takes a vector of each parameter.

    The proposal is a Student distribution of the priors' normal scores, at Sobol's points.
    """
    rng, width = np.random.default_rng(0), len(priors)

    def values(z: np.ndarray) -> dict[str, np.ndarray]:
        pairs = zip(priors.items(), special.ndtr(z.clip(-7, 7)).T, strict=True)
        return {name: prior.ppf(u) for (name, prior), u in pairs}

    def log_density(z: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.fmax(log_likelihood(**values(z)), -1e300) - np.square(z).sum(axis=1) / 2

    def weighted(count: int) -> tuple[np.ndarray, np.ndarray]:
        u = stats.qmc.Sobol(width + 1, seed=rng).random(count)
        noise = special.ndtri(u[:, 1:]) / np.sqrt(stats.chi2.ppf(u[:, :1], FREEDOM) / FREEDOM)
        z = centre + WIDER * noise @ np.linalg.cholesky(spread).T
        return z, log_density(z) - stats.multivariate_t(centre, WIDER**2 * spread, FREEDOM).logpdf(
            z
        )

    centre = np.array([special.ndtri(p.cdf(start[n])) if start else 0 for n, p in priors.items()])
    spread = np.eye(width) * (NEAR_A_START**2 if start else 1)
    for _ in range(MOST_PASSES):
        z, log_weights = weighted(draws // 4)
        # Weights are flattened until enough draws count, so the proposal moves by steps.
        for power in 0.7 ** np.arange(80):
            weights = special.softmax(power * log_weights)
            if 1 / (weights @ weights) > LEAST_EFFECTIVE * len(z):
                break
        centre, spread = weights @ z, np.atleast_2d(np.cov(z.T, aweights=weights))
        if power == 1:
            break
    z, log_weights = weighted(draws)
    weights = special.softmax(log_weights)
    if (effective := 1 / (weights @ weights)) < LEAST_EFFECTIVE * draws:
        raise RuntimeError(f"the reference is unsound: {effective:.0f} of {draws} draws count")
    picked = np.searchsorted(weights.cumsum(), (np.arange(4 * draws) + 0.5) / (4 * draws))
    return {name: own[None] for name, own in values(z[rng.permutation(picked)]).items()}
