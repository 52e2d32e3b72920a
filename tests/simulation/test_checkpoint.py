import json
from functools import partial

import numpy as np
import pytest

import abcg
from abcg.simulation.fingerprint.checkpoints import SPREAD
from abcg.simulation.packing import pack, unpack
from tests.simulation.slow import DATA, SMALL, Watch, linear, same

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")


def refuse_some(mu):
    if np.any(mu > 4):
        raise ValueError("out of range")


@pytest.mark.parametrize(
    ("method", "vectorized", "settings"),
    [
        *((method, False, {"check": False}) for method in SMALL),
        ("smc", False, {"budget": 3000}),
        ("gibbs", True, {"step": "regression", "table_size": 30}),
    ],
)
def test_a_fit_that_is_stopped_twice_repeats_nothing(tmp_path, method, vectorized, settings):
    fit = partial(getattr(abcg, method), seed=1, **SMALL[method] | settings)
    model = partial(linear, vectorized=vectorized, mishap=refuse_some)
    unbroken = fit(model(whole := Watch()))
    watch, total = Watch(), unbroken.attrs["simulations"]
    for watch.stop_at in (total // 2, 9 * total // 10):
        with pytest.raises(KeyboardInterrupt):
            fit(model(watch), checkpoint=tmp_path)
    watch.stop_at = None
    assert same(fit(model(watch), checkpoint=tmp_path), unbroken)
    assert (
        0 < watch.calls - whole.calls <= 2 * (SPREAD + 1)
    )  # to see that the simulator is the same
    assert not list(tmp_path.glob("*.passing"))


@pytest.mark.parametrize("method", ["rejection", "smc"])
def test_a_larger_budget_reuses_what_is_there(tmp_path, method):
    fit = partial(getattr(abcg, method), draws=40, seed=1, check=False)
    model = partial(linear, data={"a": DATA["a"]})
    fit(model(watch := Watch()), budget=400, checkpoint=tmp_path)
    larger = fit(model(watch), budget=600, checkpoint=tmp_path)
    assert 500 < watch.groups <= 600 + SPREAD
    assert same(larger, fit(model(), budget=600))


def small(model, folder, **settings):
    return abcg.rejection(model, draws=5, table_size=30, check=False, checkpoint=folder, **settings)


def test_a_change_is_noticed_and_nothing_is_touched(tmp_path):
    run = small(linear(), tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for model, seed, message in [
        (linear(noise=2.0), None, "another version of the model"),
        (linear(data=DATA | {"b": [-0.3, 0.6]}), None, "other data"),
        (linear(), 5, f"the seed {run.attrs['seed']}"),
    ]:
        with pytest.raises(abcg.AbcgError, match=message):
            small(model, tmp_path, seed=seed)
    assert same(small(linear(), tmp_path), run)  # with no seed, it takes the stored one
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files


def test_damaged_entries_are_made_again_and_a_newer_format_is_refused(tmp_path):
    run = small(linear(Watch()), tmp_path, seed=1, budget=200)
    path = max(tmp_path.glob("*.entries"), key=lambda path: path.stat().st_size)
    content = path.read_bytes()
    for damaged in (content[:-5], content[:-500] + b"x" * 9 + content[-491:]):
        path.write_bytes(damaged)
        assert same(small(linear(watch := Watch()), tmp_path, budget=200), run)
        assert SPREAD < watch.groups < SPREAD + 6
    manifest = tmp_path / "checkpoint.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with pytest.raises(abcg.AbcgError, match="Upgrade abcg"):
        small(linear(), tmp_path)
    with pytest.raises(abcg.AbcgError, match="it is a file"):
        small(linear(), manifest)


@pytest.mark.parametrize("worked", [0, 20])
def test_failures_that_stopped_a_fit_are_not_replayed(tmp_path, worked):
    licence, watch = tmp_path / "licence", Watch()
    model = linear(watch, mishap=lambda mu: watch.groups <= worked or licence.read_text())
    with pytest.raises(abcg.AbcgError, match="FileNotFoundError"):
        small(model, tmp_path / "work", seed=1)
    licence.touch()
    assert same(small(model, tmp_path / "work", seed=1), small(linear(), None, seed=1))


def test_packing_keeps_types_and_memory_order():
    cube = np.arange(24.0).reshape(2, 3, 4).transpose(2, 0, 1)
    back = unpack(pack({"a": [cube, np.int32(3), np.array(["é"])], "b": 2**100, "c": np.empty(0)}))
    assert np.array_equal(back["a"][0], cube) and back["a"][0].strides == cube.strides
    assert type(back["a"][1]) is np.int32 and back["a"][2][0] == "é"
    assert back["b"] == 2**100 and back["c"].shape == (0,)
