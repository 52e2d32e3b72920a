"""Reference tables that abcg simulates: their columns, their bits and their files."""

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from scipy import stats

import abcg
from abcg.abc.table_columns import observed_summaries
from abcg.inference import simulated_table
from abcg.inference.simulated_table import ChunkSizes

DATA = {"north": [1.0, 2.0, 6.0], "south": [4.0, 2.0]}


def hierarchy(summary=np.mean, data=DATA, noise=1.0):
    model = abcg.Model()
    model.parameter(stats.norm(0, 1), name="beta", shape=2)

    @model.parameter(per="town")
    def mu(rng, size, beta):
        return rng.normal(beta[..., 0], 1, size)

    @model.observed(data, per="town", summary=summary)
    def x(rng, size, mu):
        return rng.normal(mu, noise, size)

    return model


def one_by_one(parameter="a", log=None, limit=np.inf):
    model = abcg.Model()
    model.parameter(stats.uniform(0, 1), name="a")
    if parameter != "a":
        model.parameter(stats.uniform(0, 1), name=parameter)

    @model.observed({"S": 326, "pi": 0.011}, vectorized=False)
    def x(rng, size, a):
        if log is not None:
            log.append(a)
        if a > limit:
            raise ValueError("too large")
        return {"pi": a / 100, "S": rng.poisson(500 * a)}

    return model


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(simulated_table, "SIZES", ChunkSizes(first_rows=16, most_rows=64))


def test_each_row_has_the_summaries_of_its_own_parameters():
    table = abcg.simulate_table(hierarchy(), simulations=4000, seed=1)
    parameters = ["beta[0]", "beta[1]", "mu[north]", "mu[south]"]
    assert list(table) == [*parameters, "x_mean[north]", "x_mean[south]"]
    assert table.attrs == {"seed": 1, "failed": 0}
    assert not table.duplicated("beta[0]").any()
    assert (table["mu[south]"] - table["beta[0]"]).var() == pytest.approx(1, rel=0.1)
    for town, values in DATA.items():
        noise = table[f"x_mean[{town}]"] - table[f"mu[{town}]"]
        assert noise.var() == pytest.approx(1 / len(values), rel=0.1)


@pytest.mark.parametrize(
    ("summary", "expected"),
    [
        (lambda x: {"top": x.max(-1), "mu": x.min(-1)}, {"top[south]": 4, "x_mu[north]": 1}),
        (lambda x: {"ends": (x.min(-1), x.max(-1))}, {"ends[north, 1]": 6, "ends[south, 0]": 2}),
        (lambda x: (x.min(-1), x.max(-1)), {"x_summary[north, 1]": 6, "x_summary[south, 0]": 2}),
        (None, {"x_mean[north]": 3, "x_sd[south]": 1, "x_q100[north]": 6}),
    ],
)
def test_the_observed_summaries_have_the_names_of_the_columns(summary, expected):
    model = hierarchy(summary)
    observed = observed_summaries(model)
    assert expected.items() <= observed.items()
    assert list(abcg.simulate_table(model, simulations=3, seed=1))[4:] == list(observed)


def test_several_models_share_a_table_and_do_not_affect_each_other():
    models = {"plain": one_by_one(), "richer": one_by_one("b")}
    table = abcg.simulate_table(models, simulations=20, seed=1)
    assert list(table) == ["model", "a", "b", "S", "pi"]
    assert table["b"].notna().groupby(table["model"]).sum().to_dict() == {"plain": 0, "richer": 20}
    assert table["a"].is_unique
    assert table["pi"].equals(table["a"] / 100)
    alone = abcg.simulate_table({"richer": models["richer"]}, simulations=20, seed=1)
    assert alone.equals(table[20:].reset_index(drop=True))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (hierarchy(np.median), r"'b' lacks 'x_mean\[north\]'"),
        (hierarchy(data=DATA | {"south": [0, 1]}), r"'x_mean\[south\]' is 3 in the model 'a'"),
        (hierarchy, "expected an abcg.Model"),
    ],
)
def test_models_must_have_the_same_summaries_of_the_same_data(other, message):
    with pytest.raises(abcg.AbcgError, match=message):
        abcg.simulate_table({"a": hierarchy(), "b": other}, simulations=5)


def test_failed_simulations_keep_their_rows_and_are_counted():
    with pytest.warns(abcg.AbcgWarning, match="rows have no summaries.*too large") as caught:
        table = abcg.simulate_table(one_by_one(limit=0.8), simulations=100, seed=1)
    assert table["S"].isna().equals(table["a"] > 0.8)
    assert table.attrs["failed"] == (table["a"] > 0.8).sum() > 0
    assert str(caught[0].message).startswith(f"{table.attrs['failed']} of the 100 rows")


@pytest.mark.usefixtures("small_chunks")
def test_workers_give_the_same_bits():
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, processes=False, **loopback) as client:
        for model in (hierarchy(), one_by_one()):
            here = abcg.simulate_table(model, simulations=30, seed=1)
            assert abcg.simulate_table(model, simulations=30, seed=1, client=client).equals(here)


@pytest.mark.usefixtures("small_chunks")
def test_a_checkpoint_spares_the_finished_chunks_and_refuses_another_simulator(tmp_path):
    log = []
    models = {"a/b": one_by_one(log=log)}
    first = abcg.simulate_table(models, simulations=112, checkpoint=tmp_path / "work")
    log.clear()
    longer = abcg.simulate_table(models, simulations=130, checkpoint=tmp_path / "work")
    assert len(log) < 80  # the new rows, and some that verify the simulator
    assert longer[:112].equals(first)
    assert longer.equals(abcg.simulate_table(models, simulations=130, seed=first.attrs["seed"]))

    abcg.simulate_table(hierarchy(), simulations=16, checkpoint=tmp_path / "other")
    with pytest.raises(abcg.AbcgError, match="checkpoint"):
        abcg.simulate_table(hierarchy(noise=2.0), simulations=16, checkpoint=tmp_path / "other")


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_file_gives_back_every_bit(tmp_path, suffix):
    models = {"a": hierarchy(), "b, too": hierarchy(noise=1e-12)}
    path = tmp_path / f"table{suffix}"
    assert abcg.simulate_table(models, simulations=60, seed=1, output=path) is None
    expected = abcg.simulate_table(models, simulations=60, seed=1)
    pd.testing.assert_frame_equal(abcg.read_frame(path), expected, check_exact=True)
    with pytest.raises(abcg.AbcgError, match="already exists"):
        abcg.simulate_table(models, simulations=5, output=path)


@pytest.mark.usefixtures("small_chunks")
def test_an_interrupted_file_is_absent_and_one_whose_name_was_taken_is_kept(tmp_path):
    path = tmp_path / "table.csv"

    class Log(list):
        def append(self, value):
            if any(tmp_path.glob(".table.csv.*")):  # the first chunk has been written
                self.happen()

    def interrupt():
        raise KeyboardInterrupt

    log = Log()
    log.happen = interrupt
    with pytest.raises(KeyboardInterrupt):
        abcg.simulate_table(one_by_one(log=log), simulations=20, output=path)
    assert not list(tmp_path.iterdir())

    log.happen = path.touch
    with pytest.raises(abcg.AbcgError, match="The result is kept in"):
        abcg.simulate_table(one_by_one(log=log), simulations=20, output=path)
    assert len(pd.read_csv(next(tmp_path.glob("table-*.csv")))) == 20


def test_a_csv_file_keeps_names_from_being_run_as_formulas_and_reads_back(tmp_path):
    model = abcg.Model()
    model.parameter(stats.norm(0, 1), name="a")

    @model.observed({"-log p": 1.0, "@home": 2.0}, vectorized=False)
    def x(rng, size, a):
        return {"-log p": rng.normal(a), "@home": rng.normal(a)}

    models = {"=1+1": model, "plain": model}
    path = tmp_path / "table.csv"
    abcg.simulate_table(models, simulations=5, seed=1, output=path)
    stored = pd.read_csv(path)
    assert (set(stored), stored["model"][0]) == ({"model", "a", "'-log p", "'@home"}, "'=1+1")
    table = abcg.simulate_table(models, simulations=5, seed=1)
    assert abcg.read_frame(path).to_dict("list") == table.to_dict("list")


def test_calls_that_stay_here_are_not_packed_and_give_what_stored_ones_do(tmp_path, monkeypatch):
    model = abcg.Model()
    model.parameter(stats.uniform(1, 6), name="rate")

    @model.observed({"total": 31, "largest": 9}, vectorized=False)
    def eggs(rng, size, rate):
        counts = rng.poisson(rate, 10)
        if counts.max() > 11:
            raise RuntimeError("the nest is full")
        return {"largest": int(counts.max()), "total": counts.sum()}

    def table(**settings):
        with pytest.warns(abcg.AbcgWarning, match="the nest is full"):
            return abcg.simulate_table(model, simulations=100, seed=1, **settings)

    stored = table(checkpoint=tmp_path)
    monkeypatch.delattr("abcg.simulation.calls.with_separate_streams")
    assert table().equals(stored)
