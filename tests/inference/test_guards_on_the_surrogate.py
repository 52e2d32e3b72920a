"""The faults that the table steps are guarded against, under the surrogate."""

import json

import numpy as np
import pytest
from scipy import stats

import abcg
from tests.cases import Y, assert_near, fit, location, on_grid, said

SURROGATE = {"step": "surrogate", "table_size": None, "chains": 4, "budget": 1500}


def learn(model, **settings):
    return fit(model, **SURROGATE | settings)


@pytest.mark.usefixtures("no_network_trials")
def test_a_careless_simulator_is_guarded():
    buffer = np.empty(len(Y))

    def y(rng, size, mu=0.0):
        if mu < -2:
            raise FloatingPointError("the solver diverged")
        mu -= 3
        buffer[:] = rng.normal(mu + 3, 1, size)
        return buffer

    run = learn(location(y, stats.Normal(mu=0, sigma=2), vectorized=False))
    assert_near(run.posterior.mu)
    (record,) = json.loads(run.attrs["failures"])
    assert record["region"].startswith("where mu is") and "diverged" in record["traceback"]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (location(lambda rng, size, mu: np.random.default_rng(7).normal(mu, 1, size)), "seeds"),
        (location(lambda rng, size, mu: rng.normal(mu, 1 - 2 * (mu < 2), size)), "most of them"),
        (location(summary=abcg.Summary(np.mean, lambda a, b: abs(a - b)[..., 0])), "a distance of"),
        (
            location(lambda rng, size, mu: rng.random(rng.poisson(8)), vectorized=False),
            "varying length",
        ),
    ],
)
def test_what_cannot_work_is_refused(model, words):
    with pytest.raises(abcg.AbcgError, match=words):
        learn(model)


@pytest.mark.slow
@pytest.mark.usefixtures("no_network_trials")
def test_a_spike_keeps_its_share():
    def spike(rng, size):
        return np.where(rng.random(size) < 0.5, 0.0, rng.normal(0, 2, size))

    data = Y - 1.2
    at_zero, slab = (stats.norm(0, (v + 1 / len(data)) ** 0.5).pdf(data.mean()) for v in (0, 4))
    mu = learn(location(prior=spike, data=data)).posterior.mu
    assert (mu == 0).mean() == pytest.approx(at_zero / (at_zero + slab), abs=0.06)


@pytest.mark.slow
@pytest.mark.usefixtures("no_network_trials")
def test_a_vague_prior_on_a_mean_and_a_missing_value_are_harmless():
    run = learn(location(prior=stats.norm(0, 1000), data=[*Y[:3], np.nan, *Y[3:]]))
    assert_near(run.posterior.mu, Y.mean(), len(Y) ** -0.5)
    assert said(run) == ""


@pytest.mark.slow
def test_a_vague_prior_on_a_scale_is_right_or_named():
    model = location(lambda rng, size, mu: rng.normal(0, mu, size), stats.uniform(0, 1000), Y, None)
    run, grid = learn(model), np.linspace(0.05, 30, 20_000)
    if "the prior of 'mu' is vague" not in said(run):
        exact = on_grid(grid, stats.norm(0, grid[:, None]).logpdf(Y).sum(-1))
        assert_near(run.posterior.mu, *exact)


@pytest.mark.slow
@pytest.mark.usefixtures("no_network_trials")
def test_a_summary_still_loses_information():
    run = learn(location(summary=lambda y: y[..., 0]), budget=None)
    assert "the summary of 'y' loses information about 'mu'" in said(run)
    assert "give none" in said(run)


@pytest.mark.slow
def test_a_simulator_with_no_noise_is_named():
    run = learn(location(lambda rng, size, mu: np.broadcast_to(mu, size)), budget=400, draws=50)
    assert "the simulator of 'y' has no noise" in said(run)
