import numpy as np
import pytest
from scipy.linalg import toeplitz

from abcg.models.ma2 import coefficients
from abcg.models.ma2_likelihood import gaussian_terms
from abcg.paper.ma2_exact import exact_draws


def covariance(mu, length):
    first, second = mu
    return toeplitz(
        np.r_[1 + first**2 + second**2, first * (1 + second), second, [0] * (length - 3)]
    )


@pytest.mark.parametrize("beta", [(0.2, 0.3, 0.5), (1, 0, 0), (0, 0.4, 0.6)])
def test_the_likelihood_is_that_of_the_dense_covariance(beta):
    x, mu = np.random.default_rng(0).normal(size=40), coefficients(np.array(beta, dtype=float))
    dense = covariance(mu, len(x))
    expected = np.linalg.slogdet(dense)[1], x @ np.linalg.solve(dense, x)
    assert np.ravel(gaussian_terms(mu[None, None], x[None])) == pytest.approx(expected)


@pytest.mark.slow
def test_the_draws_agree_with_weighted_draws_of_the_prior():
    """Series this short leave the posterior near enough to the prior for importance sampling."""
    x, count = np.array([[0.9, -1.4, 1.6, -0.3], [0.2, 0.5, 0.6, 0.1]]), 400_000
    rng = np.random.default_rng(0)
    alpha, varsigma = rng.exponential(size=(count, 3)), np.abs(rng.standard_cauchy((count, 2)))
    with np.errstate(all="ignore"):
        gammas = rng.gamma(alpha[:, None], size=(count, 2, 3))
        mu = coefficients(gammas / gammas.sum(axis=-1, keepdims=True))
        variance = varsigma[:, 1:] / rng.gamma(varsigma[:, :1], size=(count, 2))
        log_determinant, squares = gaussian_terms(mu, x)
        deviance = log_determinant + x.shape[1] * np.log(variance) + squares / variance
        weights = np.exp(-deviance.sum(axis=1) / 2)
    some, draws = weights > 0, exact_draws(x)
    prior = {"alpha": alpha, "varsigma": varsigma, "mu": mu, "sigma": np.sqrt(variance)}
    for name, values in prior.items():
        scale = np.asarray if name == "mu" else np.log
        values, ours = scale(values[some]), scale(draws[name])
        mean = np.average(values, axis=0, weights=weights[some])
        sd = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights[some]))
        assert np.abs((ours.mean(axis=(0, 1)) - mean) / sd).max() < 0.12
        assert ours.std(axis=(0, 1)) == pytest.approx(sd, rel=0.1)
