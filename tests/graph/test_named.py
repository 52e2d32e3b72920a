"""Summaries with names: matched by name under every sampler, and named in the run."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.graph.simulator import Simulator

DATA = {"sites": 326.0, "diversity": 0.011}
# With flat priors, a is N(3.26, 0.2²) and b is N(1.1, 0.3²).
EXACT = {"a": (3.26, 0.2), "b": (1.1, 0.3)}


def reversed_dict(rng, size, a, b):
    one = (*size[:-1], 1)
    return {"diversity": rng.normal(b, 0.3, one) / 100, "sites": 100 * rng.normal(a, 0.2, one)}


def shuffled_series(rng, size, a, b):
    pairs = [("sites", 100 * rng.normal(a, 0.2)), ("diversity", rng.normal(b, 0.3) / 100)]
    return pd.Series(dict(pairs if rng.random() < 0.5 else pairs[::-1]))


def two_scales(simulator=reversed_dict, data=DATA, **options):
    model = abcg.Model()
    model.parameter(stats.uniform(2, 3), name="a")
    model.parameter(stats.uniform(-1, 4), name="b")
    model.observed(data, name="x", **options)(simulator)
    return model


def moments(x):
    return {"spread": x.std(-1), "centre": x.mean(-1)}


def sample(summary=moments, data=None, **options):
    model = abcg.Model()
    model.parameter(stats.norm(0, 2), name="mu")

    @model.observed(
        np.linspace(-1.6, 1.6, 20) if data is None else data, summary=summary, **options
    )
    def x(rng, size, mu):
        return rng.normal(mu, 1, size)

    return model


@pytest.mark.parametrize(
    ("sampler", "settings"),
    [
        ("rejection", {"draws": 300, "table_size": 200_000}),
        pytest.param("smc", {"draws": 500}, marks=pytest.mark.slow),
        pytest.param("gibbs", {"draws": 300, "chains": 2}, marks=pytest.mark.slow),
    ],
)
def test_a_simulator_is_matched_by_name_and_the_stored_run_keeps_the_names(
    sampler, settings, tmp_path
):
    abcg.save(getattr(abcg, sampler)(two_scales(), seed=1, **settings), tmp_path / "run.nc")
    run = abcg.load(tmp_path / "run.nc")
    for name, (mean, sd) in EXACT.items():
        assert run["posterior"][name].mean() == pytest.approx(mean, abs=0.3 * sd)
        assert run["posterior"][name].std() == pytest.approx(sd, rel=0.25)
    assert run["observed_data"]["x"].to_series().to_dict() == DATA
    assert run["posterior_predictive"]["x"].sel(x_dim_0="sites").mean() == pytest.approx(326, 0.03)
    assert {"sites", "diversity"} <= {ax.get_title() for ax in abcg.plot(run).axes}


def test_names_survive_a_checkpoint_and_a_supervised_process(tmp_path):
    model = two_scales(shuffled_series, pd.Series(DATA), vectorized=False)
    settings = {"draws": 10, "table_size": 100, "seed": 1, "check": False}
    plain = abcg.rejection(model, **settings)
    stored = abcg.rejection(model, **settings, checkpoint=tmp_path, timeout=60)
    assert stored["posterior"].equals(plain["posterior"])
    drawn = np.array([model.simulate(seed=seed)["x"] for seed in range(8)])
    assert (drawn[:, 0] > 100).all()
    assert (drawn[:, 1] < 1).all()


def test_groups_and_vectors_are_matched_by_name():
    data = {"north": {"pi": 1.0, "sfs": [5, 2]}, "south": {"sfs": [7, 3], "pi": 2.0}}

    def x(rng, size, a):
        return {"sfs": [10 * a, 100 * a], "pi": a}

    model = two_scales(x, data, per="place", vectorized=False)
    assert model.nodes["x"].names == ("pi", "sfs[0]", "sfs[1]")
    assert Simulator(model).known["x"].tolist() == [[[1, 5, 2], [2, 7, 3]]]
    assert model.simulate(fixed={"a": 3.0})["x"].tolist() == [[3, 30, 300]] * 2


@pytest.mark.parametrize(
    ("simulator", "data", "message"),
    [
        (reversed_dict, {"sites": 1, "pi": 2}, "lacks 'pi' and has 'diversity', unlike its data"),
        (reversed_dict, [326, 0.011], "returned a dict, which only the simulator of data with"),
        (lambda rng, size, a: {"s": rng.random(size), "t": a}, {"s": 1, "t": 2}, "'s' from the"),
        (lambda rng, size, a: rng.normal(a, 1, size), {"n": [1, 2], "s": [3]}, "give per="),
        (reversed_dict, {"sites": "many", "diversity": 1}, r"'x\[sites\]' must be an array of num"),
    ],
)
def test_a_mismatch_is_named(simulator, data, message):
    with pytest.raises(abcg.AbcgError, match=message):
        two_scales(simulator, data).simulate()


@pytest.mark.parametrize("labels", [range(3), ["2024-01-01", "2024-01-02", "2024-01-03"], [*"aab"]])
def test_a_series_of_observations_has_no_names(labels):
    assert sample(np.mean, pd.Series([1.0, 2.0, 3.0], labels)).nodes["x"].names == ()


def test_a_long_series_is_observations_unless_something_says_otherwise():
    pupils = pd.Series(np.linspace(-1, 3, 40), [f"pupil {index}" for index in range(40)])
    settings = {"draws": 20, "table_size": 500, "seed": 1, "check": False}
    runs = [abcg.rejection(sample(None, data), **settings) for data in (pupils, pupils.to_numpy())]
    assert runs[0]["posterior"].equals(runs[1]["posterior"])

    def backwards(rng, size, a):
        return pupils[::-1]

    with pytest.raises(abcg.AbcgError, match="give them as a dict"):
        two_scales(backwards, pupils, vectorized=False).simulate()
    for data, summary in ((pupils.to_dict(), None), (pupils, lambda s: s)):
        model = two_scales(backwards, data, summary=summary, vectorized=False)
        assert model.simulate()["x"].tolist() == pupils.tolist()


def test_a_summary_keeps_its_names_whatever_order_it_returns_them_in():
    def fickle(x):
        found = moments(x)
        return pd.Series(found if len(x) == 1 else dict(reversed(found.items())))

    settings = {"draws": 100, "table_size": 5000, "seed": 1}
    with pytest.warns(abcg.AbcgWarning):
        runs = [
            abcg.rejection(sample(summary, np.linspace(-6, 6, 20)), **settings)
            for summary in (moments, fickle)
        ]
    assert runs[0]["posterior"].equals(runs[1]["posterior"])
    assert "'spread'). Look at the predictive check" in runs[1].attrs["warnings"]
    observed = runs[1]["observed_summaries"]["x"].to_series()
    assert observed.to_dict() == pytest.approx(moments(np.linspace(-6, 6, 20)))
    predicted = runs[1]["predictive_summaries"]["x"]
    assert predicted.sel(x_dim_0="spread").mean() == pytest.approx(1, abs=0.1)
    assert {"spread", "centre"} <= {ax.get_title() for ax in abcg.plot(runs[1]).axes}


def test_a_summary_whose_names_change_is_refused():
    model = sample(lambda x: {"one" if len(x) == 1 else "many": x.mean(-1)})
    with pytest.raises(abcg.AbcgError, match="lacks 'one' and has 'many'"):
        abcg.rejection(model, draws=10, table_size=100, seed=1)


def test_warnings_name_the_summary_at_fault():
    model = two_scales(data={"sites": 326.0, "diversity": 0.5})
    with pytest.warns(abcg.AbcgWarning):
        run = abcg.rejection(model, draws=100, table_size=5000, seed=1)
    assert any("data 'x' ('diversity')" in text for text in json.loads(run.attrs["warnings"]))
    with pytest.warns(abcg.AbcgWarning, match="cannot produce the data 'diversity'.*prior of 'b'"):
        abcg.sample_prior(model, draws=200, seed=1)


def test_a_series_with_other_labels_is_not_matched_by_position():
    counts = pd.Series([30, 12, 8], index=[1, 5, 2])
    model = two_scales(lambda rng, size, a: counts, {1: 30, 2: 12, 3: 8}, vectorized=False)
    with pytest.raises(abcg.AbcgError, match="lacks '3' and has '5'"):
        model.simulate(seed=1)


def test_a_name_may_begin_with_a_digit():
    model = two_scales(data=pd.Series({"0fold": 1.0, "4fold": 2.0}))
    assert Simulator(model).nodes["x"].names == ("0fold", "4fold")
