"""The files that release 1.0.0 wrote open whole, and are summarised and drawn."""

import shutil
from pathlib import Path

import pytest
import xarray as xr

import abcg

STORED = Path(__file__).parent / "stored"
RUN = {"posterior", "sample_stats", "observed_data", "prior", "posterior_predictive"}
# What the store may change or keep to itself.
PRIVATE = {"format_version", "abcg_order"}
GROUPS = {
    "gibbs": RUN | {"constant_data"},
    "rejection": RUN,
    "smc": RUN | {"history"},
    "calibration": set(),
    "distances": set(),
}


@pytest.mark.parametrize("kind", GROUPS)
def test_it_opens_whole(kind, tmp_path):
    tree = abcg.load(STORED / f"{kind}.netcdf")
    assert set(tree.children) >= GROUPS[kind]
    abcg.save(tree, tmp_path / "copy.nc")
    with xr.open_datatree(STORED / f"{kind}.netcdf", engine="netcdf4") as written:
        for opened in (tree, abcg.load(tmp_path / "copy.nc")):
            for node in written.subtree:
                for name, values in node.data_vars.items():
                    xr.testing.assert_equal(opened[node.path][name], values)
                for name in node.attrs.keys() - PRIVATE:
                    assert opened[node.path].attrs[name] == node.attrs[name]


@pytest.mark.parametrize("kind", ["gibbs", "rejection", "smc", "calibration"])
def test_it_is_summarised_and_drawn(kind, command):
    shutil.copy(STORED / f"{kind}.netcdf", "old.nc")
    assert "[Zürich]" in command("summary old.nc").out
    command("plot old.nc")
    assert Path("old.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("kind", ["gibbs", "rejection", "smc"])
def test_its_summary_is_of_its_draws(kind):
    run = abcg.load(STORED / f"{kind}.netcdf")
    mean = float(run["posterior"]["mu"].sel(group="Zürich").mean())
    assert abcg.summarize(run).loc["mu[Zürich]", "mean"] == pytest.approx(mean)


def test_damage_is_noticed(tmp_path):
    content = (STORED / "gibbs.netcdf").read_bytes()
    for damaged in (content[: len(content) // 2], content.replace(b"rich", b"rach")):
        (tmp_path / "damaged.nc").write_bytes(damaged)
        with pytest.raises(abcg.AbcgError):
            abcg.load(tmp_path / "damaged.nc")
