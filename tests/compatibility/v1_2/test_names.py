"""The names, arguments, flags, keys and columns that release 1.2.0 added."""

import hashlib
import inspect
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

import abcg

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
QUICK = {"draws": 30, "chains": 2, "seed": 1, "check": False}
LINE = "models_1_2.py:line pots.csv"
COMPARISON = "elpd se difference difference_se verdict likelihood_error p_loo pareto_k unreliable"
LATER = "pot,day,height\nZ,1,5.9\nZ,2,7.0\nZ,3,8.1\nZ,4,\n"
STUDIES = """
data: fetched
studies:
  sloped:
    model: models_1_2.py:line
    data: remote.csv
    download: {url: "https://example.invalid/remote.csv", sha256: "CHECKSUM"}
    runs: 1
    gibbs: {draws: 50, chains: 2, likelihood: exact}
    sample_prior: {draws: 50}
    predict: {table: later.csv, given_data: true, draws: 20}
    log_likelihood: {per: row}
  level:
    model: models_1_2.py:line
    data: remote.csv
    download: {url: "https://example.invalid/remote.csv", sha256: "CHECKSUM"}
    runs: 1
    gibbs: {draws: 50, chains: 2, fixed: {slope: 0}}
    log_likelihood: {per: row}
"""
OTHER_KEYS = """
studies:
  again:
    model: models_1_2.py:growth
    data: pots.csv
    gibbs: {likelihood: regression.nc, store: [typical]}
    rejection: {fixed: {typical: 1.0}}
    smc: {fixed: {gain: {A: 1, B: 1, C: 1, D: 1}}}
  learned:
    model: models_1_2.py:line
    data: pots.csv
    gibbs: {likelihood: learned}
    log_likelihood: {per: group}
"""


def study(line):
    done = subprocess.run(
        [sys.executable, "-m", "abcg", "study", *line.split()],
        env=os.environ | {"ABCG_DATA_MIRROR": str(Path("mirror").resolve())},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_prior_is_sampled_and_drawn(user):
    prior = abcg.sample_prior(model=user.line(user.POTS), draws=30, seed=1)
    assert {"prior", "prior_predictive", "observed_data"} <= set(prior.children)
    assert prior["prior"]["slope"].size == 30
    assert abcg.plot(prior, x="day", groups=["A"]).axes


def test_held_parameters_log_likelihoods_and_their_comparison(user):
    model = user.line(user.POTS)
    sloped = abcg.gibbs(model, likelihood="exact", **QUICK)
    assert json.loads(sloped.attrs["likelihood"]) == {"height": "exact"}
    assert float(sloped["surrogate_error"]["slope"]) == 0
    level = abcg.gibbs(model, fixed={"slope": 0.0}, **QUICK)
    assert json.loads(level.attrs["settings"])["fixed"] == {"slope": 0.0}
    assert float(level["constant_data"]["slope_fixed"]) == 0

    by_group = abcg.log_likelihood(run=sloped, model=model, per="group")["log_likelihood"]
    assert by_group["height"].dims == ("chain", "draw", "pot")
    assert (by_group.attrs["per"], by_group.attrs["error"]) == ("group", 0)
    runs = {"sloped": sloped, "level": level}
    by_row = {name: abcg.log_likelihood(run, model, per="row") for name, run in runs.items()}
    assert by_row["level"]["log_likelihood"]["height"].dims == ("chain", "draw", "row")
    table = abcg.compare(runs=by_row)
    assert set(COMPARISON.split()) <= set(table)
    assert table.loc["sloped", "verdict"] == "best"


@pytest.mark.parametrize("held", [1.0, [1.0] * 4, dict.fromkeys("ABCD", 1.0)])
def test_a_parameter_of_each_group_is_held(held, user):
    settings = {"draws": 5, "table_size": 200, "seed": 1, "check": False}
    run = abcg.rejection(user.growth(user.POTS), fixed={"gain": held}, **settings)
    assert run["observed_data"]["gain_drawn"].size == 4


def test_smc_and_calibrate_hold_a_parameter(user):
    model = user.line(user.POTS)
    run = abcg.smc(model, draws=30, steps=2, fixed={"start": 0.0}, seed=1, check=False)
    assert (run["posterior"]["start"] == 0).all()
    settings = {"method": "rejection", "draws": 99, "table_size": 500, "fixed": {"start": 0.0}}
    assert "rank" in abcg.calibrate(model, replicates=20, seed=1, **settings)


def test_a_given_density():
    model = abcg.Model()
    model.parameter(stats.lognorm(1, scale=5), name="mean")

    def negative_binomial(colonies, mean):
        return stats.nbinom.logpmf(colonies, 3, 3 / (3 + mean))

    @model.observed([3, 11, 0, 6], log_density=negative_binomial)
    def colonies(rng, size, mean):
        return rng.poisson(rng.gamma(3, mean / 3, size))

    assert json.loads(abcg.gibbs(model, **QUICK).attrs["likelihood"]) == {"colonies": "exact"}


def test_an_emulator_and_the_groups_that_it_stores(user):
    settings = QUICK | {"draws": 150, "check": True}
    run = abcg.gibbs(user.line(user.POTS), budget=600, store=["slope"], **settings)
    assert "drawn_from" in run["posterior_predictive"].attrs
    assert "height" in run["simulated_predictive"]
    assert json.loads(run.attrs["likelihood"]) == {"height": "emulated"}
    assert "format_version" in run["surrogate"].attrs
    assert list(run["posterior"].data_vars) == ["slope"]
    assert list(run["posterior_moments"]["start"]["moment"].values) == ["mean", "sd"]


def test_crossed_groups(user):
    model = user.answers(user.ANSWERS)
    run = abcg.gibbs(model, **QUICK)
    assert run["posterior"]["ease"].dims == ("chain", "draw", "item")
    assert "item_of_correct" in run["constant_data"]
    assert len(abcg.plot(run, model, by="item", draws=20).axes) >= 3


def test_a_forecast_from_the_data_so_far(user):
    Path("later.csv").write_text(LATER)
    run, model, later = abcg.load("sloped.netcdf"), user.line(user.POTS), pd.read_csv("later.csv")
    given = abcg.predict(run, model, later, draws=100, seed=1, given_data=True)["height"]
    alone = abcg.predict(run, model, later, draws=100, seed=1)["height"]
    assert float(given[:, 3].mean() - alone[:, 3].mean()) > 2
    assert "given_data" in inspect.signature(abcg.plot).parameters


def test_the_flags_of_an_analysis(command):
    command(f"prior {LINE} --output prior.nc --draws 30 --seed 1 --option slope_sd=1 --force")
    assert abcg.load("prior.nc")["prior"]["slope"].size == 30
    fit = f"fit {LINE} --draws 30 --chains 2 --seed 1"
    command(f"{fit} --output a.nc --likelihood exact --log-likelihood-per row")
    assert abcg.load("a.nc")["log_likelihood"].attrs["per"] == "row"
    command(f"{fit} --output b.nc --fix slope=0 --log-likelihood")
    assert "worse" in command("compare b.nc sloped.netcdf")

    Path("later.csv").write_text(LATER)
    command(f"predict a.nc {LINE} --new later.csv --given-data --draws 50 --seed 1 --output z.csv")
    assert pd.read_csv("z.csv")["height_mean"].iloc[-1] > 6


@pytest.mark.slow
def test_the_flags_of_a_likelihood(command):
    Path("sites.csv").write_text("north,south\n0.3,0.9\n1.1,-0.2\n0.8,1.4\n")
    fit = "fit models_1_2.py:slow sites.csv --draws 30 --chains 2 --seed 1 --budget 1500"
    command(f"{fit} --output a.nc --likelihood learned")
    command(f"{fit} --output b.nc --likelihood a.nc --store level")
    first, second = abcg.load("a.nc"), abcg.load("b.nc")
    assert json.loads(second.attrs["likelihood"]) == {"x": "learned"}
    assert second.attrs["simulations"] < first.attrs["simulations"]


@pytest.mark.slow
def test_the_keys_of_a_study_and_their_outputs():
    Path("mirror").mkdir()
    shutil.copy("pots.csv", "mirror/remote.csv")
    checksum = hashlib.sha256(Path("pots.csv").read_bytes()).hexdigest()
    Path("later.csv").write_text(LATER)
    Path("pots.yaml").write_text("results: out" + STUDIES.replace("CHECKSUM", checksum))
    study("pots.yaml --cores 1")
    assert Path("fetched/remote.csv").is_file()
    for name in ("prior_sloped", "forecast_sloped", "comparison_sloped"):
        assert Path(f"out/figures/{name}.png").is_file()
    assert list(pd.read_csv("out/tables/comparison_sloped.csv")["verdict"]) == ["best", "worse"]


@pytest.mark.slow
def test_the_other_keys_of_a_study():
    Path("mirror").mkdir()
    shutil.copy("regression.netcdf", "regression.nc")
    Path("other.yaml").write_text(OTHER_KEYS)
    study("other.yaml --cores 1 --dry-run")
