"""A model is known by what it does: in a checkpoint, and in a worker."""

import importlib
import json
import math
import os
import sys
from functools import partial

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.runs import Cluster, connect
from tests.simulation.slow import same

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
DATA = [0.3, -0.4, 0.1, 0.5, -0.2, -0.3, 0.6, -0.6]
fit = partial(abcg.rejection, draws=20, budget=400, seed=1, check=False)


def location(simulator, *, prior=None, summary=np.mean, vectorized=False, data=DATA):
    model = abcg.Model()
    model.parameter(prior or stats.norm(0, 2), name="mu")
    model.observed(data, name="y", summary=summary, vectorized=vectorized)(simulator)
    return model


def normal(rng, size, mu):
    return rng.normal(mu, 1, size)


@pytest.fixture
def engine(tmp_path, monkeypatch):
    """Writes a module of the user's own."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(source):
        (tmp_path / "engine.py").write_text(source)
        sys.modules.pop("engine", None)
        importlib.invalidate_caches()
        return importlib.import_module("engine")

    yield write
    sys.modules.pop("engine", None)


def imports_its_helper(rng, size, mu):
    import engine

    return rng.normal(engine.level(mu), 1, size)


def refused(message, model, folder, **settings):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(abcg.AbcgError, match=message):
        fit(model, checkpoint=folder, **settings)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("level", ["mu - 3", "mu * 1.001", "1 / 0"])
def test_a_helper_that_changes_under_a_checkpoint(engine, tmp_path, level, vectorized):
    model, folder = location(imports_its_helper, vectorized=vectorized), tmp_path / "work"
    engine("def level(mu): return mu")
    run = fit(model, checkpoint=folder)
    engine(f"def level(mu): return {level}")
    refused("'y' (gives other results now|raised ZeroDivisionError)", model, folder)
    engine("def level(x):\n    return 0 + x")
    assert same(fit(model, checkpoint=folder), run)


def test_a_change_in_one_tail_of_the_prior(tmp_path):
    fit(location(normal), checkpoint=tmp_path)
    clipped = location(lambda rng, size, mu: normal(rng, size, min(mu, 3)))
    refused("other results", clipped, tmp_path)


def test_a_change_near_the_posterior_under_stored_steps(tmp_path):
    def chains(shift):
        def y(rng, size, mu):
            return rng.normal(mu + shift * (abs(mu) < 0.1), 1, size)

        settings = {"draws": 600, "chains": 1, "step": "best", "table_size": 200, "check": False}
        return abcg.gibbs(location(y, vectorized=True), seed=1, checkpoint=tmp_path, **settings)

    assert same(chains(0), chains(0))
    with pytest.raises(abcg.AbcgError, match="other results"):
        chains(1)


def test_a_change_that_leaves_most_counts_as_they_were(tmp_path):
    def coin(shift):
        return location(
            lambda rng, size, mu: 1 * (rng.logistic(mu + shift, 1, size) > 0), data=[1, 0]
        )

    fit(coin(0), checkpoint=tmp_path)
    refused("other results", coin(1), tmp_path)


def test_a_setting_beside_a_counter(tmp_path):
    state = {"offset": 0, "calls": 0}

    def y(rng, size, mu):
        state["calls"] += 1
        return rng.normal(mu - state["offset"], 1, size)

    assert same(fit(location(y), checkpoint=tmp_path), fit(location(y), checkpoint=tmp_path))
    state["offset"] = 3
    refused("other results", location(y), tmp_path)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"prior": stats.norm(0, 2.1)}, "the prior of 'mu'"),
        ({"summary": np.median}, "the summary of 'y'"),
        ({"summary": None}, "the summary of 'y'"),
        ({"summary": abcg.Summary(np.mean, lambda a, b: ((a - b) ** 2).sum(-1))}, "the distance"),
    ],
)
def test_stored_steps_are_not_used_for_another_prior_or_summary(tmp_path, changed, message):
    fit(location(normal, vectorized=True), checkpoint=tmp_path)
    refused(message, location(normal, vectorized=True, **changed), tmp_path)


def test_nor_for_other_options_of_a_built_in_model(tmp_path):
    from abcg.models.normal import normal

    fit(normal({"a": DATA}), checkpoint=tmp_path)
    refused("another version of the model", normal({"a": DATA}, sigma=2.0), tmp_path)


def test_one_that_cannot_repeat_itself_is_told_from_one_that_changed(tmp_path):
    outer = np.random.default_rng(0)

    def unseeded(shift):
        return location(lambda rng, size, mu: outer.normal(mu + shift, 1, size))

    first = fit(unseeded(0), checkpoint=tmp_path)
    refused("other results", unseeded(5), tmp_path)
    again = fit(unseeded(0), checkpoint=tmp_path)
    assert again["posterior"].equals(first["posterior"])
    assert "cannot repeat itself" in again.attrs["warnings"]


def test_stored_failures_of_a_mended_simulator_are_warned_of(tmp_path):
    def fragile(rng, size, mu):
        return normal(rng, size, mu + 0 * math.sqrt(2 - mu))

    fit(location(fragile), checkpoint=tmp_path)
    assert "now works" not in fit(location(fragile), checkpoint=tmp_path).attrs["warnings"]
    assert "now works" in fit(location(normal), checkpoint=tmp_path).attrs["warnings"]


SETTING = "OFFSET = 0\ndef level(mu): return mu - OFFSET"


def test_a_setting_that_a_worker_lacks(engine, tmp_path):
    module, model = engine(SETTING), location(imports_its_helper)
    assert same(fit(model, timeout=60, checkpoint=tmp_path / "work"), fit(model))
    module.OFFSET = 5
    with pytest.raises(abcg.AbcgError, match="other results in a worker"):
        fit(model, timeout=60)
    refused("other results in a worker", model, tmp_path / "work", timeout=60)


def capped_by_its_helper(rng, size, mu, dose):
    import engine

    return rng.normal(mu * min(dose, engine.CAP), 1, size)


def test_a_setting_that_a_worker_lacks_for_one_group_of_thirty(engine):
    model = abcg.Model()
    model.parameter(stats.norm(0, 2), name="mu")
    model.covariate("dose", [9.0 if group == 17 else 1.0 for group in range(30)], per="g")
    model.observed(np.ones((30, 2)), name="y", per="g", vectorized=False)(capped_by_its_helper)
    engine("CAP = 99").CAP = 8
    with pytest.raises(abcg.AbcgError, match="other results in a worker"):
        fit(model, timeout=60, draws=5)


@pytest.mark.slow
def test_and_one_that_dask_lacks_in_a_simulator_or_a_prior(engine):
    module = engine(SETTING)
    module.OFFSET = 5
    shifted = location(normal, prior=lambda rng, size: module.level(rng.normal(0, 2, size)))
    with connect(Cluster(workers=1)) as client:
        with pytest.raises(abcg.AbcgError, match="node 'y' gives other results in a worker"):
            fit(location(imports_its_helper), client=client)
        with pytest.raises(abcg.AbcgError, match="prior of 'mu' gives other results in a worker"):
            fit(shifted, client=client, budget=None, table_size=100)


@pytest.mark.slow
def test_a_first_call_has_time_to_compile_also_after_a_crash(engine):
    engine(
        "import functools, os, time\n"
        f"ready = functools.cache(lambda: os.getpid() == {os.getpid()} or time.sleep(1.5))\n"
        "def level(mu):\n    ready()\n    return os._exit(3) if mu > 5 else mu"
    )
    (failures,) = json.loads(fit(location(imports_its_helper), timeout=1).attrs["failures"])
    assert list(failures["failed"]) == ["crashed"]
