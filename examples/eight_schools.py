"""Eight schools (Rubin, 1981): the effect of coaching, estimated with a known error in each school.

    abcg fit examples/eight_schools.py:eight_schools examples/eight_schools.csv --output schools.nc

The likelihood is known, so the answer can be checked. posteriordb's reference has the means (sd)
mu 4.41 (3.31), tau 3.60 (3.20) and theta[A] 6.15 (5.62).
"""

import numpy as np
from scipy import stats

import abcg


def eight_schools(data):
    """`data` holds each school's estimate and its standard error."""
    model = abcg.Model()
    model.covariate("se", {school: pair[1] for school, pair in data.items()}, per="school")
    model.parameter(stats.norm(0, 5), name="mu")
    model.parameter(stats.halfcauchy(scale=5), name="tau")

    def log_spread(theta, mu):
        return np.log(np.mean((theta - mu) ** 2, axis=-1))

    # Each parent of theta matches the statistic that is sufficient for it.
    @model.parameter(per="school", summary={"mu": np.mean, "tau": log_spread})
    def theta(rng, size, mu, tau):
        return rng.normal(mu, tau, size)

    estimates = {school: pair[:1] for school, pair in data.items()}

    @model.observed(estimates, per="school", summary=np.mean)
    def y(rng, size, theta, se):
        return rng.normal(theta, se, size)

    return model
