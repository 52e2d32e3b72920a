"""Small models with known answers, written as a user would write them."""

import numpy as np
from scipy import stats

import abcg


def normal_data(seed=0, groups=20, size=10, alpha=2.0):
    rng = np.random.default_rng(seed)
    return rng.normal(rng.normal(alpha, 1, (groups, 1)), 1, (groups, size))


def plain_normal(data, summary=np.mean, noise=1.0):
    model = abcg.Model()

    @model.parameter
    def alpha(rng, size):
        return rng.uniform(-4, 4, size)

    @model.parameter(per="group", summary=summary)
    def mu(rng, size, alpha):
        return rng.normal(alpha, 1, size)

    @model.observed(data, per="group", summary=summary)
    def x(rng, size, mu):
        return rng.normal(mu, noise, size)

    return model


def exact_alpha(rng, mu):
    centre, sd = mu.mean(), len(mu) ** -0.5
    while abs(alpha := rng.normal(centre, sd)) > 4:
        pass
    return alpha


def exact_mu(rng, alpha, x):
    count = x.shape[1]
    return rng.normal((alpha + x.sum(axis=1)) / (1 + count), (1 + count) ** -0.5)


EXACT = {"alpha": abcg.Exact(exact_alpha), "mu": abcg.Exact(exact_mu)}


def schools():
    model = abcg.Model()
    model.covariate("se", [15, 10, 16, 11, 9, 11, 10, 18], per="school")
    model.parameter(stats.norm(0, 5), name="mu")
    model.parameter(stats.halfcauchy(scale=5), name="tau")

    def spread(theta, mu):
        return np.sqrt(np.mean((theta - mu) ** 2, axis=-1))

    @model.parameter(per="school", summary={"mu": np.mean, "tau": spread})
    def theta(rng, size, mu, tau):
        return rng.normal(mu, tau, size)

    @model.observed([28, 8, -3, 7, -1, 1, 18, 12], per="school")
    def y(rng, size, theta, se):
        return rng.normal(theta, se, size)

    return model


def confounded(joint):
    """Only the sums of beta and each mu are identified."""
    model = abcg.Model()

    @model.parameter
    def beta(rng, size):
        return rng.normal(0, 10, size)

    @model.parameter(per="group")
    def mu(rng, size):
        return rng.normal(0, 10, size)

    rng = np.random.default_rng(0)
    data = rng.normal(rng.normal(3, 10, (10, 1)), 1, (10, 20))

    @model.observed(data, per="group", summary=np.mean)
    def y(rng, size, mu, beta):
        return rng.normal(mu + beta, 1, size)

    if joint:
        model.block("beta", "mu")
    return model


def errors_in_standard_errors(draws, mean, sd):
    """How far the mean and the variance of (chain, draw) are from exact, in Monte Carlo errors."""
    from arviz_stats.base import array_stats

    z = (np.asarray(draws, dtype=float) - mean) / sd
    return max(abs(v.mean()) / float(array_stats.mcse(v, method="mean")) for v in (z, z**2 - 1))
