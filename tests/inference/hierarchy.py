"""A normal hierarchy with known spreads, in which everything has a closed form."""

import numpy as np
import pandas as pd
from scipy import stats

import abcg

SPREAD, NOISE = 1.0, 0.7


def table(groups=12, rows=5, slope=0.5, seed=0):
    rng, x = np.random.default_rng(seed), np.linspace(-1, 1, rows)
    own = rng.standard_normal((groups, 1 + rows))  # so that more groups leave the first as they are
    y = 1 + SPREAD * own[:, :1] + slope * x + NOISE * own[:, 1:]
    return pd.DataFrame(
        {"g": np.arange(groups).repeat(rows), "x": np.tile(x, groups), "y": y.ravel()}
    )


def model(data, centre=0.0, width=2.0, slope=True, noise=NOISE):
    found = abcg.Model(data)
    found.parameter(stats.norm(centre, width), name="mean")
    found.parameter(lambda rng, size, mean: rng.normal(mean, SPREAD, size), name="mu", per="g")
    if slope:
        found.parameter(stats.norm(0, 1), name="b")
        found.observed(name="y", per="g")(
            lambda rng, size, mu, b, x: rng.normal(mu + b * x, noise, size)
        )
    else:
        found.observed(name="y", per="g")(lambda rng, size, mu: rng.normal(mu, noise, size))
    return found


def covariance(data, width=2.0, slope=True):
    """Of all the rows under the prior."""
    g, x = data["g"].to_numpy(), data["x"].to_numpy()
    shared = width**2 + slope * np.outer(x, x)
    return shared + SPREAD**2 * (g[:, None] == g) + NOISE**2 * np.eye(len(g))


def posterior(data, centre=0.0, width=2.0):
    """The mean and the sd of `mean` and of `b`."""
    precision, found = np.linalg.inv(covariance(data, width)), {}
    for name, (prior, variance, own) in {
        "mean": (centre, width**2, np.full(len(data), width**2)),
        "b": (0, 1, data["x"].to_numpy()),
    }.items():
        found[name] = (
            prior + own @ precision @ (data["y"] - centre),
            (variance - own @ precision @ own) ** 0.5,
        )
    return found


def elpd(data, slope, per="group"):
    """Of leaving out each group, or each row."""
    whole, y = covariance(data, slope=slope), data["y"].to_numpy()
    units = data["g"].to_numpy() if per == "group" else np.arange(len(y))

    def evidence(kept):
        return stats.multivariate_normal(cov=whole[np.ix_(kept, kept)]).logpdf(y[kept])

    return sum(evidence(units >= 0) - evidence(units != unit) for unit in np.unique(units))
