"""A likelihood is learned once, stored as arrays, and used again."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import abcg
from tests.cases import fit, location
from tests.inference import hierarchy

pytestmark = [
    pytest.mark.filterwarnings("ignore::abcg.AbcgWarning"),
    pytest.mark.usefixtures("no_network_trials"),
]
KINDS = {"learned": {"budget": 6000, "likelihood": "learned"}, "emulated": {"budget": 1000}}
LEARNING = 0.15  # sds that the learning may add to a mean's error


@cache
def first(kind):
    return abcg.gibbs(hierarchy.model(hierarchy.table()), draws=300, seed=1, **KINDS[kind])


def assert_right(run, data, **prior):
    found = abcg.summarize(run)
    for name, (mean, sd) in hierarchy.posterior(data, **prior).items():
        allowed = LEARNING + 4 / found.loc[name, "ess"] ** 0.5
        assert abs(found.loc[name, "mean"] - mean) < allowed * sd
        assert abs(np.log(found.loc[name, "sd"] / sd)) < allowed / 2**0.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_another_prior_and_more_groups_need_only_a_few_simulations(kind, tmp_path):
    abcg.save(first(kind), tmp_path / "first.nc")
    data, prior = hierarchy.table(groups=15), {"centre": 2.0, "width": 0.5}
    earlier = abcg.load(tmp_path / "first.nc")
    run = abcg.gibbs(hierarchy.model(data, **prior), likelihood=earlier, draws=300, seed=2)
    assert_right(run, data, **prior)
    assert 0 < run.attrs["simulations"] <= max(60, first(kind).attrs["simulations"] / 10)
    assert (
        json.loads(run.attrs["likelihood"]) == {"y": kind}
        and "by an earlier run" in run.attrs["plan"]
    )
    assert (float(run["surrogate_error/b"]) > 0) == (kind == "learned")
    assert run["surrogate"].to_dataset().equals(earlier["surrogate"].to_dataset())


@pytest.mark.slow
def test_it_simulates_only_where_the_posterior_has_left_what_was_learned():
    data = hierarchy.table(groups=13)
    data.loc[data.g == 12, "y"] += 9
    run = abcg.gibbs(hierarchy.model(data), likelihood=first("learned"), draws=300, seed=2)
    assert_right(run, data)
    assert "did not cover this fit" in run.attrs["plan"]
    assert 100 < run.attrs["simulations"] < 2500
    y, mean = data.y[data.g == 12].mean(), float(run["posterior/mean"].mean())
    share = 5 / (5 + hierarchy.NOISE**2)
    assert float(run["posterior/mu"][..., 12].mean()) == pytest.approx(
        share * y + (1 - share) * mean, abs=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_covariates_that_it_never_saw_are_learned_and_not_extrapolated(kind):
    data = hierarchy.table().assign(x=lambda own: 3 * own.x)
    run = abcg.gibbs(hierarchy.model(data), likelihood=first(kind), budget=4000, draws=300, seed=2)
    assert "did not cover this fit" in run.attrs["plan"]
    assert run.attrs["simulations"] + run.attrs["check_simulations"] <= 4000
    assert_right(run, data)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("change", [{"noise": 0.701}, {"slope": False}])
def test_a_changed_simulator_is_refused(kind, change):
    with pytest.raises(abcg.AbcgError, match="not the one whose likelihood the run holds"):
        abcg.gibbs(hierarchy.model(hierarchy.table(), **change), likelihood=first(kind))


@pytest.mark.slow
def test_a_parameter_can_be_held_in_a_second_use():
    model = hierarchy.model(hierarchy.table())
    run = abcg.gibbs(
        model, likelihood=first("learned"), fixed={"b": 0.5}, draws=50, seed=1, check=False
    )
    assert "by an earlier run" in run.attrs["plan"]


@pytest.mark.slow
def test_a_run_that_holds_none_says_so():
    old = abcg.load(Path(__file__).parents[1] / "compatibility/v1_1/stored/surrogate.netcdf")
    exact = abcg.gibbs(location(summary=None), draws=20, seed=1, check=False)
    newer, damaged = first("learned").copy(deep=True), first("learned").copy(deep=True)
    newer["surrogate"].attrs["format_version"] = 4
    damaged["surrogate/structure"].values[:] = 32
    for run, words in [
        (old, "holds no likelihood"),
        (exact, "was exact"),
        (newer, "in format 4"),
        (damaged, "is damaged"),
    ]:
        with pytest.raises(abcg.AbcgError, match=words):
            abcg.gibbs(hierarchy.model(hierarchy.table()), likelihood=run)


@pytest.mark.slow
def test_calibration_can_use_it():
    settings = {"likelihood": abcg.gibbs(location(summary=None), budget=400, draws=20, seed=1)}
    result = abcg.calibrate(location(summary=None), replicates=20, seed=1, draws=198, **settings)
    assert result.attrs["verdict"] == "pass" and '"stored"' in result.attrs["settings"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_small_budget_still_leaves_enough_predictive_draws(kind):
    run = first(kind)
    y, own = run["posterior_predictive/y"], run["simulated_predictive/y"]
    assert y.sizes["chain"] * y.sizes["draw"] == 500 > 4 * own.sizes["chain"] * own.sizes["draw"]
    assert run["posterior_predictive"].attrs["drawn_from"] == "likelihood"
    draws = run["posterior"].sel(draw=y["draw"])
    mean = draws["mu"].values[..., None] + draws["b"].values[..., None, None] * np.linspace(
        -1, 1, 5
    )
    rest = (y.values - mean) / hierarchy.NOISE
    assert abs(rest.mean()) < 0.03 and rest.std() == pytest.approx(1, abs=0.03)
    assert "likelihood" in abcg.plot(run, x="x").legends[0].get_title().get_text()


def test_a_summarys_likelihood_is_used_again_but_predicts_no_data():
    run = fit(location(), step="surrogate", table_size=None, budget=600)
    assert "drawn_from" not in run["posterior_predictive"].attrs
    again = abcg.gibbs(location(), likelihood=run, draws=20, seed=1, check=False)
    assert "by an earlier run" in again.attrs["plan"]
