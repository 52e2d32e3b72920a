"""What the manual of release 1.1.0 describes, and no other program here or in v1_0 uses."""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.models.groups import groups

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
QUICK = {"draws": 10, "warmup": 2, "chains": 1, "seed": 1, "check": False}
BUILD = """
results: out
experiments: [ma2_toy, studies]
runs: 1
predictive_repeats: 2
ma2:
  draws: 10
  warmup: 2
  mu_table: {toy: 5}
  other_table: 5
  scripts_rejection_table: {toy: 50}
  normaliser_simulations: 1000
studies:
  pups:
    model: normal
    data: pups.csv
    read: {where: [sex=F], group: pup, value: weight}
    rejection: {draws: 10, budget: 2000, checkpoint: work, timeout: 60}
    smc: {draws: 30, steps: 2, budget: 2000, checkpoint: work, timeout: 60}
"""


def paper(line):
    Path("mirror").mkdir(exist_ok=True)
    done = subprocess.run(
        [sys.executable, "-m", "abcg", "paper", "--cores", "1", *line.split()],
        env=os.environ | {"ABCG_DATA_MIRROR": str(Path("mirror").resolve())},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_nested_groups_from_a_table_with_two_responses():
    program = runpy.run_path(str(Path(__file__).with_name("litters_1_1.py")))
    model = program["litters"](program["TABLE"])
    run = abcg.gibbs(model, step="regression", table_size=200, **QUICK)
    assert run["posterior"]["at_birth"].dims == ("chain", "draw", "litter")
    assert run["observed_data"]["body"].shape == (3, 2, 3)
    assert set(np.unique(run["sample_stats"]["outcome_gain"])) <= {0, 1, 2}
    figure = abcg.plot(run, model, program["TABLE"], x="age", by="sex", draws=20, seed=1)
    assert len(figure.axes) == 4


def test_the_surrogate_stores_its_acceptances_and_its_error(user, command):
    model = user.growth(abcg.read_frame("pups.csv"))
    run = abcg.gibbs(model, step="surrogate", budget=600, draws=50, seed=1)
    assert run["sample_stats"]["accepted_gain"].dims == ("chain", "draw", "pup")
    assert "accepted_typical" in run["sample_stats"]
    assert run["surrogate_error"]["gain"].dims == ("pup",)
    abcg.save(run, "run.nc")
    assert "surrogate_error" in command("summary run.nc")


def test_a_masked_array_and_the_position_of_a_prediction():
    model = abcg.Model()
    model.plate(name="site", groups=["u", "v"])
    model.covariate(name="depth", values=[0.5, 1.0], per="site")
    model.parameter(stats.norm(0, 1), name="level", per="site")
    data = np.ma.masked_equal([[0.2, -9, 0.4], [1.0, 1.2, 0.7]], -9)

    @model.observed(data, per="site", summary=np.mean, vectorized=False)
    def x(rng, size, level, depth):
        return np.random.default_rng(rng.integers(2**31)).normal(level + depth, 1, size)

    run = abcg.gibbs(model, step="best", table_size=5, **QUICK)
    assert np.isnan(run["observed_data"]["x"].sel(site="u")[1])
    assert list(abcg.predict(run, model, draws=5)["position"].values) == [1, 2, 3] * 2


def test_the_types_of_a_frames_columns():
    rows = ["n,x,ok,code,word,version", "1,0.5,TRUE,007,none,1.10", "3,NA,FALSE,12b,NA,1.2"]
    Path("t.csv").write_text("\n".join(rows))
    table = abcg.read_frame(path="t.csv", text=["version"], where={"n": [1, 3]})
    assert [table[name].dtype.kind for name in ("n", "x", "ok")] == ["i", "f", "b"]
    assert list(table["code"]) == ["007", "12b"] and list(table["version"]) == ["1.10", "1.2"]
    assert table["word"][0] == "none" and pd.isna(table["word"][1])
    assert list(abcg.read_frame("t.csv", columns=["x", 1])) == ["x", "n"]


@pytest.mark.parametrize(
    "text",
    [
        "Time (h),a,b\n1,1.5,2\n2,3,-4.25\n",
        "time_h,a,b\n1,1.5,2\n2,3,-4.25\n",
        "sample,a,b\n1,1.5,2\n2,3,-4.25\n",
        "a,b,comment\n1.5,2,dry\n3,-4.25,wet\n",
        ",a,b\nu,1.5,2\nv,3,-4.25\nMax,3,2\n",
    ],
)
def test_what_is_set_aside(text):
    Path("t.csv").write_text(text)
    found = abcg.read_table(path="t.csv")
    assert {name: list(values) for name, values in found.items()} == {
        "a": [1.5, 3],
        "b": [2, -4.25],
    }


def test_a_run_of_nines_is_missing_or_measured():
    Path("t.csv").write_text("a,b\n1.5,2\n3,4.5\n-999,1\n")
    with pytest.raises(abcg.AbcgError):
        abcg.read_table("t.csv")
    assert len(abcg.read_table("t.csv", missing=[-999])["a"]) == 2
    assert abcg.read_table("t.csv", missing=["none"])["a"][2] == -999


def test_calibrate_takes_the_settings_of_a_fit():
    model = groups({"a": [1, 2], "b": [4, 6, 5]})
    result = abcg.calibrate(model=model, method="gibbs", replicates=20, draws=99, chains=1, seed=1)
    assert "rank" in result


def test_the_outputs_of_a_build():
    Path("build.yaml").write_text(BUILD)
    paper("--configfile build.yaml")
    out = Path("out")
    assert "studies/pups/smc/run_000" in json.loads((out / "index/all.json").read_bytes())
    for name in ("report.html", "downloads.json", "figures/fig11_ma2_toy.pdf"):
        assert (out / name).stat().st_size
    for folder in (out / "normalisers", out / "logs", Path("work/pups/smc/run_000")):
        assert any(folder.iterdir())
    assert {"truth", "prior"} <= set(
        abcg.load(out / "samples/ma2_toy/scripts/gibbs/run_000.nc").children
    )
    assert set(pd.read_csv(out / "tables/simulations.csv")["method"]) >= {"rejection", "smc"}


def test_the_other_targets_and_the_keys_of_a_queue():
    job = {"memory": "4GB", "interface": "lo", "log_directory": "logs"}
    job |= {"job_extra_directives": ["-V"], "job_script_prologue": ["module load python"]}
    Path("queue.yaml").write_text(json.dumps({"cluster": {"kind": "pbs", "job": job}}))
    targets = "ma2_accuracy graph_counts check_counts estimates_counts"
    flags = "--preset smoke --configfile queue.yaml --dry-run"
    paper(f"{targets} results/smoke/tables/scaling.csv {flags}")
