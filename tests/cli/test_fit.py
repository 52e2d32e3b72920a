import json
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import abcg
from abcg.models.normal import exact_posterior, normal

QUICK = ["--draws", 30, "--chains", 2, "--seed", 1, "--table-size", 20]
MODEL = """
import numpy as np
import abcg

def shift(data, *, trouble="none"):
    model = abcg.Model()

    @model.parameter
    def mu(rng, size):
        return rng.normal(0, 3, size)

    @model.observed(data, per="group", summary=np.mean)
    def x(rng, size, mu):
        if trouble == "announce":
            print("sampling", flush=True)
        if trouble == "occupy":
            open("run.nc", "w").close()
        return rng.normal(mu, 1, size) + (undefined if trouble == "raise" else 0)

    return model
"""


@pytest.fixture
def own_model(tmp_path):
    (tmp_path / "my model.py").write_text(MODEL)
    return f"{tmp_path / 'my model.py'}:shift"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")
def test_a_sound_run_is_silent_on_stderr_and_opens_in_arviz(data, tmp_path):
    words = ["fit", "normal", data, "--output", tmp_path / "run.nc", "--seed", "1"]
    done = subprocess.run([sys.executable, "-m", "abcg", *words], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    for expected in ("3 groups of 2 to 3 observations", "4 chains of 1,000 draws", "mu[0134+329]"):
        assert expected in done.stdout

    with warnings.catch_warnings(action="ignore"):
        import arviz
    import matplotlib.pyplot as plt

    run = arviz.from_netcdf(tmp_path / "run.nc")
    assert list(arviz.summary(run).index) == ["alpha", "mu[Zürich]", "mu[0134+329]", "mu[$x^$]"]
    axes = arviz.plot_trace(run)
    assert [ax.get_title() for ax in axes[:, 0]] == ["alpha", "mu"]
    plt.close("all")


@pytest.mark.slow
def test_groups_of_1_to_40_match_the_closed_form(command):
    rng = np.random.default_rng(1)
    groups = {f"n{n}": rng.normal(rng.normal(1, 1), 1, n) for n in (40, 1, 2, 3, 5, 10, 20)}
    pd.DataFrame({name: pd.Series(x) for name, x in groups.items()}).to_csv("unequal.csv")
    done = command("fit", "normal", "unequal.csv", "-o", "r.nc", "--table-size", 300, "--seed", 1)
    assert (done.status, done.err) == (0, "")

    found, exact = abcg.summarize(abcg.load("r.nc")), exact_posterior(groups)
    assert list(found.index) == ["alpha", *(f"mu[{name}]" for name in groups)]
    mean, sd = np.r_[exact.alpha.mean(), exact.mu_mean], np.r_[exact.alpha.std(), exact.mu_sd]
    # Four standard errors of a mean, and of an sd.
    assert np.all(abs(found["mean"] - mean) < 4 * sd / np.sqrt(found["ess"]))
    assert np.all(abs(found["sd"] - sd) < 4 * sd / np.sqrt(2 * found["ess"]))


def test_the_command_draws_what_the_library_draws(command, data):
    flags = ["--step", "best", "--warmup", 0, "--option", "sigma=2", "--option", "tau = .5"]
    assert command("fit", "normal", data, "-o", "new/run.nc", *QUICK, *flags).status == 0
    model = normal(abcg.read_table(data), sigma=2, tau=0.5)
    settings = {"draws": 30, "chains": 2, "seed": 1, "table_size": 20, "step": "best", "warmup": 0}
    stored = abcg.load("new/run.nc")
    assert stored["posterior"].equals(abcg.gibbs(model, **settings, check=False)["posterior"])
    assert json.loads(stored.attrs["options"]) == {"sigma": 2, "tau": 0.5}


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--method", "rejection", "--table-size", "auto", "--warmup", 5], "Not used"),
        (["--method", "rejection", "--tolerance", 3], "Rejection ABC"),
        (["--method", "smc"], "SMC-ABC"),
    ],
)
def test_other_methods(command, data, flags, said):
    done = command("fit", "normal", data, "-o", "run.nc", "--draws", 50, "--seed", 1, *flags)
    assert done.status == 0
    assert said in done.out
    assert abcg.load("run.nc")["posterior/mu"].shape == (1, 50, 3)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["gk", "ma2"])
def test_other_models_take_unequal_groups(command, model):
    x = np.random.default_rng(1).normal(size=(60, 2))
    x[45:, 1] = np.nan
    pd.DataFrame(x, columns=["long", "short"]).to_csv("x.csv", index=False)
    assert command("fit", model, "x.csv", "-o", "run.nc", *QUICK).status == 0
    np.testing.assert_array_equal(abcg.load("run.nc")["observed_data/x"], x.T)


@pytest.mark.slow
def test_a_users_file_gives_the_same_draws_on_workers(command, data, own_model):
    for cores in (1, 2):
        done = command("fit", own_model, data, "-o", f"{cores}.nc", *QUICK, "--cores", cores)
        assert done.status == 0
    assert abcg.load("1.nc").identical(abcg.load("2.nc"))


def test_a_running_scheduler_is_used(command, data):
    from distributed import LocalCluster

    here = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, processes=False, **here) as cluster:
        address = cluster.scheduler_address
        done = command("fit", "normal", data, "-o", "r.nc", *QUICK, "--scheduler", address)
        assert (done.status, cluster.workers[0].state.executed_count) == (0, 2)


def test_data_beyond_the_prior_warn_now_and_in_the_summary(command):
    Path("far.csv").write_text("a,b\n50.5,51.5\n49.5,52.5\n")
    done = command("fit", "normal", "far.csv", "-o", "run.nc", *QUICK)
    assert done.status == 0
    assert done.err and all(line.startswith("warning: ") for line in done.err.splitlines())
    assert command("summary", "run.nc").err == done.err


def test_the_output_is_checked_before_sampling(command, data, own_model):
    fit = ["fit", own_model, data, *QUICK, "--option", "trouble=announce", "--output"]
    Path("run.nc").write_text("precious")
    for flags, message in [
        (["run.nc"], "already exists"),
        (["run.nc/inside.nc"], "not a folder"),
        ([data, "--force"], "is an input"),
        (["my model.py", "--force"], "is an input"),
    ]:
        done = command(*fit, *flags)
        assert (done.status, done.out) == (1, "")
        assert message in done.err
    assert Path("run.nc").read_text() == "precious"
    assert command(*fit, "run.nc", "--force").status == 0
    assert "posterior" in abcg.load("run.nc")


def test_a_run_whose_place_is_taken_meanwhile_is_kept(command, data, own_model, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(Path.cwd()))
    done = command("fit", own_model, data, "-o", "run.nc", *QUICK, "--option", "trouble=occupy")
    assert done.status == 1
    assert "posterior" in abcg.load(done.err.split("kept in ")[1].strip())


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (["--draws", "0"], 2, "--draws: '0' is not a whole number of 1 or more"),
        (["--table-size", "big"], 2, "--table-size"),
        (["--option", "sigma"], 2, "name=value"),
        (["--option", "sigma=-1"], 1, "sigma"),
        (["--tolerance", "1"], 1, "needs --method rejection"),
        (["--group", "town"], 1, "--group 'town' does not pick one column"),
        (["--scheduler", "tls://127.0.0.1:1"], 1, "--tls"),
    ],
)
def test_bad_input_gets_one_line(command, data, flags, status, message):
    done = command("fit", "normal", data, "-o", "run.nc", *flags)
    assert done.status == status
    assert done.err.startswith("error: ") and done.err.count("\n") == 1
    assert message in done.err
    assert os.listdir() == [data.name]  # noqa: PTH208


def test_a_mistake_in_the_users_code_is_reported_by_line(command, data, own_model):
    done = command("fit", own_model, data, "-o", "run.nc", "--option", "trouble=raise")
    assert done.status == 1
    assert "my model.py, line 18" in done.err and "NameError" in done.err
    assert done.err.count("\n") == 1


@pytest.mark.slow
def test_ctrl_c_is_quiet_and_leaves_no_file(data, own_model, tmp_path):
    words = [
        "fit",
        own_model,
        data,
        "-o",
        tmp_path / "out" / "r.nc",
        "--option",
        "trouble=announce",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "abcg", *words, "--draws", "1000000"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        next(line for line in process.stdout if line.startswith(b"sampling"))
        process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == (b"", 130)
    assert not list(tmp_path.glob("out/*"))


def test_help_imports_nothing_heavy():
    code = "import atexit, sys, abcg.cli; atexit.register(lambda: print(*sys.modules)); "
    code += "abcg.cli.main(['--help'])"
    words = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert {"fit", "summary", "plot", "calibrate", "paper", "argparse"} <= words
    assert not {"numpy", "xarray", "dask", "snakemake", "matplotlib"} & words
