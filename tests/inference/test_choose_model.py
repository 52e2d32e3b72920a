"""The probabilities of a reference table's models, held to closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg

pytestmark = pytest.mark.filterwarnings("error")


def table_of(models, sizes, seed=1):
    """A table sorted by model. Each model has a parameter that the others lack."""
    rng = np.random.default_rng(seed)
    parts = [
        pd.DataFrame({"model": name, f"of_{name}": 1.0, "x": model.rvs(size, random_state=rng)})
        for (name, model), size in zip(models.items(), sizes, strict=True)
    ]
    table = pd.concat(parts, ignore_index=True)
    return table.assign(useless=1e6 * rng.standard_cauchy(len(table)), constant=0)


def data(x):
    return {"x": x, "useless": 0, "constant": 0}


def exact(models, x):
    densities = np.array([model.pdf(x) for model in models.values()])
    return densities / densities.sum()


TWO = {"near": stats.norm(0, 1), "far": stats.norm(1, 1)}


def test_models_are_equally_likely_beforehand_however_many_rows_each_has():
    choice = abcg.choose_model(table_of(TWO, [400, 2000]), data(-0.3), seed=1)
    assert list(choice.index) == ["near", "far"]
    assert np.allclose(choice["probability"], exact(TWO, -0.3), atol=0.06)
    assert choice["error"].between(0.005, 0.08).all()
    by_rows = exact(TWO, -0.3) * [400, 2000]
    assert not np.allclose(choice["probability"], by_rows / by_rows.sum(), atol=0.2)
    assert choice.attrs["error_rate"] == pytest.approx(stats.norm.cdf(-0.5), abs=0.05)
    assert choice.attrs["confusion"]["near"]["far"] == pytest.approx(choice["wrong"]["near"])


@pytest.mark.slow
@pytest.mark.parametrize("x", [0.0, 2.5])
def test_three_models_that_differ_in_spread_too(x):
    models = TWO | {"wide": stats.norm(0, 3)}
    choice = abcg.choose_model(table_of(models, [3000, 1000, 2000]), data(x), seed=1)
    errors = np.abs(choice["probability"] - exact(models, x))
    assert (errors < 0.07).all()
    assert (errors < 4 * choice["error"]).all()


def test_models_that_never_overlap_are_told_apart_and_a_seed_repeats_it():
    table = table_of({1: stats.uniform(0, 1), 2: stats.uniform(5, 1)}, [100, 100])
    choice = abcg.choose_model(table, data(5.5))
    assert choice["probability"][2] > 0.9 and choice.attrs["error_rate"] == 0
    assert abcg.choose_model(table, data(5.5), seed=choice.attrs["seed"]).equals(choice)


def test_data_that_no_model_makes_are_warned_of():
    with pytest.warns(abcg.AbcgWarning, match="even the likeliest model, 'far': 'x' is 30"):
        abcg.choose_model(table_of(TWO, [200, 200]), data(30), seed=1)


def test_failed_simulations_count_against_their_model():
    table = table_of(TWO, [600, 600])
    table.loc[:299, "x"] = np.nan
    with pytest.warns(abcg.AbcgWarning, match="50% of the simulations of 'near' failed"):
        choice = abcg.choose_model(table, data(0.5), seed=1)
    assert choice["probability"]["near"] == pytest.approx(1 / 3, abs=0.07)
    assert choice[["rows", "failed"]].to_numpy().tolist() == [[300, 300], [600, 0]]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda table: table.drop(columns="model"), "no column 'model'"),
        (lambda table: table.drop(columns="x"), "summary 'x', but the table has no such column"),
        (lambda table: table[:200], "needs two models or more"),
        (lambda table: table[:220], "the model 'far' has 20 usable rows"),
        (lambda table: table.assign(model=table["model"].mask(table.index == 3)), "empty in row 3"),
    ],
)
def test_bad_input_is_named(edit, message):
    with pytest.raises(abcg.AbcgError, match=message):
        abcg.choose_model(edit(table_of(TWO, [200, 200])), data(0))
