"""Whole fits whose priors round to a bound, or hold matrices, angles or singular covariances."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from tests.cases import Y, assert_near, fit, location, on_grid, said

pytestmark = pytest.mark.slow


def exact_fit(model, draws=400):
    run = abcg.gibbs(model, seed=1, draws=draws, check=False)
    assert "exact" in run.attrs["likelihood"]
    return run.posterior


def test_rates_that_underflow_to_zero_keep_their_weight():
    counts = np.array([0] * 24 + [7])
    model = abcg.Model()
    model.parameter(stats.norm(-5, 1.5), name="mu")
    model.parameter(lambda rng, size, mu: rng.gamma(np.exp(mu), 5, size), name="rate", per="group")
    model.observed(counts[:, None], name="y", per="group")(
        lambda rng, size, rate: rng.poisson(rate, size)
    )
    posterior = exact_fit(model, draws=200)
    grid = np.linspace(-12, 1, 1000)
    log_density = stats.nbinom.logpmf(counts, np.exp(grid)[:, None], 1 / 6).sum(axis=1)
    log_density += stats.norm.logpdf(grid, -5, 1.5)
    assert_near(posterior.mu, *on_grid(grid, log_density))
    underflowing, _ = on_grid(np.exp(-745 * np.exp(grid)), log_density)
    assert float((posterior.rate[..., :24] == 0).mean()) == pytest.approx(underflowing, abs=0.02)


def test_an_inverse_wishart_prior_gives_its_conjugate_posterior():
    y = np.random.default_rng(2).multivariate_normal([0, 0], [[1, 1.2], [1.2, 2]], 30)
    model = abcg.Model(pd.DataFrame(y, columns=["a", "b"]))
    model.parameter(stats.invwishart(5, np.eye(2)), name="cov")

    @model.observed(column=["a", "b"])
    def pair(rng, size, cov):
        slope = cov[..., 0, 1] / cov[..., 0, 0]
        first = rng.normal(0, cov[..., 0, 0] ** 0.5, size)
        second = rng.normal(slope * first, (cov[..., 1, 1] - slope * cov[..., 0, 1]) ** 0.5)
        return np.stack([first, second], axis=-1)

    drawn, exact = exact_fit(model)["cov"], stats.invwishart(35, np.eye(2) + y.T @ y)
    for entry in np.ndindex(2, 2):
        assert_near(drawn[(..., *entry)], exact.mean()[entry], exact.var()[entry] ** 0.5)


def test_a_singular_covariance_leaves_its_scale_the_right_posterior():
    y, centring = np.array([2.0, -1.5, 0.3, -0.4]), np.eye(4) - 1 / 4
    model = abcg.Model()
    model.parameter(stats.lognorm(1), name="sd")

    @model.parameter(shape=4)
    def effects(rng, size, sd):
        return sd[..., None] * rng.multivariate_normal(np.zeros(4), centring, size)

    model.observed(y, name="y")(lambda rng, size, effects: rng.normal(effects[..., 0, :], 1, size))
    grid = np.linspace(-5, 4, 300)
    covariances = np.exp(2 * grid)[:, None, None] * centring + np.eye(4)
    log_density = np.array([stats.multivariate_normal(cov=c).logpdf(y) for c in covariances])
    assert_near(np.log(exact_fit(model).sd), *on_grid(grid, log_density - grid**2 / 2))


ANGLES = 3.1 + 0.5 * (Y - Y.mean())


def direction(y):
    return np.cos(y).mean(axis=-1), np.sin(y).mean(axis=-1)


@pytest.mark.parametrize(
    ("method", "summary", "settings"),
    [
        (abcg.gibbs, None, {"step": None, "table_size": None, "chains": 4}),
        (abcg.gibbs, direction, {"table_size": 200}),
        (abcg.rejection, direction, {"table_size": 100_000}),
    ],
    ids=["exact", "tables", "rejection"],
)
def test_an_angle_across_the_ends_of_its_range_has_its_posterior(method, summary, settings):
    data = (ANGLES + np.pi) % (2 * np.pi) - np.pi
    prior = stats.vonmises(1, loc=3.1)
    model = location(lambda rng, size, mu: rng.vonmises(mu, 4, size), prior, data, summary)
    run = fit(model, method, **settings)
    assert np.abs(run.posterior.mu).max() <= np.pi
    exact = stats.vonmises(1 + 4 * np.cos(ANGLES - 3.1).sum())
    assert_near(run.posterior.mu % (2 * np.pi), 3.1, exact.std())
    assert said(run) == ""
