"""Studies that would disturb one another, in one real build; and the builds after some edits."""

import os
import subprocess
import sys
import time

import pandas as pd
import pytest

pytestmark = pytest.mark.slow

MODEL = """
import multiprocessing, os, subprocess, sys
from pathlib import Path
import numpy as np, pandas as pd, abcg
from scipy import stats
import helper

HERE = Path(__file__).parent

def build(table: pd.DataFrame, offsets={}, version="", grid=()):
    assert os.environ.setdefault("STUDY", HERE.name) == HERE.name == helper.NAME
    assert Path.cwd() in (HERE, HERE.parent)
    os.chdir(HERE)
    with multiprocessing.Pool(1) as pool:
        pool.map(abs, [1])
    table["x"] = np.log(table["x"])
    shift = offsets.get(1, 0) + 2 * (version == "1.10") + len(grid) / 15000
    shift += float(subprocess.check_output([sys.executable, "-S", HERE / "program.py"]))

    model = abcg.Model(table)
    model.parameter(stats.norm(0, 1000), name="mu")

    @model.observed
    def y(rng, size, mu, x):
        return rng.normal(mu + x + shift + float((HERE / "tfihs"[::-1]).read_text()), 1, size)

    return model
"""
CONFIGURATION = f"""
results: étude
runs: 1
predictive_repeats: 2
studies:
  a:
    model: a/model.py:build
    data: a/data.csv
    options: {{offsets: {{1: 5.0}}, version: '1.10', grid: {[n / 7 for n in range(15000)]}}}
    gibbs: {{draws: 200}}
  b:
    model: b/model.py:build
    data: b/data.csv
    gibbs: {{draws: 200}}
    predict: {{table: new.csv, draws: 20}}
"""


def write(path, text, seconds):
    """Write a file, dated so many seconds from now."""
    path.write_text(text)
    os.utime(path, (time.time() + seconds,) * 2)


def build(project, *targets):
    command = [sys.executable, "-m", "abcg", "study", "s.yaml", *targets, "--cores", "1"]
    done = subprocess.run(command, cwd=project, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0 and "changed while" not in done.stderr, done.stderr
    return done.stdout


def means(project):
    tables = (pd.read_csv(project / f"étude/tables/estimates_{name}.csv") for name in "ab")
    return [table["mean"].item() for table in tables]


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    project = tmp_path_factory.mktemp("studies")
    for name in "ab":
        (project / name).mkdir()
        files = {"model.py": MODEL, "helper.py": f"NAME = {name!r}", "program.py": "print(0)"}
        files |= {"shift": "0", "data.csv": "x,y\n1,0.1\n1,-0.3\n1,0.5\n1,-0.3\n"}
        for file, text in files.items():
            write(project / name / file, text, seconds=7200)
    (project / "new.csv").write_text("x\n6\n7\n9\n")
    (project / "s.yaml").write_text(CONFIGURATION, encoding="utf-8")
    build(project)
    return project


def test_each_study_gets_its_own_modules_options_and_folder(project):
    assert means(project) == pytest.approx([-8, 0], abs=0.2)
    assert (project / "étude/report.html").is_file()
    assert "Nothing to be done" in build(project)


def test_a_forecast_follows_a_table_that_is_replaced_by_an_older_one(project):
    figure = project / "étude/figures/forecast_b.png"
    before = figure.read_bytes()
    write(project / "new.csv", "x\n600\n700\n900\n", seconds=-7200)
    assert "Sampling" not in build(project, "forecast_b")
    assert figure.read_bytes() != before


def test_an_edit_reruns_the_study_that_read_the_file_and_no_other(project):
    write(project / "b/shift", "3", seconds=-7200)
    assert "1 computed, 1 reused" in build(project, "estimates_b")
    assert means(project) == pytest.approx([-8, -3], abs=0.2)
