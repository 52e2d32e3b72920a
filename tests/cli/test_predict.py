"""`predict`, and `plot` against a column."""

from pathlib import Path

import pandas as pd
import pytest

import abcg
from tests.analysis.states import SEEN, run_at, walk, walk_given

MODEL = """
import abcg, numpy as np, pandas as pd
from scipy import stats

def growth(table: pd.DataFrame, start=0, centre=False):
    model, middle = abcg.Model(table), table["day"].mean() * centre
    model.parameter(stats.norm(1, 1), name="gain", per="pup")

    @model.observed(per="pup", summary=np.mean)
    def weight(rng, size, gain, day):
        return rng.normal(start + gain * (day - middle), 0.1, size)

    return model
"""
SPEC = "model.py:growth"


@pytest.fixture
def fitted(command):
    Path("model.py").write_text(MODEL)
    Path("pups.csv").write_text("pup,day,weight\n=A,1,6\nB,1,7\n=A,3,8\nB,2,\nB,3,11\n")
    Path("later.csv").write_text("pup,day\nB,10\nC,10\nC,20\n")
    flags = ["--draws", 100, "--chains", 1, "--table-size", 200, "--seed", 1, "--option", "start=5"]
    assert command("fit", SPEC, "pups.csv", "-o", "run.nc", *flags).status == 0


def test_the_table_has_a_mean_and_an_interval_for_each_row(command, fitted):
    assert command("predict", "run.nc", SPEC, "pups.csv", "-o", "p.csv", "--seed", 1).status == 0
    table = pd.read_csv("p.csv")
    assert list(table["pup"][:2]) == ["'=A", "B"]
    assert list(table["weight_mean"]) == pytest.approx([6, 7, 8, 9, 11], abs=0.1)
    assert ((table["weight_upper"] - table["weight_lower"]).between(0.3, 0.7)).all()
    for words in (["later.csv"], ["pups.csv", "--new", "later.csv"]):
        done = command("predict", "run.nc", SPEC, *words, "-o", "p.csv", "--seed", 1, "--force")
        assert "2 of them in new groups" in done.out and "constants" not in done.err
        assert list(pd.read_csv("p.csv")["weight_mean"]) == pytest.approx([25, 15, 25], abs=2)


def test_a_model_that_centres_on_its_table_is_noticed(command, fitted):
    done = command("predict", "run.nc", SPEC, "later.csv", "-o", "p.csv", "--option", "centre=True")
    assert "takes constants from its table" in done.err


def test_bands_need_only_the_stored_file(command, fitted):
    assert command("plot", "run.nc", "--x", "day", "--groups", "B").status == 0
    assert "did you mean 'day'" in command("plot", "run.nc", "--x", "days", "--force").err
    first, second = abcg.plot(abcg.load("run.nc"), x="day").axes
    assert (first.get_title(), second.get_title()) == ("pup =A", "pup B")
    median, observed = second.get_lines()
    assert list(median.get_xdata()) == [1, 2, 3]
    assert median.get_ydata() == pytest.approx([7, 9, 11], abs=0.1)
    assert observed.get_ydata()[[0, 2]].tolist() == [7, 11]


def test_rows_keep_their_place_and_get_the_models_preparation(command, fitted):
    """The days are written in hours, which the function turns back, and it sorts the rows."""
    preparation = "table = table.assign(day=table.day / 24).sort_values('day', ascending=False)"
    Path("hours.py").write_text(
        MODEL.replace("    model, middle", f"    {preparation}\n    model, middle")
    )
    pd.read_csv("pups.csv").eval("day = 24 * day").to_csv("hours.csv", index=False)
    Path("later.csv").write_text("pup,day\nB,120\nB,240\n")
    start = ["predict", "run.nc", "hours.py:growth", "hours.csv", "-o", "p.csv", "--force"]
    for words, means in (([], [6, 7, 8, 9, 11]), (["--new", "later.csv"], [15, 25])):
        assert command(*start, *words, "--seed", 1).status == 0
        assert list(pd.read_csv("p.csv")["weight_mean"]) == pytest.approx(means, rel=0.03)
    assert list(pd.read_csv("p.csv")["day"]) == [120, 240]


WITH_A_STATE = """
import numpy as np, pandas as pd
from tests.analysis.states import walk

def level(table: pd.DataFrame):
    model = walk(table)
    model.derived(lambda level: np.stack([level, -level], axis=-1), name="both")
    return model
"""


def test_a_state_is_tabulated_and_drawn(command):
    Path("walk.py").write_text(WITH_A_STATE)
    SEEN.to_csv("seen.csv", index=False)
    Path("later.csv").write_text("day\n15\n6\n")
    abcg.save(run_at(walk(), drift=[0.4]), "run.nc")
    words = ["run.nc", "walk.py:level", "seen.csv", "--new", "later.csv", "--given-data"]
    done = command("predict", *words, "-o", "p.csv", "--seed", 1)
    assert (done.status, done.err) == (0, "")
    table = pd.read_csv("p.csv")
    mean, sd = walk_given(SEEN, [15, 6], 0.4)
    assert list(table["level_mean"]) == pytest.approx(mean, abs=0.25)
    assert list(table["level_sd"]) == pytest.approx(sd, rel=0.1)
    assert table["both[1]_mean"].equals(-table["level_mean"])

    assert command("plot", *words, "--variables", "level").status == 0
    assert Path("run.png").exists()
    assert "needs the model and its data" in command("plot", "run.nc", "--given-data").err
