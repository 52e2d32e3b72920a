import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from abcg.errors import AbcgError
from abcg.io.store import FORMAT_VERSION, DamagedFile, load, save

quick = settings(
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
text = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=8)
names = st.from_regex(r"[a-zμé][a-z0-9_]{0,5}", fullmatch=True)
attributes = st.dictionaries(
    names, text | st.integers(-(2**63), 2**63 - 1) | st.floats(allow_nan=False), max_size=3
)


@st.composite
def groups(draw):
    labels = draw(st.lists(text, min_size=1, max_size=4, unique=True))
    sizes = {"chain": draw(st.integers(1, 3)), "draw": draw(st.integers(0, 4))}
    sizes["group"] = len(labels)
    variables = {}
    for name in draw(st.lists(names.filter(lambda n: n not in sizes), max_size=3, unique=True)):
        dims = list(sizes)[: draw(st.integers(0, 3))]
        dtype = draw(st.sampled_from(["f8", "f4", "i8", "i4", "u1", "?"]))
        variables[name] = dims, draw(arrays.arrays(dtype, [sizes[dim] for dim in dims]))
    return xr.Dataset(variables, {"group": labels}, draw(attributes))


def small_run():
    draws = np.arange(24).reshape(2, 4, 3) / 8
    attrs = {"format_version": 1, "method": "gibbs", "seed": "1", "simulations": 720}
    attrs["warnings"] = json.dumps(["the chains disagree"])
    posterior = xr.Dataset(
        {"mu": (("chain", "draw", "group"), draws), "alpha": (("chain", "draw"), draws.mean(-1))},
        {"chain": [0, 1], "draw": range(4), "group": ["Zürich", "0134+329", "a b"]},
        attrs,
    )
    observed = xr.Dataset({"x": (("group", "x_dim_0"), [[1, 2], [3, np.nan], [5, 6]])})
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=attrs), "posterior": posterior, "observed_data": observed}
    )


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "données d'été" / "run 1.nc"
    save(small_run(), path)
    return path


@quick
@given(st.dictionaries(names, groups(), max_size=3), attributes)
def test_any_tree_comes_back_identical_and_in_order(stored, children, attrs):
    root = xr.Dataset(attrs={**attrs, "format_version": FORMAT_VERSION})
    tree = xr.DataTree.from_dict({"/": root, **children})
    save(tree, stored.with_name("any.nc"), overwrite=True)
    back = load(stored.with_name("any.nc"))
    xr.testing.assert_identical(back, tree)
    assert list(back.children) == list(children)
    for name, child in children.items():
        assert list(back[name].dataset.dtypes.items()) == list(child.dtypes.items())


@settings(quick, max_examples=200)
@given(st.data())
def test_damage_anywhere_is_noticed_or_harmless(stored, data):
    content = bytearray(stored.read_bytes())
    position = data.draw(st.integers(0, len(content) - 1))
    if data.draw(st.booleans()):
        del content[position:]
    else:
        content[position] ^= data.draw(st.integers(1, 255))
    stored.with_name("damaged.nc").write_bytes(content)
    try:
        back = load(stored.with_name("damaged.nc"))
    except DamagedFile:
        return
    assert position >= stored.read_bytes().rindex(b"\nabcg sha256")
    xr.testing.assert_identical(back, small_run())


def test_other_readers_notice_altered_draws(stored, tmp_path):
    draws = small_run()["posterior/mu"].values
    altered = tmp_path / "altered.nc"
    altered.write_bytes(stored.read_bytes().replace(draws.tobytes(), (draws + 1).tobytes()))
    with pytest.raises(RuntimeError, match="HDF error"):
        xr.load_dataset(altered, group="posterior", engine="netcdf4")


def test_a_run_saved_again_by_xarray_still_loads(stored, tmp_path):
    xr.load_datatree(stored).to_netcdf(tmp_path / "again.nc")
    xr.testing.assert_identical(load(tmp_path / "again.nc"), small_run())


def test_a_file_written_by_release_1_0_still_opens():
    """Never write this fixture again: it stands for the files that users already hold."""
    xr.testing.assert_identical(load(Path(__file__).with_name("format_1.netcdf")), small_run())


def test_a_newer_format_is_refused_but_not_called_damaged(tmp_path):
    save(xr.Dataset(attrs={"format_version": FORMAT_VERSION + 1}), tmp_path / "new.nc")
    with pytest.raises(AbcgError, match="Upgrade abcg") as caught:
        load(tmp_path / "new.nc")
    assert not isinstance(caught.value, DamagedFile)


def test_a_dataset_becomes_the_root_and_is_left_untouched(tmp_path):
    data = xr.Dataset({"rank": ("repeat", [1, 2]), "distance": ("repeat", [1.0, 2.0])})
    save(data, tmp_path / "d.nc")
    assert data.attrs == {}
    expected = data.assign_attrs(format_version=FORMAT_VERSION)
    xr.testing.assert_identical(load(tmp_path / "d.nc").to_dataset(), expected)
    assert list(load(tmp_path / "d.nc").data_vars) == ["rank", "distance"]


@pytest.mark.parametrize(
    "data", [xr.Dataset({"f": ("n", np.array([print]))}), xr.Dataset(attrs={"f": print})]
)
def test_python_objects_are_refused_not_pickled(tmp_path, data):
    with pytest.raises(AbcgError, match="only numbers and text"):
        save(data, tmp_path / "object.nc")
    assert not list(tmp_path.iterdir())


def test_a_missing_or_foreign_file_is_named(tmp_path):
    with pytest.raises(AbcgError, match=r"cannot read .*absent\.nc"):
        load(tmp_path / "absent.nc")
    with pytest.raises(DamagedFile, match="not a NetCDF-4 file"):
        load(__file__)


def test_many_threads_at_once(tmp_path):
    def round_trip(number):
        save(xr.Dataset({"x": ("n", np.full(50, number))}), tmp_path / f"{number}.nc")
        return int(load(tmp_path / f"{number}.nc")["x"].mean())

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(round_trip, range(40))) == list(range(40))


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
def test_a_file_lock_is_no_obstacle(stored):
    import fcntl

    with stored.open("rb") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        xr.testing.assert_identical(load(stored), small_run())
