"""Several columns as one covariate must serve wherever those columns do one by one."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.analysis.rows import as_rows
from abcg.errors import AbcgError
from abcg.graph import simulator as simulating
from abcg.graph.simulator import Simulator
from abcg.likelihood.exact import find_exact
from abcg.likelihood.features import RowFeatures
from abcg.likelihood.table import RowTable

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")


def table():
    """Ragged, interleaved subjects who cross some items. One response is missing."""
    rng = np.random.default_rng(0)
    subject = np.array([3, 1, 3, 2, 1, 3, 2, 3, 4, 1, 4, 4])
    rows = pd.DataFrame({"subject": subject, "item": np.arange(12) % 3, "one": 1})
    rows["dose"] = rng.uniform(0, 2, 12)
    rows["hour"] = rng.normal(size=12)
    rows["age"] = subject / 4
    rows["male"] = subject % 2 == 0
    rows["y"] = rng.normal(rows["dose"])
    rows["z"] = rng.normal(rows["hour"])
    rows.loc[2, "y"] = np.nan
    return rows


def regression(stacked, rows=None, crossed=False, summary=False, **options):
    """One model, with vector covariates if ``stacked``, and otherwise column by column."""
    model = abcg.Model(table() if rows is None else rows)
    model.parameter(stats.norm(0, 1), name="beta", shape=2)

    def mean(beta, level, first, second):
        return level + beta[..., 0] * first + beta[..., 1] * second

    def respond(rng, size, curve):
        if "column" in options:
            return rng.normal(np.stack([curve, -curve], -1), 1, (*size, 2))
        return rng.normal(curve, 1, size)

    if stacked:
        model.covariate("design", column=["dose", "hour"])
        model.covariate("traits", column=table().columns[5:7])

        def level(rng, size, traits):
            return rng.normal(traits[..., 0] - traits[..., 1], 1, size)

        def y(rng, size, beta, level, design):
            return respond(rng, size, mean(beta, level, design[..., 0], design[..., 1]))

        def products(y, design):
            return (y * design[..., 0]).sum(-1), (y * design[..., 1]).sum(-1)

    else:

        def level(rng, size, age, male):
            return rng.normal(age - male, 1, size)

        def y(rng, size, beta, level, dose, hour):
            return respond(rng, size, mean(beta, level, dose, hour))

        def products(y, dose, hour):
            return (y * dose).sum(-1), (y * hour).sum(-1)

    model.parameter(level, per="subject", vectorized=options.get("vectorized", True))
    per = "item" if crossed else "subject"
    model.observed(per=per, summary=products if summary else None, **options)(y)
    return model


LAYOUTS = [{}, {"crossed": True}, {"vectorized": False}, {"column": ["y", "z"]}]


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_likelihoods_see_the_same_as_of_single_columns(layout):
    found = []
    for stacked in (True, False):
        simulator = Simulator(regression(stacked, **layout))
        node = simulator.nodes["y"]
        rng = np.random.default_rng(1)
        values = simulator.prior(rng, 30)
        exact = find_exact(rng, simulator, node, values).bind(simulator)
        rows = RowTable(simulator, node)
        found.append((values["level"], exact.by_row(values), RowFeatures(rows)(rows).features))
    for of_stacked, of_single in zip(*found, strict=True):
        np.testing.assert_allclose(of_stacked, of_single)


@pytest.mark.parametrize("summary", [False, True])
@pytest.mark.parametrize("layout", [{}, {"column": ["y", "z"]}], ids=str)
def test_summaries_see_the_same_as_of_single_columns(layout, summary):
    settings = {"draws": 20, "table_size": 300, "seed": 1, "check": False}
    stacked, single = (
        abcg.rejection(regression(stacked, summary=summary, **layout), **settings)
        for stacked in (True, False)
    )
    np.testing.assert_allclose(stacked["posterior"]["beta"], single["posterior"]["beta"])


def test_a_run_stores_the_columns_by_name_and_predicts_new_rows(tmp_path):
    model = regression(stacked=True)
    abcg.save(abcg.gibbs(model, draws=50, chains=2, seed=1), tmp_path / "run.nc")
    run = abcg.load(tmp_path / "run.nc")
    constants = run["constant_data"].to_dataset()
    assert constants["design"].dims == ("subject", "y_dim_0", "design_dim_0")
    rows = as_rows(run["observed_data"]["y"], constants).dropna().sort_values("dose")
    columns = ["subject", "dose", "hour", "age"]
    np.testing.assert_allclose(rows[columns], table().sort_values("dose")[columns])

    new = table()[:2].assign(dose=[0, 1e4], hour=0)
    predicted = abcg.predict(run, model, new, seed=1)
    assert predicted["dose"].values.tolist() == [0, 1e4]
    slope = float(predicted["y"].isel(row=1).mean()) / 1e4
    assert slope == pytest.approx(float(run["posterior"]["beta"][..., 0].mean()), abs=0.1)
    with pytest.raises(AbcgError, match="'hour', which is not a column"):
        abcg.predict(run, model, new.drop(columns="hour"))
    with pytest.raises(AbcgError, match="design"):
        abcg.log_likelihood(run, regression(True, table().assign(hour=0.0)))


def test_a_wide_design_is_multiplied_a_few_draws_at_a_time(monkeypatch):
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 10))).assign(y=0.0)
    model = abcg.Model(rows)
    model.covariate("design", column=range(10))
    model.parameter(stats.norm(0, 1), name="beta", shape=10)
    draws_in_a_call = []

    @model.observed
    def y(rng, size, beta, design):
        draws_in_a_call.append(size[0])
        return rng.normal((beta * design).sum(-1), 1e-9, size)

    monkeypatch.setattr(simulating, "PRODUCTS_AT_ONCE", 3 * 20 * 10)
    simulator = Simulator(model)
    rng = np.random.default_rng(1)
    values = simulator.prior(rng, 7)
    drawn = simulator.draw(simulator.nodes["y"], rng, 7, values)
    assert draws_in_a_call == [3, 3, 1]
    np.testing.assert_allclose(drawn, values["beta"] @ rows.to_numpy()[:, :10].T, atol=1e-6)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ([], "is empty"),
        (3, "a name or a list of names"),
        (["dose", "dose"], "'dose' twice"),
        (["dose", "huor"], "'huor', which is not a column"),
        (["age", "y"], "'y' is missing in row 3"),
        (["age", "clinic"], "'clinic' of the covariate 'design' holds text"),
        (["age", "dose"], "'dose', which varies within subject 3"),
    ],
)
def test_a_fault_names_its_column(columns, message):
    model = abcg.Model(table().assign(clinic="Ayr"))
    with pytest.raises(AbcgError, match=message):
        model.covariate("design", column=columns, per="subject")


def test_several_columns_are_no_response():
    model = regression(stacked=True)
    with pytest.raises(AbcgError, match="'design', which is several columns"):
        model.observed(name="w", column="design")(lambda rng, size: rng.normal(size=size))
