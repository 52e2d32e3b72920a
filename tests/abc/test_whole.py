"""Rejection and SMC, which move all parameters at once."""

import json

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.mcmc.target import Target
from abcg.models.normal import exact_posterior, normal
from tests.cases import Y, assert_near, fit, location, said
from tests.zoo import normal_data

DATA = normal_data(groups=2, alpha=1)


def worst_error(method, **settings):
    """In standard errors, which come from the spread of independent runs."""
    draws = method(normal(DATA), chains=12, seed=1, check=False, **settings).posterior
    exact = exact_posterior(DATA)
    alpha = (draws.alpha.values - exact.alpha.mean()) / exact.alpha.std()
    mu = (draws.mu.values[..., 0] - exact.mu_mean[0]) / exact.mu_sd[0]
    runs = np.array([moment.mean(axis=1) for z in (alpha, mu) for moment in (z, z**2 - 1)])
    return np.max(np.abs(runs.mean(axis=1)) / (runs.std(axis=1, ddof=1) / np.sqrt(12)))


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"table_size": 150_000}, {"tolerance": 0.15}])
def test_rejection_matches_the_exact_posterior(settings):
    assert worst_error(abcg.rejection, draws=100, **{"table_size": 10**6} | settings) < 4.5


def test_rejection_with_a_small_table_fails():
    assert worst_error(abcg.rejection, draws=100, table_size=1000) > 4.5


def test_streaming_keeps_the_closest_rows_of_the_whole_table(monkeypatch):
    monkeypatch.setattr("abcg.graph.simulator.MOST_ROWS_AT_ONCE", 64)
    few, every = (
        abcg.rejection(normal(DATA), draws=draws, table_size=3000, seed=1, check=False)
        for draws in (20, 3000)
    )
    closest = np.sort(np.argsort(every.sample_stats.distance[0].values)[:20])
    np.testing.assert_array_equal(few.posterior.mu[0], every.posterior.mu[0, closest])
    assert few.attrs["simulations"] == 3000 * 2


def test_rejection_gives_up_on_a_tolerance_that_is_never_met():
    with pytest.raises(abcg.AbcgError, match="0 of 5,000 simulations came within"):
        abcg.rejection(normal(DATA), draws=5, tolerance=1e-9, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize(("repeats", "steps"), [(1, 55), (5, 70)])
def test_smc_matches_the_exact_posterior(repeats, steps):
    assert worst_error(abcg.smc, draws=2000, steps=steps, repeats=repeats) < 4.5


@pytest.mark.slow
def test_smc_without_the_prior_ratio_fails(monkeypatch):
    monkeypatch.setattr(Target, "log_density", lambda self, state, *_: np.zeros((len(state), 1)))
    assert worst_error(abcg.smc, draws=2000, steps=55) > 4.5


def test_smc_records_falling_tolerances():
    tree = abcg.smc(normal(DATA), draws=200, steps=20, seed=1, check=False)
    tolerance = tree.history.tolerance[0].values
    assert len(tolerance) == 20 and (np.diff(tolerance) <= 0).all()
    assert tree.sample_stats.distance.max() <= tolerance[-1] < tolerance[0] / 2
    assert json.loads(tree.attrs["warnings"]) == []


@pytest.mark.parametrize("particles", [1, 15])
def test_a_collapsed_cloud_warns(particles):
    with pytest.warns(abcg.AbcgWarning) as caught:
        tree = abcg.smc(normal(normal_data()), draws=particles, steps=200, seed=1)
    assert any("collapsed" in str(warning.message) for warning in caught)
    assert np.isfinite(tree.posterior.mu).all()


def unequal_units(summary):
    model = location(summary=summary)
    model.parameter(stats.norm(0, 20_000), name="count")
    model.observed([9000.0], name="z")(lambda rng, size, count: rng.normal(count, 5000, size))
    return model


@pytest.mark.slow
@pytest.mark.parametrize("method", [abcg.rejection, abcg.smc])
def test_summaries_are_put_on_one_scale(method):
    run = fit(unequal_units(np.mean), method, draws=800)
    assert_near(run.posterior.mu)
    assert said(run) == ""
    if method is abcg.rejection:
        assert run.attrs["simulations"] == 2 * 800_000


def test_a_distance_that_the_model_gives_is_kept_and_judged():
    run = fit(unequal_units(abcg.Summary(np.mean, "l1")), abcg.rejection, table_size=100_000)
    assert run.posterior.mu.std() > 1
    assert "the data 'y' hardly count" in said(run)


def test_a_tolerance_a_little_too_wide_is_told():
    run = fit(location(), abcg.rejection, draws=1000, tolerance=0.6)
    assert "the draws that came nearest the data are much closer together" in said(run)


@pytest.mark.slow
@pytest.mark.parametrize("sd", [2, 1000])
def test_smc_stops_before_its_particles_collapse(sd):
    run = fit(location(prior=stats.norm(0, sd)), abcg.smc, chains=2, draws=600)
    precision = len(Y) + sd**-2
    assert_near(run.posterior.mu, Y.sum() / precision, precision**-0.5)
    assert len(np.unique(run.posterior.mu)) > 600 and said(run) == ""


def test_smc_stops_when_counts_match_exactly():
    model = location(lambda rng, size, mu: rng.poisson(mu, size), stats.gamma(2), data=[3])
    run = fit(model, abcg.smc, draws=1000)
    assert run.history.tolerance[0, -1] == 0 and run.history.sizes["step"] < 30
    assert_near(run.posterior.mu, 5 / 2, 5**0.5 / 2)
