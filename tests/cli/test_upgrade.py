"""Checkpoints that release 1.1.0 itself makes, and is killed in the middle of."""

import json
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import abcg
from abcg.cli import main
from tests.release import python_with_1_1_0
from tests.simulation.slow import same

pytestmark = [
    pytest.mark.filterwarnings("ignore::abcg.AbcgWarning"),
    pytest.mark.usefixtures("no_network_trials"),
]

DATA = {"a": [1.2, 0.4, 1.9, 0.8], "b": [-0.3, 0.5, 0.1, -0.9], "c": [2.2, 1.4, 1.0, 1.7]}
PROGRAM = f"""
import json, os, signal, sys
import numpy as np
from scipy import stats
import abcg

def groups(data={DATA}, vectorized=False):
    model = abcg.Model()
    model.parameter(stats.norm(0, 2), name="mu", per="group")

    @model.observed(data, per="group", summary=np.mean, vectorized=vectorized)
    def y(rng, size, mu):
        with open("calls", "a") as calls:
            if calls.tell() >= int(os.environ.get("KILL_AT", 10**9)):
                os.kill(os.getpid(), signal.SIGKILL)
            calls.write("." * np.size(mu))
        return rng.normal(mu + float(os.environ.get("SHIFT", 0)), 1, size)

    return model

def fit(method, vectorized=False, **settings):
    return getattr(abcg, method)(groups(vectorized=vectorized), seed=1, **settings)

if __name__ == "__main__":
    run = fit(checkpoint="work", **json.loads(sys.argv[1]))
    abcg.predict(run, groups())
"""


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    return python_with_1_1_0(tmp_path_factory.mktemp("release"))


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fit.py").write_text(PROGRAM)
    return runpy.run_path("fit.py")["fit"]


def calls():
    return Path("calls").stat().st_size


def files():
    return {path: path.read_bytes() for path in Path("work").iterdir()}


def killed_and_upgraded(old, fit, settings, kill_at):
    program = ["fit.py", json.dumps(settings)]
    done = subprocess.run(["env", f"KILL_AT={kill_at}", old, *program])
    assert done.returncode == -signal.SIGKILL
    made, before = calls(), files()
    with pytest.raises(abcg.AbcgError, match=r"(?s)format 1.*abcg upgrade PYTHON"):
        fit(checkpoint="work", **settings)
    assert files() == before
    assert main(["upgrade", old, *program]) == 0
    assert calls() == made
    del before[Path("work/checkpoint.json")]
    assert before.items() <= files().items()
    return made


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_learned_likelihood_takes_up_the_old_simulations(old, fit, vectorized):
    settings = {"method": "gibbs", "vectorized": vectorized, "budget": 900, "draws": 300}
    made = killed_and_upgraded(old, fit, settings, 700)
    run = fit(checkpoint="work", **settings)
    spent = run.attrs["simulations"] + run.attrs["check_simulations"]
    assert spent <= 900 and calls() - spent <= made / 5
    mu, sd = run["posterior"]["mu"], (4 + 1 / 4) ** -0.5
    mean = sd**2 * np.sum(list(DATA.values()), axis=1)
    assert (abs(mu.mean(["chain", "draw"]) - mean) < 0.4 * sd).all()
    assert (abs(mu.std(["chain", "draw"]) / sd - 1) < 0.25).all()
    before = calls()
    assert same(fit(checkpoint="work", **settings), run)
    assert calls() - before <= made / 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"method": "rejection", "draws": 20, "budget": 1200, "chains": 2},
        {"method": "gibbs", "step": "best", "table_size": 8, "draws": 20, "warmup": 2, "chains": 2},
    ],
)
def test_a_fit_with_tables_ends_with_the_bits_of_an_unbroken_one(old, fit, settings, monkeypatch):
    settings = settings | {"check": False}
    made = killed_and_upgraded(old, fit, settings, 1000)
    with monkeypatch.context() as changed, pytest.raises(abcg.AbcgError, match="other results"):
        changed.setenv("SHIFT", "1")
        fit(checkpoint="work", **settings)
    resumed, in_all = fit(checkpoint="work", **settings), calls()
    assert same(resumed, fit(**settings))
    assert in_all - (calls() - in_all) <= made / 5


@pytest.mark.slow
def test_a_finished_command_is_replayed_and_keeps_its_output(old, fit, capsys):
    Path("data.csv").write_text("a,b\n1.2,0.3\n0.4,0.5\n")
    line = "fit fit.py:groups data.csv --output run.nc --method rejection --draws 10 --budget 400"
    line = [*line.split(), "--checkpoint", "work"]
    subprocess.run([old, "-m", "abcg", *line], check=True, capture_output=True)
    made, output = calls(), Path("run.nc").read_bytes()
    assert main(["upgrade", old, "-m", "abcg", *line, "--seed", "1"]) == 1
    assert "nothing was upgraded: the checkpoint" in capsys.readouterr().err
    assert main(["upgrade", old, "-B", "-m", "abcg", *line, "--cores", "2"]) == 0
    assert f"{made} of {made} results" in capsys.readouterr().out
    assert calls() == made and Path("run.nc").read_bytes() == output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([sys.executable, "fit.py", "{}"], "does not have abcg 1.1.0"),
        (["no/such/python", "fit.py"], "cannot run no/such/python"),
        ([sys.executable, "-I", "fit.py"], "would simulate anew"),
        ([sys.executable, "missing.py"], "missing.py"),
        ([sys.executable], "give what made the checkpoint"),
    ],
)
def test_what_cannot_replay_is_refused_before_any_simulation(fit, capsys, arguments, message):
    assert main(["upgrade", *arguments]) == 1
    assert message in capsys.readouterr().err and not Path("calls").exists()
