"""A whole analysis from the command line, and then as a study."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import abcg
from abcg.studies.formats import read_csv
from tests.inference import hierarchy

MODELS = """
import pandas as pd
from scipy import stats

import abcg


def line(table: pd.DataFrame):
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 2), name="mean")
    model.parameter(stats.norm(0, 1), name="b")
    model.parameter(lambda rng, size, mean: rng.normal(mean, 1, size), name="mu", per="g")
    model.observed(name="y", per="g")(lambda rng, size, mu, b, x: rng.normal(mu + b * x, 0.7, size))
    return model
"""
STUDY = """
runs: 1
predictive_repeats: 2
studies:
  free: &line
    model: models.py:line
    data: data.csv
    gibbs: {draws: 100, likelihood: first.nc}
    sample_prior: {draws: 200}
    predict: {table: later.csv, given_data: true, draws: 100}
  flat:
    model: models.py:line
    data: data.csv
    gibbs: {draws: 100, fixed: {b: 0}}
"""
DATA = hierarchy.table()
GAIN = hierarchy.elpd(DATA, True) - hierarchy.elpd(DATA, False)
FIT = ("fit", "models.py:line", "data.csv", "--draws", 100, "--seed", 1)


@pytest.fixture(autouse=True)
def project(command):
    Path("models.py").write_text(MODELS)
    Path("later.csv").write_text("g,x,y\n50,-1,4\n50,0,4.5\n50,1,\n")
    DATA.to_csv("data.csv", index=False)
    assert command(*FIT, "-o", "first.nc", "--budget", 1000, "--log-likelihood").status == 0


@pytest.mark.slow
def test_by_commands(command):
    assert (
        "The prior"
        in command("prior", "models.py:line", "data.csv", "-o", "prior.nc", "--seed", 1).out
    )
    assert command("plot", "prior.nc").status == 0 and "mu[0]" in command("summary", "prior.nc").out

    again = command(
        *FIT, "-o", "flat.nc", "--likelihood", "first.nc", "--fix", "b=0", "--log-likelihood"
    )
    assert (
        "emulated by an earlier run" in again.out
        and (abcg.load("flat.nc")["posterior/b"] == 0).all()
    )
    best, other = command("compare", "flat.nc", "first.nc").out.splitlines()[2:4]
    assert best.startswith("first") and float(other.split()[3]) == pytest.approx(GAIN, abs=1)

    asked = ("predict", "first.nc", "models.py:line", "data.csv", "--new", "later.csv", "--seed", 1)
    assert command(*asked, "--given-data", "-o", "next.csv").status == 0
    assert pd.read_csv("next.csv")["y_mean"].tolist() == pytest.approx([4, 4.5, 4.3], abs=0.3)

    assert command(*FIT, "-o", "bare.nc").status == 0
    for words, cause in [
        (("compare", "first.nc", "bare.nc"), "'bare' has no log likelihood"),
        (("compare", "first.nc"), "two different runs"),
        ((*FIT, "-o", "x.nc", "--fix", "c=1"), "'c', which is not a parameter"),
        ((*FIT, "-o", "x.nc", "--likelihood", "gone.nc"), "cannot read gone.nc"),
        ((*FIT, "-o", "first.nc", "--force", "--likelihood", "first.nc"), "is an input"),
        (("study", "later.csv"), "must hold keys and values"),
    ]:
        failed = command(*words)
        assert failed.status == 1 and cause in failed.err


@pytest.mark.slow
def test_as_a_study():
    Path("lines.yaml").write_text(STUDY)
    line = [sys.executable, "-m", "abcg", "study", "lines.yaml", "--cores", "1"]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    results = Path("results/lines")
    best, other = read_csv(results / "tables/comparison_free.csv").rows
    assert (best["model"], other["model"]) == ("free", "flat")
    assert other["difference"] == pytest.approx(GAIN, abs=1)
    page = (results / "report.html").read_text("utf-8")
    assert all(f'id="{name}_free"' in page for name in ("comparison", "prior", "forecast"))
    assert "by an earlier run" in page and not (results / "tables/claims.csv").exists()
