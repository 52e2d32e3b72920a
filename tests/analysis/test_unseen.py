"""A label that the fit never saw does not predict in silence."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg

TABLE = pd.DataFrame(
    {
        "town": ["Ayr"] * 5 + ["Bath"] * 3,
        "soil": ["clay"] * 5 + ["sand"] * 3,
        "Sex of child": ["Male", "Female"] * 4,
        "arm": pd.Categorical([1, 2] * 4),
        "age": np.arange(8),
        "y": np.random.default_rng(0).normal(size=8),
    }
)
ROW = TABLE.iloc[[1]].drop(columns="y")


def model(table=TABLE):
    made = abcg.Model(table)
    made.covariate("sex", column="Sex of child")
    made.parameter(name="level", per="town")(
        lambda rng, size, soil: rng.normal(1.0 * (soil == "clay"), 1, size)
    )
    made.parameter(stats.norm(0, 1), name="b")

    @made.observed(per="town")
    def y(rng, size, level, b, sex, arm, age):
        return rng.normal(level + b * (sex == "Female") + (arm == 2) + age / 10, 1, size)

    return made


@cache
def fitted():
    return abcg.rejection(model(), draws=20, table_size=100, seed=1, check=False)


def told(table, on=None, run=None):
    with warnings.catch_warnings(record=True, action="always") as caught:
        abcg.predict(run or fitted(), on or model(), table, draws=5, seed=1)
    return "\n".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("column", "label", "words"),
    [
        ("Sex of child", "female", "'sex' holds 'female', which the fit never saw"),
        ("Sex of child", "Female ", "it had 'Female', 'Male'."),
        ("Sex of child", 1, "'sex' holds 1,"),
        ("soil", "loam", "'soil' holds 'loam'"),
        ("arm", 3, "'arm' holds 3,"),
        ("town", "ayr", "town 'ayr' for 'Ayr'"),
    ],
)
def test_an_unseen_label_is_named(column, label, words):
    assert words in told(ROW.assign(**{column: label}))


def test_known_labels_new_numbers_and_new_groups_say_nothing(tmp_path):
    abcg.save(fitted(), tmp_path / "run.nc")
    for run in (fitted(), abcg.load(tmp_path / "run.nc")):
        assert told(None, run=run) == told(ROW.assign(age=99, town="Cork"), run=run) == ""


def test_a_model_built_on_the_new_rows_is_held_to_the_runs_labels():
    assert "'female'" in told(None, on=model(TABLE.replace("Female", "female")))


def test_a_picture_of_the_prediction_shows_the_warning():
    with pytest.warns(abcg.AbcgWarning, match="loam"):
        figure = abcg.plot(fitted(), model(), ROW.assign(soil="loam"), draws=5)
    assert "loam" in figure.subfigs[0].texts[0].get_text()
