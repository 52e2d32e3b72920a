"""The commands and flags of release 1.0.0. Those that read a table are in test_data_files.py."""

import json
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster, Security

import abcg

QUICK = "--draws 10 --warmup 2 --chains 2 --seed 1 --step best --table-size 10"


def test_fit_summary_and_plot(command):
    options = "--option spread=0.7 --option limits=[0,4] --option note=plain"
    fit = f"fit counts_1_0.py:counts counts.csv --output run.nc {options} {QUICK} --cores 1"
    printed = command(fit)
    assert "log_rate[north]" in printed.out
    assert printed.err.startswith("warning:")  # Twenty draws are too few.
    run = abcg.load("run.nc")
    assert run["posterior"]["log_rate"].shape == (2, 10, 2)
    assert (run.attrs["model"], run.attrs["seed"]) == ("counts_1_0.py:counts", "1")
    assert json.loads(run.attrs["options"]) == {"spread": 0.7, "limits": [0, 4], "note": "plain"}

    assert command(fit, status=1).err.startswith("error:")
    command(f"{fit} --force")
    assert command("summary run.nc --all").err.startswith("warning:")
    chosen = "--variables log_rate --groups south"
    printed = command(f"summary run.nc {chosen}")
    assert "log_rate[south]" in printed.out and "log_rate[north]" not in printed.out
    for name, start in {"one.pdf": b"%PDF", "one.svg": b"<?xml"}.items():
        command(f"plot run.nc --output {name} --force {chosen}")
        assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("model", "flags"),
    [
        ("counts_1_0:counts", "--step regression --table-size auto --max-table-size 50"),
        ("counts_1_0:counts", "--method smc"),
        ("abcg.models.normal:normal", "--method rejection --table-size auto"),
        ("normal", "--method rejection --tolerance 3 --option sigma=2"),
        ("gk", "--method gibbs --step best --table-size 5 --option B=1"),
        ("ma2", "--step best --table-size 5 --option alpha_rate=2"),
    ],
)
def test_models_and_methods(command, model, flags):
    values = np.random.default_rng(0).normal(size=(20, 2))
    np.savetxt("series.csv", values, delimiter=",", header="north,south", comments="")
    data = "counts.csv" if "counts" in model else "series.csv"
    command(f"fit {model} {data} --output run.nc --draws 30 --chains 1 --seed 1 {flags}")
    assert abcg.load("run.nc")["posterior"].sizes["draw"] == 30


def test_a_scheduler_of_ones_own(command):
    security = Security.temporary()
    Path("cert.pem").write_text(security.tls_client_cert)
    Path("key.pem").write_text(security.tls_client_key)
    where = {"host": "127.0.0.1", "protocol": "tls://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, security=security, **where
    ) as cluster:
        flags = f"--scheduler {cluster.scheduler_address} --tls cert.pem cert.pem key.pem"
        command(f"fit counts_1_0.py:counts counts.csv --output run.nc {QUICK} {flags}")
    assert abcg.load("run.nc")["posterior"].sizes["chain"] == 2


def test_calibrate(command):
    flags = "--replicates 20 --draws 99 --chains 1 --seed 1 --cores 1 --layout wide"
    command(f"calibrate counts_1_0.py:counts counts.csv {flags} --step best --table-size 5")
    assert "rank" in abcg.load("calibration.nc") and Path("calibration.png").is_file()
    command(f"calibrate normal counts.csv {flags} --output calibration.nc", status=1)


@pytest.mark.parametrize("name", ["", "fit", "summary", "plot", "calibrate", "paper"])
def test_help_and_a_wrong_line(command, name):
    assert "abcg" in command(f"{name} --help").out
    command(f"{name} --no-such-flag", status=2)
