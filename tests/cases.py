"""A model of one mean with a known answer, to build faults into, and ways to judge its fits."""

import json
import warnings

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.checks.convergence import effective_size

Y = np.array([1.9, 0.4, 1.3, 2.6, 0.8, 1.7, 1.1, 2.2])  # unit noise; with mu ~ N(0, 2²):
MEAN, SD = Y.sum() / (len(Y) + 0.25), (len(Y) + 0.25) ** -0.5
QUICK = {"draws": 400, "chains": 1, "seed": 1, "step": "regression", "table_size": 30}


def location(simulator=None, prior=None, data=Y, summary=np.mean, **settings):
    model = abcg.Model()
    model.parameter(prior or stats.norm(0, 2), name="mu")
    simulator = simulator or (lambda rng, size, mu: rng.normal(mu, 1, size))
    model.observed(data, name="y", summary=summary, **settings)(simulator)
    return model


def fit(model, method=abcg.gibbs, **settings):
    """A quick run. Its warnings are not raised; :func:`said` reads them."""
    quick = QUICK if method is abcg.gibbs else {"draws": 400, "seed": 1}
    with warnings.catch_warnings(action="ignore", category=abcg.AbcgWarning):
        return method(model, **quick | settings)


def said(run):
    return "\n".join(json.loads(run.attrs["warnings"]))


def assert_near(draws, mean=MEAN, sd=SD):
    """Within some five standard errors of 400 independent draws."""
    assert float(draws.mean()) == pytest.approx(mean, abs=0.25 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.18)


def is_within_error(draws, mean, sd, allowance=0.0):
    """Whether draws (chain, draw, ...) have a mean and an sd, within four Monte Carlo errors.

    `allowance` is what an approximate method may add, in sds. Under 100 effective draws fail,
    since they would pass too much.
    """
    scores = (np.asarray(draws, float) - mean) / sd
    scores = np.moveaxis(scores.reshape(*scores.shape[:2], -1), -1, 0)
    # Half the square's distance from 1 is, to first order, the relative error of the sd.
    for errors in (scores, (scores**2 - 1) / 2):
        effective = effective_size(errors, "mean")
        margin = allowance + 4 * errors.std(axis=(1, 2)) / np.sqrt(effective)
        if not np.all((effective > 100) & (abs(errors.mean(axis=(1, 2))) < margin)):
            return False
    return True


def on_grid(grid, log_density):
    """The mean and sd of a density."""
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5
