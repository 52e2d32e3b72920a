"""`abcg simulate`, `abcg fit-table` and `abcg choose`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg

MODELS = """
import numpy as np, abcg
from scipy import stats

def shifted(data, centre=0.0):
    model = abcg.Model()
    model.parameter(stats.norm(centre, 1), name="level")

    @model.observed(np.concatenate(list(data.values())), summary=lambda y: {"mean": y.mean(-1)})
    def y(rng, size, level):
        return rng.normal(level, 1, size)

    return model

def far(data):
    return shifted(data, centre=2.0)
"""


@pytest.fixture
def files(tmp_path):
    (tmp_path / "models.py").write_text(MODELS)
    (tmp_path / "data.csv").write_text("y\n0.1\n0.9\n0.2\n0.8\n")
    rng = np.random.default_rng(1)
    level = rng.normal(size=300)
    table = pd.DataFrame({"level": level, "mean": rng.normal(level, 0.5)})
    table.to_csv(tmp_path / "table.csv", index=False)
    table[:20].to_csv(tmp_path / "few.csv", index=False)
    table.astype(object).replace(level[7], "oops").to_csv(tmp_path / "text.csv", index=False)
    table.assign(model=["a", "b"] * 150).to_csv(tmp_path / "both.csv", index=False)


def test_a_table_is_simulated_a_model_chosen_and_then_fitted(command, files):
    models = ["null=models.py:shifted", "models.py:far", "data.csv"]
    done = command("simulate", *models, "--simulations", 1500, "--seed", 1, "-o", "sims.csv")
    assert (done.status, done.err) == (0, "")
    assert "3,000 rows, seed 1" in done.out

    done = command("choose", "sims.csv", "--observed", "mean=0.5", "--seed", 1, "-o", "choice.csv")
    assert (done.status, done.err) == (0, "")
    evidence = stats.norm([0, 2], 1.25**0.5).pdf(0.5)
    choice = pd.read_csv("choice.csv", keep_default_na=False).set_index("model")
    assert choice["probability"]["null"] == pytest.approx(evidence[0] / evidence.sum(), abs=0.06)

    observed = ["--model", "models.py:shifted", "--data", "data.csv"]
    done = command(
        "fit-table", "sims.csv", *observed, "--rows-of", "null", "--seed", 1, "-o", "r.nc"
    )
    assert (done.status, done.err) == (0, "")
    run = abcg.load("r.nc")
    assert run["posterior"]["level"].mean() == pytest.approx(0.4, abs=0.08)
    assert run["posterior"]["level"].std() == pytest.approx(0.2**0.5, rel=0.15)
    # The predictions have the posterior's spread and the noise's, unlike the rows that were kept.
    predicted = run["posterior_predictive"]["summaries"].sel(summaries_dim_0="mean")
    assert predicted.std() == pytest.approx(0.45**0.5, rel=0.2)
    assert "mean" in [ax.get_title() for ax in abcg.plot(run).axes]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit-table table.csv --observed men=1", "'men', but the table has no such column"),
        ("fit-table text.csv --observed mean=1", "line 9"),
        ("fit-table few.csv --observed mean=1", "20 usable rows"),
        ("fit-table both.csv --observed mean=1", "several models: a, b. Name one with --rows-of"),
        ("fit-table both.csv --observed mean=1 --rows-of c", "no model 'c'"),
        ("fit-table table.csv --observed mean=1,5", "'1,5' is not a number"),
        ("fit-table table.csv --observed mean=1 mean=2", "'mean' twice"),
        ("fit-table table.csv --observed few.csv", "few.csv has 20 rows"),
        ("fit-table absent*.csv --observed mean=1", "no file absent*.csv"),
        ("fit-table table.csv", "give the observed summaries"),
        ("choose table.csv --observed mean=1", "as in first=table.csv"),
        ("simulate models.py:far models.py:far data.csv --simulations 5", "two models are called"),
        ("simulate models.py:far data.csv --simulations 5", "must end in .parquet or .csv"),
    ],
)
def test_bad_input_gets_one_line_that_names_it(command, files, line, message):
    done = command(*line.split(), "-o", "out.nc")
    assert done.status == 1
    assert message in done.err
    assert done.err.count("\n") == 1
    assert not Path("out.nc").exists()


@pytest.mark.parametrize(
    "line",
    [
        "fit-table table.csv --observed mean=1 -o table.csv",
        "choose a=table.csv b=few.csv --observed mean=1 -o few.csv",
        "simulate normal data.csv --simulations 5 -o data.csv",
    ],
)
def test_an_input_is_never_replaced(command, files, line):
    assert "is an input of this command" in command(*line.split(), "--force").err
