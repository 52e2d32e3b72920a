"""Fits in shards, against the closed form of a normal hierarchy. Small ones stand in for large."""

import json
import os

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from scipy import stats

import abcg
from abcg.analysis.scoring import stored_distances
from abcg.cli import main
from abcg.fitting import partition
from abcg.graph import settings
from abcg.mcmc.coordinator import Coordinator
from abcg.mcmc.shard import Shard
from tests.inference import hierarchy
from tests.inference.hierarchy import NOISE, SPREAD
from tests.zoo import errors_in_standard_errors

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
GROUPS, ROWS = 1200, 3
DATA = hierarchy.table(GROUPS, ROWS)


@pytest.fixture(autouse=True, scope="module")
def small_shards():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(partition, "VALUES_IN_A_SHARD", 1000)
        yield


def exact():
    """The covariate is centred in each group, so the mean and the slope are independent."""
    means, noise = DATA.groupby("g").y.mean().to_numpy(), NOISE**2 / ROWS
    precision = GROUPS / (SPREAD**2 + noise) + 1 / 4
    mean = means.sum() / (SPREAD**2 + noise) / precision, precision**-0.5
    precision = DATA.x @ DATA.x / NOISE**2 + 1
    slope = DATA.x @ DATA.y / NOISE**2 / precision, precision**-0.5
    shrink = noise / (noise + SPREAD**2)
    return {"mean": mean, "b": slope}, (1 - shrink) * means, shrink, SPREAD * shrink**0.5


def worst(run):
    """Of the shared parameters, and of the groups' sum and scatter given those."""
    shared, own, shrink, sd = exact()
    draws = {name: run["posterior"][name].to_numpy() for name in ("mean", "b", "mu")}
    noise = (draws["mu"] - own - shrink * draws["mean"][..., None]) / sd
    found = [errors_in_standard_errors(draws[name], *shared[name]) for name in shared]
    found.append(errors_in_standard_errors(noise.sum(axis=-1), 0, GROUPS**0.5))
    found.append(errors_in_standard_errors((noise**2).sum(axis=-1), GROUPS, (2 * GROUPS) ** 0.5))
    return max(found)


def fit(draws=200, **more):
    run = abcg.gibbs(hierarchy.model(DATA), draws=draws, seed=1, **more)
    assert "in 4 shards" in run.attrs["plan"]
    return run


@pytest.fixture(scope="module")
def whole():
    return fit()


@pytest.fixture(scope="module")
def lean():
    return fit(store=["mean", "b"])


@pytest.mark.slow
def test_the_joint_posterior_is_right(whole):
    assert worst(whole) < 4 and whole.attrs["warnings"] == "[]"
    assert abcg.summarize(whole).loc[["mean", "b"], "ess"].min() > 300


@pytest.mark.slow
def test_it_is_not_if_one_shard_counts_twice(monkeypatch):
    total = Shard.log_density
    monkeypatch.setattr(Shard, "log_density", lambda self, state: 2 * total(self, state))
    assert worst(fit(check=False)) > 4


@pytest.mark.slow
def test_groups_that_are_not_stored_keep_their_moments(whole, lean, tmp_path):
    abcg.save(lean, tmp_path / "run.nc")
    lean, draws = abcg.load(tmp_path / "run.nc"), whole["posterior/mu"]
    assert list(lean["posterior"]) == ["mean", "b"] and lean["posterior/b"].equals(
        whole["posterior/b"]
    )
    for moment, found in (("mean", draws.mean), ("sd", draws.std)):
        kept = lean["posterior_moments/mu"].sel(moment=moment)
        np.testing.assert_allclose(kept, found(["chain", "draw"]), atol=1e-9)


@pytest.mark.slow
def test_the_sample_that_was_checked_is_drawn_beside_its_own_data(lean):
    first = lean["posterior_predictive"].indexes["g"][0]
    ax = abcg.plot(lean, x="x").axes[0]
    shown = np.concatenate([own.get_ydata() for own in ax.lines if own.get_marker() == "o"])
    assert ax.get_title() == f"g {first}" and set(shown) == set(DATA.y[DATA.g == first])
    assert abcg.plot(lean).axes
    assert np.isfinite(stored_distances(hierarchy.model(DATA), lean)["distance"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("verb", [abcg.predict, abcg.log_likelihood])
def test_what_needs_the_groups_draws_says_so(lean, verb):
    with pytest.raises(abcg.AbcgError, match=r"only the mean and the sd of 'mu'.*store="):
        verb(lean, hierarchy.model(DATA))


@pytest.mark.slow
def test_the_checks_still_warn():
    wrong = hierarchy.model(DATA, noise=NOISE / 3)
    with pytest.warns(abcg.AbcgWarning, match="does not reproduce the data"):
        abcg.gibbs(wrong, draws=100, seed=1, store=["mean"])


@pytest.mark.slow
@pytest.mark.usefixtures("no_network_trials")
@pytest.mark.parametrize("kind", ["emulated", "learned"])
def test_a_surrogate_is_right_or_knows_its_error(kind):
    asked = {"likelihood": "learned"} if kind == "learned" else {"budget": 5000}
    run = fit(store=["mean", "b"], **asked)
    assert json.loads(run.attrs["likelihood"]) == {"y": kind}
    for name, (mean, sd) in exact()[0].items():
        error, estimate = (
            abs(run["posterior"][name].mean() - mean) / sd,
            run["surrogate_error"][name],
        )
        assert error < 0.2 + estimate and estimate < 0.5
        assert run["posterior"][name].std() == pytest.approx(sd, rel=0.15)


@pytest.mark.slow
def test_workers_give_the_same_bits_and_one_may_die(monkeypatch):
    alone, sweep, sweeps = fit(20, check=False), Coordinator.sweep, iter(range(1000))
    with Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
        before = client.run(os.getpid)

        def with_a_death(self):
            if next(sweeps) == 50:
                os.kill(min(before.values()), 9)
            return sweep(self)

        monkeypatch.setattr(Coordinator, "sweep", with_a_death)
        shared_out = fit(20, check=False, client=client)
        assert client.run(os.getpid) != before
    assert shared_out["posterior"].equals(alone["posterior"])


@pytest.mark.slow
def test_finer_groups_keep_their_order():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"pupil": rng.permutation(1200).repeat(2)})
    table = table.assign(school=table.pupil % 240, y=table.pupil / 100 + rng.normal(0, 0.01, 2400))
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 10), name="mean")
    model.parameter(lambda rng, size, mean: rng.normal(mean, 2, size), name="a", per="school")
    model.parameter(lambda rng, size, a: rng.normal(a, 3, size), name="b", per="pupil")
    model.observed(name="y", per="pupil")(lambda rng, size, b: rng.normal(b, 0.01, size))
    run = abcg.gibbs(model, draws=30, seed=1, check=False)
    assert "240 groups of 'school'" in run.attrs["plan"]
    np.testing.assert_allclose(
        run["posterior/b"].mean(["chain", "draw"]), run["posterior/pupil"] / 100, atol=0.05
    )


def test_draws_that_would_not_fit_are_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr(settings, "_memory", lambda: 10**9)
    with pytest.raises(abcg.AbcgError, match=r"about 15 GB.*store=\['mean', 'b'\]"):
        fit(100_000)


@pytest.mark.slow
def test_the_command_stores_less(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hierarchy.table().to_csv("data.csv", index=False)
    words = "fit tests.inference.hierarchy:model data.csv -o run.nc --draws 100 --seed 1"
    assert main([*words.split(), "--store", "mean"]) == 0
    run = abcg.load("run.nc")
    assert list(run["posterior"]) == ["mean"] and list(run["posterior_moments"]) == ["mu"]
