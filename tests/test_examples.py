import re
import runpy
import shlex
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
    for name, value in truth.items():
        draws = run["posterior"][name]
        assert np.all(
            abs(draws.mean(["chain", "draw"]) - value) < 3.5 * draws.std(["chain", "draw"])
        )
    assert run["posterior/r0"].std(["chain", "draw"]).max() < 0.2
    assert run["posterior/reported"].std() < 0.02


def test_the_tutorial_runs_as_written(tmp_path, monkeypatch, capsys):
    """A block with a title is a file to save; the others are commands and Python, in order."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    text = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    session = {}
    for language, title, code in re.findall(
        r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', text, re.S | re.M
    ):
        if title:
            Path(title).write_text(code, "utf-8")
        elif language == "python":
            exec(code, session)
        elif language == "sh":
            for line in code.splitlines():
                program, *words = shlex.split(line, comments=True)
                assert (program, main(words)) == ("abcg", 0)
                assert ("warning:" in capsys.readouterr().err) == ("# warns" in line), line
    assert {"yields.png", "calibration.png"} <= {path.name for path in tmp_path.iterdir()}
    assert "posterior" in session["run"]
