"""Two runs are compared row for row, and only in the same units."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.analysis import measures

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.normal(size=36), "z": RNG.normal(size=36), "g": list("abcd") * 9})
TABLE["y"] = RNG.normal(TABLE.x).round()  # so that many rows tie
SHUFFLED = TABLE.sample(frac=1, random_state=1).reset_index(drop=True)


def scored(table, column="x", groups=None, per="row", record=lambda y: y, check=False):
    """Its prior is so narrow that any draws are the posterior's."""
    model = abcg.Model(table)
    model.covariate(f"{column}_value", column=column)
    model.parameter(stats.norm(1, 1e-3), name="b")
    simulators = {
        "x": lambda rng, size, b, x_value: record(rng.normal(b * x_value, 1, size)),
        "z": lambda rng, size, b, z_value: record(rng.normal(b * z_value, 1, size)),
    }
    model.observed(name="y", per=groups)(simulators[column])
    run = abcg.rejection(model, draws=200, table_size=200, seed=1, check=check)
    return abcg.log_likelihood(run, model, per=per)


def as_stored_by_1_2(run):
    old = run.drop_nodes("left_out").copy(deep=True)
    del old["log_likelihood"].attrs["measures"]
    return old


def standard_error(first, second):
    return abcg.compare({"first": first, "second": second})["difference_se"].max()


def exact_error(per="row"):
    gaps = ((TABLE.y - TABLE.x) ** 2 - (TABLE.y - TABLE.z) ** 2) / 2
    gaps = gaps.groupby(TABLE.g).sum() if per == "group" else gaps
    return pytest.approx(gaps.std(ddof=0) * len(gaps) ** 0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("groups", "other_groups", "per"),
    [(None, None, "row"), ("g", "g", "row"), ("g", None, "row"), ("g", "g", "group")],
)
def test_the_order_of_the_rows_does_not_matter(groups, other_groups, per, tmp_path):
    abcg.save(scored(SHUFFLED, "z", other_groups, per), tmp_path / "run.nc")
    other = abcg.load(tmp_path / "run.nc")
    assert standard_error(scored(TABLE, "x", groups, per), other) == exact_error(per)


def test_columns_that_differ_are_not_used():
    first = TABLE.assign(number=range(36), g=TABLE.g.str.upper())
    second = SHUFFLED.assign(number=range(36), x=2 * SHUFFLED.x)
    assert standard_error(scored(first), scored(second, "z")) == exact_error()


def test_ties_that_nothing_tells_apart_need_the_same_order():
    first = scored(TABLE[["x", "y"]])
    assert standard_error(first, scored(TABLE[["z", "y"]], "z")) == exact_error()
    with pytest.raises(abcg.AbcgError, match="no column that they share"):
        standard_error(first, scored(SHUFFLED[["z", "y"]], "z"))


def test_log_likelihoods_with_no_record_of_their_rows():
    old = as_stored_by_1_2(scored(TABLE))
    assert standard_error(old, scored(SHUFFLED)) == pytest.approx(0, abs=0.01)
    grouped = as_stored_by_1_2(scored(TABLE, groups="g"))
    assert standard_error(grouped, scored(TABLE, "z", "g")) == exact_error()
    with pytest.raises(abcg.AbcgError, match="log_likelihood of both again"):
        standard_error(grouped, scored(SHUFFLED, "z", "g"))


@pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
@pytest.mark.parametrize("old", [False, True])
def test_a_density_is_not_set_against_a_probability(old):
    runs = [scored(TABLE, record=record, check=old) for record in (lambda y: y, np.round)]
    with pytest.raises(abcg.AbcgError, match="'y' a density, and 'second' gives them a probab"):
        standard_error(*(map(as_stored_by_1_2, runs) if old else runs))


@pytest.mark.parametrize(
    ("record", "measure"),
    [
        (lambda y: y, "density"),
        (lambda y: 1e-12 * y, "density"),
        (lambda y: 1e11 + 1e9 * y, "density"),
        (lambda y: y.astype(np.float32), "density or mixed"),
        (lambda y: np.minimum(y, 3.2), "density or mixed"),
        (lambda y: np.maximum(y, 1), "mixed"),
        (lambda y: y.round(5), "probability"),
        (lambda y: (1e8 * y).round(), "probability"),
        (lambda y: np.log1p(np.abs(3 * y).round()), "probability"),
        (lambda y: y > 0, "probability"),
    ],
)
def test_simulations_show_the_measure(record, measure):
    data, *simulated = record(np.random.default_rng(0).normal(size=(201, 1, 100)))
    assert measures.of_responses(["y"], data, np.array(simulated)) == {"y": measure}


def test_responses_are_paired_by_name():
    first = {"count": "probability", "weight": "density"}
    assert not list(measures.conflicts(first, {"weight": "density", "n": "probability"}))
    assert list(measures.conflicts(first, first | {"weight": "mixed"})) == [("weight", "weight")]
