"""`summary`, `plot` and `calibrate`."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import abcg


@pytest.fixture
def many_groups(tmp_path):
    rng = np.random.default_rng(1)
    variables = {
        "alpha": (("chain", "draw"), rng.normal(1e6, 1e-3, (2, 100))),
        "mu": (("chain", "draw", "group"), rng.normal(np.arange(60), 1, (2, 100, 60))),
    }
    posterior = xr.Dataset(variables, {"group": [f"g{n}" for n in range(60)]})
    abcg.save(xr.DataTree.from_dict({"posterior": posterior}), tmp_path / "many.nc")
    return "many.nc"


def rows(text):
    found = (line.split() for line in text.splitlines() if re.match(r"alpha|mu\[", line))
    return {name: [float(cell) for cell in cells] for name, *cells in found}


def test_the_summary_of_many_groups_is_short_unless_asked(command, many_groups):
    done = command("summary", many_groups)
    assert (len(rows(done.out)), done.err) == (11, "")
    assert "first 10 of 60" in done.out
    assert len(rows(command("summary", many_groups, "--all").out)) == 61
    chosen = rows(command("summary", many_groups, "--variables", "mu", "--groups", "g59", "g3").out)
    assert list(chosen) == ["mu[g59]", "mu[g3]"]
    assert chosen["mu[g59]"][0] == pytest.approx(59, abs=0.3)


def test_rounding_follows_the_sd(command, many_groups):
    alpha = abcg.load(many_groups)["posterior/alpha"].values
    mean, sd, *_ = rows(command("summary", many_groups).out)["alpha"]
    assert (mean, sd) == pytest.approx((alpha.mean(), alpha.std()), abs=2e-5, rel=0)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["summary", "absent.nc"], "cannot read absent.nc"),
        (["summary", "other.nc"], "no posterior draws"),
        (["summary", "many.nc", "--groups", "g60"], "no group 'g60'"),
        (["plot", "many.nc", "--variables", "nu"], "Its variables are: 'alpha', 'mu'"),
        (["plot", "many.nc", "-o", "figure.doc"], "must end in .png"),
    ],
)
def test_bad_input(command, many_groups, words, message):
    abcg.save(xr.Dataset({"x": 1}), "other.nc")
    done = command(*words)
    assert done.status == 1
    assert done.err.startswith("error: ") and message in done.err


def test_plot_needs_only_the_stored_file(command, data):
    command("fit", "normal", data, "-o", "run.nc", "--draws", 30, "--table-size", 20, "--seed", 1)
    data.unlink()
    done = command("plot", "run.nc", "--groups", "$x^$")
    assert done.status == 0 and done.err.startswith("warning: the chains disagree")
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")
    assert "already exists" in command("plot", "run.nc").err


@pytest.mark.slow
def test_calibrate_fails_tables_of_two(command, data):
    flags = ["--step", "best", "--table-size", 2, "--replicates", 60, "--draws", 100, "--seed", 1]
    done = command("calibrate", "normal", data, *flags, "--cores", 1)
    assert done.status == 0
    assert "Verdict: fail" in done.out and done.err.startswith("warning: calibration failed")
    assert Path("calibration.png").read_bytes().startswith(b"\x89PNG")
    again = command("summary", "calibration.nc")
    assert again.out in done.out and again.err == done.err
