"""A surrogate's run and a checkpoint that release 1.1.0 wrote."""

import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import abcg

SLOW = {"draws": 10, "budget": 120, "check": False}


def test_the_run_opens_whole_and_is_summarised_drawn_and_predicted_from(command):
    run = abcg.load("surrogate.netcdf")
    with xr.open_datatree("surrogate.netcdf", engine="netcdf4") as written:
        assert {"surrogate_error", "constant_data"} <= set(written.children)
        for node in written.subtree:
            for name, values in node.data_vars.items():
                xr.testing.assert_equal(run[node.path][name], values)
    assert "gain[Zoë]" in command("summary surrogate.netcdf")
    command("plot surrogate.netcdf --x age --output old.png")
    command("predict surrogate.netcdf pups_1_1.py:growth pups.csv --output old.csv")
    assert len(Path("old.csv").read_text("utf-8").splitlines()) == 9


def test_the_checkpoint_is_left_as_it_is_with_the_command_that_upgrades_it(user):
    before = {path: path.read_bytes() for path in Path("checkpoint").iterdir()}
    with pytest.raises(abcg.AbcgError, match="abcg upgrade PYTHON"):
        abcg.rejection(user.slow([0.3, 1.1]), checkpoint="checkpoint", **SLOW)
    assert not user.CALLS
    assert {path: path.read_bytes() for path in Path("checkpoint").iterdir()} == before


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="it knows its model by 3.11's bytecode")
def test_once_upgraded_it_gives_its_seed_and_spares_nearly_every_call(user, command):
    archive = ["git", "-C", Path(__file__).parents[3], "archive", "860f32e", "abcg"]
    if (release := subprocess.run(archive, capture_output=True)).returncode:
        pytest.skip("the commit of release 1.1.0 cannot be had")
    Path("old").mkdir()
    subprocess.run(["tar", "-x", "-C", "old"], input=release.stdout, check=True)
    Path("fit.py").write_text(
        "import sys; sys.path.insert(0, 'old'); import abcg, pups_1_1\n"
        f"abcg.rejection(pups_1_1.slow([0.3, 1.1]), checkpoint='checkpoint', **{SLOW})"
    )
    assert "120 of 120 results" in command(f"upgrade {sys.executable} fit.py")
    resumed = abcg.rejection(user.slow([0.3, 1.1]), checkpoint="checkpoint", **SLOW)
    assert len(user.CALLS) <= 6
    fresh = abcg.rejection(user.slow([0.3, 1.1]), seed=11, **SLOW)
    xr.testing.assert_equal(resumed["posterior"], fresh["posterior"])
