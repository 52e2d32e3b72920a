"""Runs, likelihoods and checkpoints that release 1.2.0 wrote.

Each run with a likelihood holds the log density of every row at every draw, as 1.2.0 found it.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import abcg

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
slow = pytest.mark.slow
# What the store may change or keep to itself.
PRIVATE = {"format_version", "abcg_order"}
# The function and the table of each run's model.
MODELS = {
    "network": ("waits", "WAITS"),
    "regression": ("growth", "POTS"),
    "emulator": ("uptake", "POTS"),
    "rough_emulator": ("showers", "POTS"),
    "crossed": ("answers", "ANSWERS"),
}
# The learned checkpoint holds 400 calls, and rejection's 300. The emulator's holds 84 of its fit's
# 124: release 1.2.0 did not store those by which it read the simulator.
MOST_CALLS = {"learned_checkpoint": 60, "emulated_checkpoint": 80, "rejection_checkpoint": 45}


def model_of(user, kind, **options):
    function, table = MODELS[kind]
    return getattr(user, function)(getattr(user, table), **options)


@pytest.mark.parametrize("kind", [*MODELS, "sloped", "level", "prior", "moments"])
def test_it_opens_whole(kind):
    opened = abcg.load(f"{kind}.netcdf")
    with xr.open_datatree(f"{kind}.netcdf", engine="netcdf4") as written:
        for node in written.subtree:
            for name, values in node.data_vars.items():
                xr.testing.assert_equal(opened[node.path][name], values)
            for name in node.attrs.keys() - PRIVATE:
                assert opened[node.path].attrs[name] == node.attrs[name]


@pytest.mark.parametrize("kind", MODELS)
def test_a_likelihood_gives_the_same_log_densities_even_once_saved_again(kind, user):
    abcg.save(abcg.load(f"{kind}.netcdf"), "copy.nc")
    run = abcg.load("copy.nc")
    expected = run["log_likelihood"].to_dataset()
    del run["log_likelihood"]
    found = abcg.log_likelihood(run, model_of(user, kind), per="row")["log_likelihood"]
    tolerance = 1e-3 if kind == "network" else 1e-5  # a network works in single precision
    for name, values in expected.data_vars.items():
        np.testing.assert_allclose(found[name], values, rtol=0, atol=tolerance)
    assert found.attrs["error"] == pytest.approx(expected.attrs["error"], rel=0.5, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        pytest.param("network", {"scale": 0.55}, marks=slow),
        ("regression", {"usual": 1.05}),
        pytest.param("emulator", {"usual": 1.05}, marks=slow),
    ],
)
def test_a_likelihood_serves_a_fit_under_another_prior(kind, options, user):
    earlier = abcg.load(f"{kind}.netcdf")
    model = model_of(user, kind, **options)
    run = abcg.gibbs(model, likelihood=earlier, draws=100, chains=2, seed=2, check=False)
    assert json.loads(run.attrs["likelihood"]) == json.loads(earlier.attrs["likelihood"])
    assert run.attrs["simulations"] <= earlier.attrs["simulations"] / 4
    before, after = abcg.summarize(earlier), abcg.summarize(run)
    assert ((after["mean"] - before["mean"]).abs() < before["sd"]).all()


def test_a_likelihood_is_refused_for_another_simulator(user):
    model = abcg.Model(user.POTS)
    model.parameter(lambda rng, size: rng.lognormal(0, 0.3, size), name="gain", per="pot")
    model.observed(name="water", per="pot")(lambda rng, size, gain: rng.normal(gain, 0.3, size))
    with pytest.raises(abcg.AbcgError, match="water"):
        abcg.gibbs(model, likelihood=abcg.load("rough_emulator.netcdf"), seed=1)


def test_stored_log_likelihoods_are_compared(command):
    table = abcg.compare({name: abcg.load(f"{name}.netcdf") for name in ("level", "sloped")})
    assert list(table.index) == ["sloped", "level"]
    assert list(table["verdict"]) == ["best", "worse"]
    np.testing.assert_allclose(table["elpd"], [-16.12, -126.03], atol=0.05)
    assert "worse" in command("compare sloped.netcdf level.netcdf")


def test_a_stored_log_likelihood_is_compared_with_a_new_one(user):
    run = abcg.load("sloped.netcdf")
    table = abcg.compare({"old": run, "new": abcg.log_likelihood(run, user.line(user.POTS))})
    assert table["difference"].max() < 0.5


def test_a_crossed_run_is_predicted_from(user):
    later = pd.DataFrame({"subject": ["s1", "s9", "s2"], "item": ["z", "a", "b"]})
    model = user.answers(user.ANSWERS)
    predicted = abcg.predict(abcg.load("crossed.netcdf"), model, later, draws=20, seed=1)
    assert predicted["correct"].shape == (20, 3)
    assert list(predicted["new_group"].values) == [True, True, False]


def test_a_prior_and_a_run_of_moments_are_summarised(command):
    assert "start[A]" in command("summary prior.netcdf")
    assert "slope" in command("summary moments.netcdf")


@pytest.mark.parametrize(
    "name",
    [pytest.param("learned_checkpoint", marks=slow), "emulated_checkpoint", "rejection_checkpoint"],
)
def test_a_checkpoint_resumes_without_repeating_its_simulations(name, user):
    before = {path: path.read_bytes() for path in Path(name).glob("*.entries")}
    sampler, settings = user.CHECKPOINTS[name]
    run = sampler(user.slow(user.SITES), checkpoint=name, **settings)
    assert run.attrs["seed"] == "11"
    assert len(user.CALLS) <= MOST_CALLS[name]
    assert {path: path.read_bytes() for path in before} == before
    # The exact posterior has the mean 4.3 / 7 and the sd 0.38.
    assert float(run["posterior"]["level"].mean()) == pytest.approx(4.3 / 7, abs=0.4)


@pytest.mark.parametrize("name", ["learned_checkpoint", "rejection_checkpoint"])
@pytest.mark.parametrize(("prior_sd", "noise"), [(2, 1), (1, 2)])
def test_a_checkpoint_is_refused_for_another_model(name, prior_sd, noise, user):
    model = abcg.Model()
    model.parameter(lambda rng, size: rng.normal(0, prior_sd, size), name="level")
    declare = model.observed(user.SITES, name="x", per="site", vectorized=False)
    declare(lambda rng, size, level: rng.normal(level, noise, size))
    sampler, settings = user.CHECKPOINTS[name]
    with pytest.raises(abcg.AbcgError, match="checkpoint"):
        sampler(model, checkpoint=name, **settings)
