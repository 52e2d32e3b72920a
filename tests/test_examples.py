import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import abcg
from abcg.cli import main
from abcg.io import loading
from tests.manual import commands

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
# posteriordb's reference: mean and sd.
SCHOOLS = {"mu": (4.41, 3.31), "tau": (3.60, 3.20), "theta[A]": (6.15, 5.62)}
# By importance sampling and by Metropolis, both on a particle filter that is not abcg's.
INFLUENZA = {"beta": (2.01, 0.18), "gamma": (0.503, 0.040), "rho": (0.929, 0.047)}


def example(name):
    data = abcg.read_table(EXAMPLES / f"{name}.csv")
    return loading.load_model(f"{EXAMPLES / name}.py:{name}", data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"step": "best", "table_size": 1000}, {}], ids=["large", "auto"]
)
def test_eight_schools_meets_its_reference(settings):
    # tau mixes slowly; with these draws the margin is about three Monte Carlo errors.
    run = abcg.gibbs(example("eight_schools"), draws=2000, seed=1, check=False, **settings)
    found = abcg.summarize(run)
    for name, (mean, sd) in SCHOOLS.items():
        assert abs(found.loc[name, "mean"] - mean) < 0.2 * sd


@pytest.mark.slow
def test_the_epidemic_recovers_the_values_that_made_its_data(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, str(EXAMPLES)])
    truth = runpy.run_path(str(EXAMPLES / "make_epidemic_data.py"))["TRUTH"]
    run = abcg.gibbs(example("epidemic"), draws=150, chains=2, seed=1, check=False)
    assert all(recovers(run, name, value) for name, value in truth.items())
    assert run["posterior/r0"].std(["chain", "draw"]).max() < 0.2
    assert run["posterior/reported"].std() < 0.02


@pytest.mark.filterwarnings("error::abcg.AbcgWarning")
def test_the_influenza_meets_its_reference():
    table = abcg.read_frame(EXAMPLES / "influenza.csv")
    model = runpy.run_path(str(EXAMPLES / "influenza.py"))["influenza"](table)
    run = abcg.gibbs(model, draws=400, seed=1)
    found = abcg.summarize(run)
    assert run.attrs["likelihood"] == '{"in_bed": "filtered"}'
    for name, (mean, sd) in INFLUENZA.items():
        assert abs(found.loc[name, "mean"] - mean) < 0.2 * sd
        assert found.loc[name, "sd"] == pytest.approx(sd, rel=0.2)


def recovers(run, name, truth):
    draws = run["posterior"][name]
    return np.all(abs(draws.mean(["chain", "draw"]) - truth) < 3.5 * draws.std(["chain", "draw"]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
def test_a_separate_program_is_fitted_by_the_manuals_command(tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    _, *words = commands("docs/slow-simulators.md")[0]
    assert main([*words, "--budget", "400", "--draws", "100", "--seed", "1"]) == 0
    run = abcg.load("cultures.nc")
    assert run.attrs["simulations"] + run.attrs["check_simulations"] <= 400
    assert recovers(run, "capacity", 300) and run["posterior/capacity"].std() < 30


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
def test_msprime_is_fitted():
    pytest.importorskip("msprime", reason="msprime is not installed")
    run = abcg.gibbs(example("coalescent"), budget=300, draws=100, seed=1)
    sizes = np.array([4000, 7000, 10_000, 15_000, 25_000])
    assert recovers(run, "population_size", sizes)
    assert np.all(run["posterior/population_size"].std(["chain", "draw"]) < 0.35 * sizes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
def test_the_history_that_made_the_data_is_chosen_and_fitted():
    pytest.importorskip("msprime", reason="msprime is not installed")
    choice, run = runpy.run_path(str(EXAMPLES / "histories.py"))["choose_and_fit"](simulations=150)
    assert choice["probability"].idxmax() == "growth"
    assert recovers(run, "ancestral", 4000)
