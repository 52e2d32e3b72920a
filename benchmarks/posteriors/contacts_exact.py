"""The likelihood of the contacts, by quasi-Monte Carlo over each person's hidden path and shape.

One set of paths serves all parameters, through importance weights. The mean count depends on α, so
the log likelihood is interpolated between a few values of it.
"""

import numpy as np
from scipy import interpolate, special, stats

MONTHS, PERIODS, MOST_EVENTS = 6, 4, 7
ALPHAS = np.linspace(0.84, 0.96, 4)
# The paths' own distributions, which have longer tails than the posterior gives any.
EVENTS, RATE, SHAPE = 1.1, stats.gamma(0.42, scale=5.5), stats.gamma(0.65, scale=7)
BLOCK = 1 << 13


def log_likelihood(y: np.ndarray, paths: int = 1 << 17, seed: int = 0):
    """A function of vectors of the parameters, for the counts ``y`` (people, periods)."""
    histories, people = np.unique(y, axis=0, return_counts=True)
    u = stats.qmc.Sobol(3 + 2 * MOST_EVENTS, seed=seed).random(paths)
    events, shape = stats.poisson.ppf(u[:, 0], EVENTS).clip(max=MOST_EVENTS), SHAPE.ppf(u[:, 1])
    rates, used = RATE.ppf(u[:, 2::2]), np.arange(MOST_EVENTS + 1) <= events[:, None]
    changes = np.sort(np.where(used[:, 1:], u[:, 3::2], 1), axis=1) * MONTHS * PERIODS
    edges = np.pad(changes, [(0, 0), (1, 1)], constant_values=(0, MONTHS * PERIODS))
    spans = [np.diff(edges.clip(MONTHS * t, MONTHS * (t + 1))) for t in range(PERIODS)]
    means = np.array([(span * rates).sum(axis=1) for span in spans])

    densities = np.ones((len(ALPHAS), len(histories), paths), np.float32)
    for t in range(PERIODS):
        counts, which = np.unique(histories[:, t], return_inverse=True)
        n = counts[:, None]
        ways = special.gammaln(n + shape) - special.gammaln(shape) - special.gammaln(n + 1)
        for density, alpha in zip(densities, ALPHAS, strict=True):
            odds = alpha**t * means[t] / shape
            each = np.exp(ways + special.xlogy(n, odds) - (n + shape) * np.log1p(odds))
            density *= np.where(each > 1e-9, each, 0).astype(np.float32)[which]
    densities[densities < 1e-25] = 0  # subnormal numbers are slow

    # The log density of a path is linear in these.
    sums = [(events + 1), (np.log(rates) * used).sum(axis=1), (rates * used).sum(axis=1)]
    statistics = np.array([*sums, np.log(shape), shape])
    own = (RATE.logpdf(rates) * used).sum(axis=1) + SHAPE.logpdf(shape) + events * np.log(EVENTS)

    def at(mu_X, sigma_X, mu_D, sigma_D, mu_R, alpha):
        k, rate = (mu_X / sigma_X) ** 2, mu_X / sigma_X**2
        each = k * np.log(rate) - special.gammaln(k) + np.log(mu_R * MONTHS * PERIODS)
        slopes = np.array([each, k - 1, -rate, (mu_D / sigma_D) ** 2 - 1, -mu_D / sigma_D**2])
        total, mass = 0.0, 0.0
        for start in range(0, paths, BLOCK):
            some = slice(start, start + BLOCK)
            weights = np.exp((statistics[:, some].T @ slopes - own[some, None]).clip(-25, 60))
            mass += weights.sum(axis=0)
            total += densities[..., some] @ weights.astype(np.float32)
        by_alpha = people @ np.log(total / mass)
        basis = interpolate.BarycentricInterpolator(ALPHAS, np.eye(len(ALPHAS)))(alpha)
        return (basis.T * by_alpha).sum(axis=0)

    return at
