"""Whole fits of regressions with many coefficients, against exact posteriors."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import abcg
from abcg.checks.convergence import effective_size

TRIALS = 12
GRID = np.linspace(-7, 7, 561)  # of a coefficient, in units of its scale
SCALES = np.linspace(0.005, 4, 400)


def indicators(successes, prior, multiplied=False):
    """A logistic regression with a coefficient for each row, so that quadrature is exact."""
    count = len(successes)
    table = pd.DataFrame(np.eye(count)).add_prefix("x")
    model = abcg.Model(table.assign(y=successes))
    model.covariate("design", column=list(table))
    model.parameter(stats.halfnorm(0, 1), name="scale")
    if multiplied:
        model.parameter(prior(), name="standard", shape=count)
        model.derived(lambda scale, standard: scale[..., None] * standard, name="beta")
    else:

        @model.parameter(shape=count)
        def beta(rng, size, scale):
            return prior.rvs(0, scale[..., None], (*size, count), random_state=rng)

    @model.observed
    def y(rng, size, beta, design):
        return rng.binomial(TRIALS, special.expit((beta * design).sum(-1)), size)

    return model


def exact_moments(successes, prior):
    """The mean and the sd of the scale, and those of the first coefficient."""
    beta = SCALES[:, None] * GRID
    counts, repeats = np.unique(successes, return_counts=True)
    joint = stats.binom.pmf(counts[:, None, None], TRIALS, special.expit(beta)) * prior.pdf(GRID)
    marginal = joint.sum(axis=-1)
    of_scale = special.softmax(repeats @ np.log(marginal) - SCALES**2 / 2)
    first = np.searchsorted(counts, successes[0])
    of_beta = of_scale[:, None] * joint[first] / marginal[first, :, None]

    def moments(values, weights):
        mean = (values * weights).sum()
        return mean, np.sqrt((np.square(values - mean) * weights).sum())

    return moments(SCALES, of_scale), moments(beta, of_beta)


def is_right(draws, mean, sd):
    """Whether the draws have mixed, and have these moments within their Monte Carlo error."""
    (effective,) = effective_size(draws[None], "bulk")
    error = 4 / np.sqrt(effective)
    is_near = abs(draws.mean() - mean) < error * sd and abs(draws.std() / sd - 1) < 1.2 * error
    return effective > draws.size / 8 and is_near


@pytest.mark.parametrize(
    ("spread", "prior", "multiplied"),
    [
        pytest.param(0.2, stats.norm, False, id="a funnel"),
        pytest.param(1.0, stats.laplace, False, id="a lasso", marks=pytest.mark.slow),
        pytest.param(1.0, stats.norm, True, id="not centred", marks=pytest.mark.slow),
    ],
)
def test_a_vector_with_a_scale_above_it(spread, prior, multiplied):
    rng = np.random.default_rng(0)
    successes = rng.binomial(TRIALS, special.expit(rng.normal(0, spread, 30)))
    run = abcg.gibbs(indicators(successes, prior, multiplied), draws=300, seed=1)
    assert json.loads(run.attrs["warnings"]) == []
    of_scale, of_beta = exact_moments(successes, prior)
    assert is_right(run["posterior"]["scale"].values, *of_scale)
    assert is_right(run["posterior"]["beta"].values[..., 0], *of_beta)


@pytest.mark.slow
def test_many_coefficients_beside_ragged_groups():
    """The data are lognormal and every sd is known, so the posterior is normal."""
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(150), rng.normal(size=(150, 19))])
    group = rng.integers(15, size=150)
    both = np.hstack([design, np.eye(15)[pd.factorize(group)[0]]])
    y = np.exp(rng.normal(both @ rng.normal(size=35), 0.5))
    model = abcg.Model(pd.DataFrame(design).assign(group=group, y=y))
    model.covariate("design", column=range(20))
    model.parameter(stats.norm(0, 1), name="beta", shape=20)
    model.parameter(stats.norm(0, 1), name="effect", per="group")

    def log_density(y, beta, effect, design):
        return stats.lognorm.logpdf(y, 0.5, scale=np.exp(effect + (beta * design).sum(-1)))

    @model.observed(name="y", per="group", log_density=log_density)
    def simulate(rng, size, beta, effect, design):
        return rng.lognormal(effect + (beta * design).sum(-1), 0.5, size)

    run = abcg.gibbs(model, draws=200, seed=1)
    assert list(run["sample_stats"].data_vars) == ["accepted_effect_beta"]
    covariance = np.linalg.inv(both.T @ both / 0.25 + np.eye(35))
    means = covariance @ both.T @ np.log(y) / 0.25
    draws = np.concatenate([run["posterior"][name].values for name in ("beta", "effect")], axis=-1)
    for index, mean in enumerate(means):
        assert is_right(draws[..., index], mean, np.sqrt(covariance[index, index]))
