"""The names, arguments, flags, keys and columns that release 1.1.0 added."""

import inspect
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import abcg
from abcg.models.groups import groups

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
ESTIMATES = "parameter group method mean sd q2.5 q50 q97.5 ess r_hat se_runs runs"
STUDY = """
results: out
experiments: [studies]
efficiency: {surrogate_budgets: []}
ma2_accuracy: {runs: 1, surrogate_budget: 0}
studies:
  pups:
    model: pups_1_1.py:growth
    data: pups.csv
    runs: 1
    read: {layout: frame, where: {sex: F}, text: [pup], missing: [none]}
    gibbs: {step: surrogate, draws: 50, budget: 600, checkpoint: work, timeout: 60}
  fields:
    model: groups
    data: rows.csv
    runs: 1
    options: {centre: 2, scale: 1}
    read: {layout: rows}
    gibbs: {draws: 50}
"""


def test_the_readers():
    table = abcg.read_frame("pups.csv", where={"sex": "F"}, text=["pup"], missing=-999)
    assert list(table) == ["pup", "sex", "Age (days)", "weight"] and len(table) == 5
    assert list(abcg.read_table("rows.csv", layout="rows")["south"]) == [2.25, 4.1, 3.3]


def test_the_groups_model():
    run = abcg.gibbs(groups({"a": [1, 2], "b": [4, 6, 5]}, centre=3, scale=2), draws=50, seed=1)
    assert set(run["posterior"].data_vars) == {"mean", "spread", "noise", "mu"}


def test_a_table_the_surrogate_and_prediction(user):
    model = user.growth(abcg.read_frame("pups.csv"))
    run = abcg.gibbs(model, step="surrogate", budget=600, draws=50, seed=1)
    assert run.attrs["simulations"] + run.attrs["check_simulations"] <= 600
    assert list(run["posterior"]["pup"].values) == ["Ada", "Bo", "Zoë"]
    assert "typical" in run["surrogate_error"]
    assert isinstance(json.loads(run.attrs["failures"]), list)

    later = pd.DataFrame({"pup": ["Ada", "Dot"], "Age (days)": [12, 3]})
    predicted = abcg.predict(run, model, later, draws=20, seed=1)
    assert predicted["grams"].dims == ("draw", "row")
    assert list(predicted["new_group"].values) == [False, True]
    figure = abcg.plot(run, model, x="Age (days)", groups=["Bo"], responses=["grams"])
    assert len(figure.axes) == 1 and abcg.plot(run).axes
    assert "by" in inspect.signature(abcg.plot).parameters

    steps = {"gain": abcg.Surrogate(), "typical": abcg.Best(20)}
    mixed = abcg.gibbs(model, steps=steps, budget=600, draws=20, chains=1, seed=1, check=False)
    assert json.loads(mixed.attrs["settings"])["table_sizes"] == {"typical": 20}


def test_several_responses_and_a_lossy_summary():
    model = abcg.Model(pd.DataFrame({"a": [0.1, 0.4], "b": [1.2, None]}))
    model.parameter(lambda rng, size: rng.normal(0, 1, size), name="level")

    @model.observed(column=["a", "b"], summary=abcg.Summary(np.mean, lossy=True))
    def y(rng, size, level):
        return np.stack([rng.normal(level, 1, size), rng.normal(level, 2, size)], axis=-1)

    assert abcg.rejection(model, draws=10, seed=1)["posterior"]["level"].size == 10


@pytest.mark.parametrize("method", [abcg.gibbs, abcg.rejection, abcg.smc])
def test_every_method_takes_a_budget_a_checkpoint_and_a_timeout(method):
    assert {"budget", "checkpoint", "timeout"} <= set(inspect.signature(method).parameters)


def test_a_time_out_with_no_limit(user):
    run = abcg.rejection(user.slow([0.3]), draws=5, budget=300, timeout=math.inf, seed=1)
    assert run.attrs["simulations"] <= 300


def test_the_flags(command):
    model = "pups_1_1.py:growth pups.csv"
    command(
        f"fit {model} --output a.nc --layout frame --where sex=F --text pup --missing none "
        "--draws 50 --step surrogate --budget 600 --checkpoint work --timeout 60 --seed 1"
    )
    Path("later.csv").write_text("pup,Age (days)\nAda,12\nDot,3\n")
    command(f"predict a.nc {model} --new later.csv --output b.csv --level 0.8 --draws 20 --seed 1")
    columns = {"new_group", "grams_mean", "grams_sd", "grams_lower", "grams_upper"}
    assert columns <= set(pd.read_csv("b.csv"))
    command("plot a.nc --x age --by pup --groups Ada --variables grams")
    assert "mu[north]" in command("fit groups rows.csv --layout rows --output c.nc --draws 50")


def test_a_study_and_its_outputs():
    Path("study.yaml").write_text(STUDY)
    line = "-m abcg paper --configfile study.yaml --cores 2 --verbose"
    done = subprocess.run([sys.executable, *line.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert set(ESTIMATES.split()) <= set(pd.read_csv("out/tables/estimates_pups.csv"))
    for name in ("study_pups", "check_pups", "graph_fields"):
        assert Path(f"out/figures/{name}.png").exists()
