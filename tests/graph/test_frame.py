import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from tests.zoo import errors_in_standard_errors

QUICK = {"draws": 300, "chains": 2, "seed": 1, "step": "regression"}


def trial():
    """Ragged, interleaved subjects in two clinics, with two responses that have gaps."""
    rng = np.random.default_rng(0)
    subject = np.array([30, 10, 30, 20, 10, 30, 20, 30, 40, 10, 40, 40])
    table = pd.DataFrame({"Subject": subject, "Time (h)": rng.uniform(1, 3, 12)})
    table["clinic"] = np.where(subject < 25, "Ayr", "Perth")
    table["sex"] = pd.Categorical(np.where(subject % 20, "F", "M"))
    table["y"] = rng.normal(table["Time (h)"] * subject / 30, 1)
    table["z"] = rng.normal(subject / 30, 1)
    table.loc[[2, 3, 6], "y"] = np.nan  # all of subject 20
    table.loc[[0, 3], "z"] = np.nan
    return table


def slopes(table, vectorized=True):
    model = abcg.Model(table)
    model.covariate("time", column="Time (h)")

    @model.parameter(per="Subject")
    def slope(rng, size, sex):
        return rng.normal(sex == "F", 1, size)

    @model.observed(
        per="Subject", summary=lambda y, time: (y * time).sum(-1), vectorized=vectorized
    )
    def y(rng, size, slope, time):
        return rng.normal(slope * time, 1, size)

    return model


def exact_slope(rows):
    seen = rows.dropna(subset="y")
    precision = 1 + (seen["Time (h)"] ** 2).sum()
    total = (rows["sex"].iloc[0] == "F") + (seen["Time (h)"] * seen["y"]).sum()
    return total / precision, precision**-0.5


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [True, False])
def test_ragged_groups_with_gaps_and_covariates_get_their_exact_posterior(vectorized):
    run = abcg.gibbs(slopes(trial(), vectorized), table_size=30, check=vectorized, **QUICK)
    assert run["posterior/Subject"].values.tolist() == [30, 10, 20, 40]
    for subject, rows in trial().groupby("Subject"):
        draws = run["posterior/slope"].sel(Subject=subject)
        assert errors_in_standard_errors(draws, *exact_slope(rows)) < 4


def test_a_run_stores_the_columns_that_it_used(tmp_path):
    table = trial()
    abcg.save(abcg.rejection(slopes(table), draws=50, seed=1, check=False), tmp_path / "run.nc")
    stored = abcg.load(tmp_path / "run.nc")["constant_data"]
    assert stored["sex"].values.tolist() == ["F", "F", "M", "M"]
    times = table["Time (h)"][table["Subject"] == 20]
    np.testing.assert_array_equal(stored["time"].sel(Subject=20), [*times, np.nan, np.nan])


def test_nesting_is_read_from_the_table():
    model = abcg.Model(trial())
    model.parameter(stats.norm(0, 10), name="level", per="clinic")
    model.parameter(lambda rng, size, level: level + np.zeros(size), name="own", per="Subject")
    model.observed(name="y", per="Subject")(lambda rng, size, own: own + np.zeros(size))
    drawn = model.simulate(seed=1, fixed={"level": [1.0, 2.0]})  # Perth comes first
    assert [y.tolist() for y in drawn["y"]] == [[1] * 4, [2] * 3, [2] * 2, [1] * 3]


@pytest.mark.slow
@pytest.mark.parametrize("per", ["Subject", None])
def test_several_responses_keep_all_that_was_observed(per):
    table = trial()
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 1), name="mu", per=per)

    @model.observed(per=per, column=["y", "z"], summary=np.mean)
    def both(rng, size, mu):
        return np.stack([rng.normal(mu, 1, size), rng.normal(-mu, 1, size)], axis=-1)

    run = abcg.gibbs(model, table_size=60, check=False, **QUICK)
    assert run["observed_data/both_dim_0"].values.tolist() == ["y", "z"]
    for label, rows in table.groupby(per) if per else [(None, table)]:
        precision = 1 + rows[["y", "z"]].count().sum()
        draws = run["posterior/mu"].sel({per: label} if per else {})
        mean = (rows["y"].sum() - rows["z"].sum()) / precision
        assert errors_in_standard_errors(draws, mean, precision**-0.5) < 4


@pytest.mark.parametrize("data", [[1, np.nan, 3], [1, None, 3], np.ma.masked_equal([1, -9, 3], -9)])
def test_a_gap_in_an_array_keeps_its_place(data):
    model = abcg.Model()
    model.parameter(stats.norm(0, 1), name="mu")

    @model.observed(data, summary=np.mean)
    def y(rng, size, mu):
        return rng.normal(mu + np.array([0, np.nan, 2]), 1, size)

    draws = abcg.gibbs(model, **QUICK)["posterior/mu"]
    assert errors_in_standard_errors(draws, 2 / 3, 3**-0.5) < 4


@pytest.mark.slow
def test_calibration_keeps_the_gaps_and_the_covariates():
    result = abcg.calibrate(slopes(trial()), replicates=20, seed=1, draws=100, table_size=20)
    assert result.attrs["verdict"] == "pass"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Time (h)": np.nan}, r"'Time \(h\)' is missing in row 5"),
        ({"Subject": np.nan}, "'Subject' is missing in row 5"),
        ({"sex": "M"}, "'sex', which varies within Subject 10"),
        ({"y": "high"}, "'y' is not a finite number in row 5"),
    ],
)
def test_a_faulty_cell_is_named(change, message):
    table = trial().astype(object)
    table.loc[4, list(change)] = list(change.values())
    with pytest.raises(abcg.AbcgError, match=message):
        slopes(table).simulate()


def test_a_misspelt_column_is_refused():
    with pytest.raises(abcg.AbcgError, match=r"names 'sex'.*did you mean 'Sex'"):
        slopes(trial().rename(columns={"sex": "Sex"})).simulate()


@pytest.mark.usefixtures("no_network_trials")
def test_an_infinite_time_is_a_covariate_like_any_other():
    times = np.tile([0, 0.5, 1, 2, np.inf], 4)
    level = 2 * (1 - np.exp(-times)) + np.random.default_rng(0).normal(0, 0.1, 20)
    model = abcg.Model(pd.DataFrame({"dish": np.repeat(range(4), 5), "time": times, "y": level}))
    model.parameter(lambda rng, size: rng.uniform(1, 3, size), name="top")

    @model.observed(per="dish")
    def y(rng, size, top, time):
        return rng.normal(top * (1 - np.exp(-time)), 0.1, size)

    curve = 1 - np.exp(-times)
    mean, sd = curve @ level / (curve @ curve), 0.1 / np.linalg.norm(curve)
    run = abcg.gibbs(model, step="surrogate", budget=2000, draws=200, seed=1, check=False)
    assert float(run["posterior"]["top"].mean()) == pytest.approx(mean, abs=0.5 * sd)


def test_a_list_of_plates_is_refused_with_the_remedy():
    model = abcg.Model(pd.DataFrame({"a": [1], "b": [2], "y": [0.0]}))
    with pytest.raises(abcg.AbcgError, match=r"takes one name.*joins them"):
        model.observed(name="y", per=["a", "b"])(lambda rng, size: rng.normal(size=size))
