import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import abcg
from abcg.cli import main
from abcg.io import loading

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
# posteriordb's reference: mean and sd.
SCHOOLS = {"mu": (4.41, 3.31), "tau": (3.60, 3.20), "theta[A]": (6.15, 5.62)}


def example(name):
    data = abcg.read_table(EXAMPLES / f"{name}.csv")
    return loading.load_model(f"{EXAMPLES / name}.py:{name}", data)


@pytest.mark.parametrize(
    "settings", [{"step": "best", "table_size": 1000}, {}], ids=["large", "auto"]
)
def test_eight_schools_meets_its_reference(settings):
    # tau mixes slowly; with these draws the margin is about three Monte Carlo errors.
    run = abcg.gibbs(example("eight_schools"), draws=2000, seed=1, check=False, **settings)
    found = abcg.summarize(run)
    for name, (mean, sd) in SCHOOLS.items():
        assert abs(found.loc[name, "mean"] - mean) < 0.2 * sd


def test_the_epidemic_recovers_the_values_that_made_its_data(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, str(EXAMPLES)])
    truth = runpy.run_path(str(EXAMPLES / "make_epidemic_data.py"))["TRUTH"]
    run = abcg.gibbs(example("epidemic"), draws=150, chains=2, seed=1, check=False)
    assert all(recovers(run, name, value) for name, value in truth.items())
    assert run["posterior/r0"].std(["chain", "draw"]).max() < 0.2
    assert run["posterior/reported"].std() < 0.02


def test_the_tutorial_runs_as_written(tmp_path, monkeypatch, capsys):
    """A block with a title is a file to save; the others are commands and Python, in order."""
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    text = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    session = {}
    for language, title, code in re.findall(
        r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', text, re.S | re.M
    ):
        if title:
            assert not Path(title).exists() or Path(title).read_text("utf-8") == code
            Path(title).write_text(code, "utf-8")
        elif language == "python":
            exec(code, session)
        elif language == "sh":
            for line in code.splitlines():
                program, *words = shlex.split(line, comments=True)
                assert (program, main(words)) == ("abcg", 0)
                assert ("warning:" in capsys.readouterr().err) == ("# warns" in line), line
    assert {"yields.png", "plants.png", "calibration.png"} <= {
        path.name for path in tmp_path.iterdir()
    }
    assert "posterior" in session["run"]


def recovers(run, name, truth):
    draws = run["posterior"][name]
    return np.all(abs(draws.mean(["chain", "draw"]) - truth) < 3.5 * draws.std(["chain", "draw"]))


@pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
def test_a_separate_program_is_fitted():
    run = abcg.gibbs(example("cultures"), budget=400, draws=100, seed=1)
    assert run.attrs["simulations"] + run.attrs["check_simulations"] <= 400
    assert recovers(run, "capacity", 300) and run["posterior/capacity"].std() < 30


@pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
def test_msprime_is_fitted():
    pytest.importorskip("msprime")
    run = abcg.gibbs(example("coalescent"), budget=300, draws=100, seed=1)
    sizes = np.array([4000, 7000, 10_000, 15_000, 25_000])
    assert recovers(run, "population_size", sizes)
    assert np.all(run["posterior/population_size"].std(["chain", "draw"]) < 0.35 * sizes)


def test_the_page_on_slow_simulators_quotes_its_example():
    page = (ROOT / "docs" / "slow-simulators.md").read_text("utf-8")
    (quoted,) = re.findall(r"```python\n(.*?)```", page, re.S)
    assert quoted in (EXAMPLES / "cultures.py").read_text("utf-8")
