"""Users' functions that are not pure, or that fail."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from scipy import stats

import abcg
from tests.cases import SD, Y, assert_near, fit, location, said

METHODS = [
    (abcg.gibbs, {}),
    (abcg.rejection, {"table_size": 8000}),
    (abcg.smc, {"steps": 25, "draws": 800}),
]
BRIEF = {"draws": 10, "warmup": 0, "step": "best", "table_size": 8, "check": False}


def edits(rng, size, mu):
    mu -= 3
    return rng.normal(mu + 3, 1, size)


def raises(rng, size, mu, below=-3):
    if np.any(mu < below):
        raise FloatingPointError("the solver diverged")
    return rng.normal(mu, 1, size)


def one_nan(rng, size, mu):
    return np.nan if np.any(mu < -3) else rng.normal(mu, 1, size)


@pytest.mark.parametrize(("method", "settings"), METHODS)
def test_a_simulator_may_edit_its_argument(method, settings):
    assert_near(fit(location(edits), method, **settings).posterior.mu)


def test_edits_reach_neither_a_covariate_nor_the_data():
    def y(rng, size, mu, shift):
        shift += 1
        return rng.normal(mu + shift - 1, 1, size)

    def summary(y):
        y *= 2
        return y.mean(axis=-1)

    model = location(y, summary=summary)
    model.covariate("shift", 0.0)
    run = fit(model)
    assert_near(run.posterior.mu)
    assert run.constant_data["shift"] == 0 and (run.observed_data.y == Y).all()


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_buffer_may_be_reused(vectorized):
    buffers = {}

    def into_buffer(rng, size, mu=0):
        buffer = buffers.setdefault(size, np.empty(size))
        buffer[:] = rng.normal(mu, 1, size)
        return buffer

    def plain(rng, size, mu=0):
        return rng.normal(mu, 1, size)

    reused, fresh = (
        fit(location(f, f, vectorized=vectorized), **BRIEF) for f in (into_buffer, plain)
    )
    assert reused.identical(fresh)


@pytest.mark.parametrize("step", [abcg.Best(8), abcg.Tolerance(0.3), abcg.Regression(20)])
def test_a_prior_may_change_its_type(step):
    def prior(rng, size):
        return 0 if rng.random() < 0.8 else rng.normal(0, 2)

    def y(rng, size, mu):
        assert mu.dtype == float
        return rng.normal(mu, 1, size)

    model = abcg.Model()
    model.parameter(prior, name="mu", vectorized=False)
    model.observed(Y - 0.7, summary=np.mean)(y)
    mu = fit(model, draws=40, chains=4, steps={"mu": step}, check=False).posterior.mu
    assert (mu != mu.round()).any("draw").all()


def noise_from(seed, size):
    return np.random.default_rng(seed).normal(size=size)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(
    "simulator",
    [
        lambda rng, size, mu: np.random.default_rng(7).normal(mu, 1, size),
        lambda rng, size, mu: mu + noise_from(7, size),
        lambda rng, size, mu: stats.norm.rvs(mu, 1, size, random_state=7),
    ],
)
def test_a_simulator_that_seeds_itself_is_refused(simulator, vectorized):
    with pytest.raises(abcg.AbcgError, match="'y' seeds itself"):
        fit(location(simulator, vectorized=vectorized))


def test_so_is_an_exact_step_that_does():
    step = abcg.Exact(lambda rng: noise_from(7, ()))
    with pytest.raises(abcg.AbcgError, match="the step of 'mu' seeds itself"):
        fit(location(), steps={"mu": step})


def test_a_seed_taken_from_rng_is_sound():
    run = fit(location(lambda rng, size, mu: mu + noise_from(rng.integers(2**31), size)))
    assert_near(run.posterior.mu)
    assert said(run) == ""


def test_workers_do_not_copy_a_generator_and_keep_the_record_of_failures():
    outer = np.random.default_rng(7)
    model = location(
        lambda rng, size, mu: outer.normal(mu, 1, size), lambda rng, size: outer.normal(0, 2, size)
    )
    with Client(processes=False, n_workers=2, dashboard_address=None) as client:
        run = fit(model, client=client, chains=4, **BRIEF)
        there = fit(location(raises), client=client, chains=3, **BRIEF)
    assert len(np.unique(run.posterior.mu[:, -1])) == 4
    assert "'y' gives different results from the same rng" in said(run)
    assert there.identical(fit(location(raises), chains=3, **BRIEF))
    assert json.loads(there.attrs["failures"])


def test_an_argument_with_a_default_is_a_parent_if_it_names_a_node():
    model = location(lambda rng, size, same=0.0, sd=1: rng.normal(same, sd, size))
    model.derived(lambda mu=0: mu, name="same")
    assert_near(fit(model).posterior.mu)


def test_or_a_column_and_in_a_summary_too():
    model = abcg.Model(pd.DataFrame({"y": Y + np.arange(8), "x": np.arange(8.0), "w": 1.0}))
    model.parameter(stats.norm(0, 2), name="mu")
    model.observed(name="y", summary=lambda y, w=0: (w * y).mean(axis=-1))(
        lambda rng, size, mu, x=0: rng.normal(mu + x, 1, size)
    )
    assert_near(fit(model).posterior.mu)


def test_but_not_one_of_numpy():
    model = location(summary=np.std)
    model.covariate("mean", 100.0)
    assert fit(model, **BRIEF).posterior.equals(fit(location(summary=np.std), **BRIEF).posterior)


@pytest.mark.parametrize(
    ("simulator", "vectorized", "method", "settings"),
    [
        *((raises, True, *pair) for pair in METHODS),
        (raises, False, abcg.gibbs, {}),
        (one_nan, False, abcg.gibbs, {}),
        (one_nan, True, abcg.gibbs, {}),
    ],
)
def test_a_failure_costs_its_candidate_and_is_reported(simulator, vectorized, method, settings):
    run = fit(location(simulator, vectorized=vectorized), method, **settings)
    assert_near(run.posterior.mu)
    (record,) = json.loads(run.attrs["failures"])
    low, high = map(float, record["region"].removeprefix("where mu is between ").split(" and "))
    assert low < -4 and -3.2 < high <= -3
    if method is not abcg.smc:  # which soon leaves them behind
        share = sum(record["failed"].values()) / record["tried"]
        assert share == pytest.approx(stats.norm(0, 2).cdf(-3), abs=0.01)
        assert record["region"] in said(run)
    assert ("in raises\nFloatingPointError" in record["traceback"]) == (simulator is raises)


@pytest.mark.slow
def test_a_failure_in_one_group_spares_the_others():
    model = abcg.Model()
    model.parameter(stats.norm(0, 2), name="mu", per="group")
    model.observed([Y] * 30, name="y", per="group", summary=np.mean)(raises)
    assert_near(fit(model, draws=15, warmup=0, check=False).posterior.mu)


def test_a_summary_may_raise_on_a_failed_simulation():
    model = location(one_nan, summary=lambda y: np.asarray_chkfinite(y).mean(axis=-1))
    assert_near(fit(model, table_size=15, check=False).posterior.mu)


@pytest.mark.slow
def test_failures_where_the_posterior_lies_are_told_apart():
    assert "At the posterior's own draws" not in said(fit(location(raises), draws=50))
    model = location(lambda rng, size, mu: np.sqrt(rng.normal(mu, 1, size) + 1) ** 2 - 1)
    assert "At the posterior's own draws" in said(fit(model, draws=50))


@pytest.mark.parametrize(("method", "settings"), METHODS)
def test_a_run_stops_if_most_simulations_raise(method, settings):
    with pytest.raises(abcg.AbcgError, match=r"(?s)most of them.*in raises.*solver diverged"):
        fit(location(partial(raises, below=1.5 - SD)), method, **settings)


def test_a_function_of_one_draw_is_not_looped_in_silence():
    with pytest.raises(abcg.AbcgError, match="truth value of an array"):
        fit(location(lambda rng, size, mu: rng.normal(mu if mu > 0 else 0, 1, size)))


@pytest.mark.parametrize("summary", [len, np.mean])
def test_output_of_varying_length_is_told_what_to_do(summary):
    model = location(
        lambda rng, size, mu: rng.random(rng.poisson(8)), summary=summary, vectorized=False
    )
    with pytest.raises(abcg.AbcgError, match="varying length, let the function return its summ"):
        fit(model)
