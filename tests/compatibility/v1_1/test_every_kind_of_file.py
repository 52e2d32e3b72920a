"""The other kinds of file that release 1.1.0 wrote.

In `failed.json` the paths were made relative, and the traceback was cut to its last line.
"""

import json
import runpy
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import abcg

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
FITS = ["regression", "rejection", "smc"]
# What the store may change or keep to itself.
PRIVATE = {"format_version", "abcg_order"}


@pytest.fixture
def litters():
    program = runpy.run_path(str(Path(__file__).with_name("litters_1_1.py")))
    return program["litters"](program["TABLE"])


@pytest.mark.parametrize("kind", [*FITS, "surrogate", "calibration", "heat", "distances"])
def test_it_opens_whole_and_is_saved_again(kind):
    tree = abcg.load(path=f"{kind}.netcdf")
    abcg.save(tree=tree, path="copy.nc", overwrite=False)
    with xr.open_datatree(f"{kind}.netcdf", engine="netcdf4") as written:
        for opened in (tree, abcg.load("copy.nc")):
            for node in written.subtree:
                for name, values in node.data_vars.items():
                    xr.testing.assert_equal(opened[node.path][name], values)
                for name in node.attrs.keys() - PRIVATE:
                    assert opened[node.path].attrs[name] == node.attrs[name]


@pytest.mark.parametrize("kind", FITS)
def test_a_fit_is_summarised_and_predicted_from(kind, litters):
    run = abcg.load(f"{kind}.netcdf")
    mean = float(run["posterior"]["daily"].sel(pup=2).mean())
    assert abcg.summarize(tree=run).loc["daily[2]", "mean"] == pytest.approx(mean)
    later = pd.DataFrame({"litter": ["A", "B"], "pup": [1, 9], "sex": ["F", "M"], "age": 12})
    predicted = abcg.predict(run=run, model=litters, table=later, draws=10, seed=1)
    assert predicted["weight"].shape == predicted["length"].shape == (10, 2)
    assert list(predicted["new_group"].values) == [False, True]


def test_the_command_shows_a_run_with_failures_and_a_calibration(command):
    assert json.loads(abcg.load("regression.netcdf").attrs["failures"])
    for kind in ("regression", "calibration"):
        assert "gain[3]" in command(f"summary {kind}.netcdf")
    command("plot regression.netcdf --x age --variables length -o old.png")
    assert Path("old.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "settings",
    [
        {"checkpoint": "surrogate_checkpoint", "draws": 20, "budget": 200},
        {
            "checkpoint": "chain_checkpoint",
            "step": "best",
            "table_size": 5,
            "draws": 10,
            "chains": 1,
        },
    ],
)
def test_a_checkpoint_is_used_or_refused_and_loses_no_entry(settings, user):
    before = {path: path.read_bytes() for path in Path(settings["checkpoint"]).glob("*.entries")}
    assert before
    with suppress(abcg.AbcgError):
        assert abcg.gibbs(user.slow([0.3, 1.1]), check=False, **settings).attrs["seed"] == "11"
    assert {path: path.read_bytes() for path in before} == before


def test_a_failed_run_is_repeated():
    Path("failing.py").write_text(
        "from abcg.models.groups import groups\n\ndef failing(data):\n    return groups(data)\n"
    )
    done = subprocess.run([sys.executable, "-m", "abcg.runs", "failed.json"], capture_output=True)
    assert done.returncode == 0, done.stderr
    run = abcg.load("out/samples/studies/fields/gibbs/run_000.nc")
    assert list(run["posterior"]["group"].values) == ["north", "south"]
