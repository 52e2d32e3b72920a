"""The configuration keys, targets and outputs of release 1.0.0."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import abcg

CHECKOUT = Path(abcg.__file__).resolve().parents[1]
COLUMNS = {
    "predictive_distance": "experiment reading method mean sd_predictive se_runs runs simulations "
    "published published_error non_finite warnings",
    "normal_accuracy": "groups method table_size parameter mean sd exact_mean exact_sd wasserstein",
    "claims": "claim source published measured verdict",
}
TARGETS = [
    *("all", "report", "sample_all", "normal", "gk", "heat", "heat_sweep", "ma2_toy", "ma2_flux"),
    *("mixture", "efficiency", "scaling", "studies", "error_efficiency", "study_counts"),
    *(f"fig{number:02}" for number in range(1, 14)),
    *(*COLUMNS, "flux_fit", "savings", "simulations"),
]


@pytest.fixture
def python(tmp_path, furnish):
    """Run `python -m ...` in a user's folder, with nothing to download from."""
    furnish(tmp_path)
    (tmp_path / "mirror").mkdir()

    def python(*arguments, fails=False):
        done = subprocess.run(
            [sys.executable, "-m", *map(str, arguments)],
            cwd=tmp_path,
            env=os.environ | {"ABCG_DATA_MIRROR": str(tmp_path / "mirror")},
            capture_output=True,
            encoding="utf-8",
            timeout=900,
        )
        assert bool(done.returncode) == fails, done.stdout + done.stderr

    return python


def test_a_build_that_fails_is_repeated_and_finished(python, tmp_path):
    shutil.copy(Path(__file__).with_name("every_key.yaml"), tmp_path)
    pd.read_csv(tmp_path / "counts.csv").to_excel(tmp_path / "counts.xlsx", index=False)
    rows = ["trap;site;count", "p;u;3", "q;u;lost", "r;u;5,0", "p;v;7", "q;v;6"]
    (tmp_path / "long.csv").write_text("\n".join(rows))
    build = ["abcg", "paper", *COLUMNS, "--configfile", "every_key.yaml", "--cores", 1]
    out = tmp_path / "out"

    (tmp_path / "broken").touch()
    python(*build, fails=True)
    (tmp_path / "broken").unlink()
    python("abcg.runs", "out/failed/studies/brittle/rejection/run_000.json")
    run = abcg.load(out / "samples/studies/brittle/rejection/run_000.nc")
    assert list(run["posterior"]["site"].values) == ["south", "north"]
    python(*build)

    tables = {name: pd.read_csv(out / "tables" / f"{name}.csv") for name in COLUMNS}
    for name, columns in COLUMNS.items():
        assert set(columns.split()) <= set(tables[name].columns)
        assert all((out / "tables" / f"{name}.{form}").stat().st_size for form in ("md", "tex"))
    verdicts = {"reproduced", "not reproduced", "not run", "inconclusive"}  # the last from 1.3.0
    assert set(tables["claims"]["verdict"]) <= verdicts
    assert {"alpha", "mu_1"} <= set(tables["normal_accuracy"]["parameter"])
    scored = tables["predictive_distance"].query("experiment == 'counts'")
    assert set(scored["method"]) == {"gibbs", "rejection", "smc"}
    for method in scored["method"]:
        run = abcg.load(out / f"samples/studies/counts/{method}/run_000.nc")
        assert list(run["observed_data"]["count"].sel(site="u").values) == [3, 5]
        assert abcg.load(out / f"distances/studies/counts/{method}/run_000.nc").data_vars
    assert list(out.glob("samples/normal/*/gibbs/run_000.nc"))


def test_every_target_with_workers_as_jobs(python, tmp_path):
    job = {"queue": "short", "account": "mine", "walltime": "02:00:00", "cores": 2}
    cluster = {"kind": "slurm", "workers": 4, "host": "127.0.0.1", "job": job}
    (tmp_path / "cluster.yaml").write_text(json.dumps({"cluster": cluster}))
    flags = ["--preset", "smoke", "--configfile", "cluster.yaml", "--cores", 2, "--dry-run"]
    python("abcg", "paper", *TARGETS, *flags)


def test_snakemake_itself_with_a_scheduler(python, tmp_path):
    tls = dict.fromkeys(("ca_file", "cert", "key"), "own.pem")
    cluster = {"kind": "scheduler", "address": "tls://127.0.0.1:8786", "tls": tls}
    (tmp_path / "own.pem").touch()
    (tmp_path / "cluster.yaml").write_text(json.dumps({"cluster": cluster}))
    files = ["--configfile", CHECKOUT / "config/full.yaml", "cluster.yaml"]
    keys = ["--config", "runs=2", "results=results/two", "heat={table_size: 80}"]
    start = ["snakemake", "heat", "--snakefile", CHECKOUT / "Snakefile", "--cores", 1, "--dry-run"]
    python(*start, *files, *keys)


def test_unlock(python):
    python("abcg", "paper", "--preset", "default", "--unlock")
