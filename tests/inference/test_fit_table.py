"""A run from a reference table, held to exact posteriors."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.abc.reference import posterior
from abcg.abc.reference.windows import WINDOWS, RowWindow

pytestmark = pytest.mark.filterwarnings("error")

DESIGN = np.array([[1.0, 1.0], [1.0, 0.4]])
NOISE = 0.4
DATA = np.array([0.8, 0.2])


def linear_table(rows, seed=1):
    """Two normal parameters, whose posterior has a correlation of −0.84."""
    rng = np.random.default_rng(seed)
    theta = rng.normal(size=(rows, 2))
    summaries = rng.normal(theta @ DESIGN.T, NOISE)
    table = pd.DataFrame(np.hstack([theta, summaries]), columns=["a", "b", "x", "y"])
    return table.sort_values("a"), dict(zip("xy", DATA, strict=True))


def draws_of(run, names="ab"):
    return np.column_stack([run["posterior"].to_dataset()[name][0] for name in names])


def joint_error(draws):
    """The largest error of a mean or a covariance, where the exact posterior is standard."""
    precision = np.eye(2) + DESIGN.T @ DESIGN / NOISE**2
    mean = np.linalg.solve(precision, DESIGN.T @ DATA / NOISE**2)
    white = (draws - mean) @ np.linalg.cholesky(precision)
    return max(np.abs(white.mean(axis=0)).max(), np.abs(np.cov(white.T) - np.eye(2)).max())


@pytest.fixture(scope="module")
def awkward():
    """The linear table with every kind of awkward column, its data, and a run."""
    table, observed = linear_table(3000)
    rng = np.random.default_rng(2)
    table["x"] = 1e150 * table["x"]
    table["y"] = np.exp(3 * table["y"])
    table["x/again"] = table["x"]
    table["constant"] = 7
    table["wild"] = rng.standard_cauchy(3000)
    table["count"] = rng.poisson(0.1, 3000)
    table["draw"] = 2.5
    table["note"] = "text"
    table["model"] = "only"
    table["of another model"] = np.nan
    table.iloc[::100, 2] = np.nan
    table.iloc[1::100, 3] = np.inf
    table = table.rename(columns={"b": "µ/site [0]"})
    x = 1e150 * observed["x"]
    observed = {"x": x, "y": np.exp(3 * observed["y"]), "x/again": x}
    observed |= {"constant": 7, "wild": 0.3, "count": 0}
    return table, observed, abcg.fit_table(table, observed, seed=1)


def test_the_joint_posterior_is_exact_whatever_the_columns(awkward):
    _, _, run = awkward
    assert list(run["posterior"].data_vars) == ["a", "µ/site [0]", "draw_"]
    assert joint_error(draws_of(run, ["a", "µ/site [0]"])) < 0.2
    assert (run["posterior"]["draw_"] == 2.5).all()
    assert run.attrs["non_finite_simulations"] == 60
    assert np.allclose(run["held_out"]["coverage"], run["held_out"]["level"], atol=0.11)


def test_draws_that_lost_their_dependence_or_their_tolerance_would_fail(awkward):
    draws = draws_of(awkward[2], ["a", "µ/site [0]"])
    assert joint_error(np.column_stack([draws[:, 0], draws[::-1, 1]])) > 1
    table, _ = linear_table(3000)
    nearest = np.argsort(np.square(table[["x", "y"]].to_numpy() - DATA).sum(axis=1))[:1500]
    assert joint_error(table[["a", "b"]].to_numpy()[nearest]) > 0.5


def test_a_run_is_stored_plotted_and_repeated(awkward, tmp_path):
    table, observed, run = awkward
    abcg.save(run, tmp_path / "run.nc")
    loaded = abcg.load(tmp_path / "run.nc")
    settings = json.loads(loaded.attrs["settings"])
    assert abcg.fit_table(table, observed, seed=loaded.attrs["seed"], **settings).identical(loaded)
    assert abcg.plot(loaded).axes


@pytest.mark.parametrize("adjust", ["none", "forest"])
def test_unadjusted_draws_are_whole_rows_and_repeats_are_not_effective(adjust):
    table, observed = linear_table(3000)
    run = abcg.fit_table(table, observed, adjust=adjust, draws=10_000, seed=1)
    rows = run["sample_stats"]["table_row"][0].to_numpy()
    assert np.allclose(draws_of(run), table[["a", "b"]].to_numpy()[rows])
    counts = np.bincount(rows)
    effective = counts.sum() ** 2 / np.square(counts).sum()
    assert abcg.summarize(run)["ess"].between(effective / 3, 2 * effective).all()
    assert joint_error(draws_of(run)) < 0.2 + 5 / np.sqrt(effective)


def test_a_posterior_against_a_bound_is_exact():
    rng = np.random.default_rng(1)
    chance = rng.uniform(size=4000)
    table = pd.DataFrame({"chance": chance, "successes": rng.binomial(20, chance)})
    draws = draws_of(abcg.fit_table(table, {"successes": 20}, seed=1), ["chance"])[:, 0]
    assert draws.max() < 1
    assert stats.kstest(draws, stats.beta(21, 1).cdf).statistic < 0.13


def test_whole_numbers_and_a_spike_keep_their_probabilities():
    rng = np.random.default_rng(1)
    size = rng.poisson(8, 4000)
    effect = np.where(rng.random(4000) < 0.5, 0, rng.normal(0, 2, 4000))
    table = pd.DataFrame({"size": size, "effect": effect, "seen": rng.binomial(size, 0.6)})
    table["x"] = rng.normal(effect)
    run = abcg.fit_table(table, {"seen": 6, "x": 1.0}, adjust="linear", seed=1)
    size, effect = draws_of(run, ["size", "effect"]).T
    assert (size == np.rint(size)).all()
    assert size.mean() == pytest.approx(6 + 3.2, abs=0.3)
    assert size.std() == pytest.approx(np.sqrt(3.2), rel=0.15)
    spike, slab = stats.norm.pdf(1, scale=[1, np.sqrt(5)])
    assert np.mean(effect == 0) == pytest.approx(spike / (spike + slab), abs=0.1)


def test_a_parameter_with_few_values_is_not_blurred():
    rng = np.random.default_rng(1)
    copies = rng.integers(1, 7, 4000)
    table = pd.DataFrame({"copies": copies, "x": rng.normal(copies, 0.45), "b": rng.random(4000)})
    table["y"] = rng.normal(table["b"], 0.2)
    run = abcg.fit_table(table, {"x": 3.0, "y": 0.5}, adjust="linear", seed=1)
    likelihood = stats.norm.pdf(3.0, np.arange(1, 7), 0.45)
    exact = likelihood[2] / likelihood.sum()
    assert (run["posterior"]["copies"] == 3).mean() == pytest.approx(exact, abs=0.1)


def test_shares_and_orders_are_kept():
    rng = np.random.default_rng(1)
    shares = rng.dirichlet(np.ones(3), 2000)
    times = np.sort(rng.integers(100, 10**6, (2000, 2)))
    table = pd.DataFrame(np.hstack([shares, times]), columns=[*"pqr", "early", "late"])
    table[["i", "j", "k"]] = rng.multinomial(30, shares)
    table["gap"] = rng.normal(times[:, 1] - times[:, 0], 1e5)
    observed = {"i": 2, "j": 8, "k": 20, "gap": 5e4}
    run = abcg.fit_table(table, observed, adjust="linear", seed=1)
    shares = draws_of(run, "pqr")
    assert shares.min() > 0 and np.allclose(shares.sum(axis=1), 1)
    assert np.allclose(shares.mean(axis=0), np.array([3, 9, 21]) / 33, atol=0.025)
    early, late = draws_of(run, ["early", "late"]).T
    assert (early <= late).all() and (early == np.rint(early)).all()


@pytest.mark.slow
def test_a_thin_curved_ridge_stays_thin():
    rng = np.random.default_rng(1)
    a, b = rng.uniform(-2, 2, (2, 10_000))
    table = pd.DataFrame({"a": a, "b": b, "x": rng.normal(b - a**2, 0.05)})
    a, b = draws_of(abcg.fit_table(table, {"x": -1.0}, seed=1)).T
    assert np.mean(b - a**2) == pytest.approx(-1, abs=0.03)
    assert 0.03 < np.std(b - a**2) < 0.11  # exactly 0.05, and 1.2 if they were independent
    assert np.mean(a > 0) == pytest.approx(0.5, abs=0.12)


@pytest.mark.slow
def test_many_modes_are_found_among_useless_summaries():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(8000, 10))).add_prefix("useless")
    observed = dict.fromkeys(table, 0.5) | {"x": 0.8}
    table["a"] = rng.uniform(0, 2 * np.pi, 8000)
    table["x"] = rng.normal(np.cos(3 * table["a"]), 0.1)
    waves = np.cos(3 * draws_of(abcg.fit_table(table, observed, seed=1), "a"))
    grid = np.cos(np.linspace(0, np.pi, 10_000))
    assert waves.mean() == pytest.approx(
        np.average(grid, weights=stats.norm.pdf(0.8, grid, 0.1)), abs=0.05
    )
    assert waves.std() < 0.15


def test_what_only_the_difference_of_two_summaries_shows_is_found():
    table, observed = linear_table(2000)
    shared = 1000 * np.random.default_rng(3).normal(size=2000)
    table = table.assign(x=table["x"] + shared, y=table["y"] + shared, shared=shared)
    run = abcg.fit_table(table, observed | {"shared": 0}, adjust="linear", seed=1)
    assert joint_error(draws_of(run)) < 0.25


def test_a_large_table_is_first_cut_down_to_the_rows_nearest_the_data(monkeypatch):
    monkeypatch.setitem(vars(WINDOWS), "most_rows", 500)
    table, _ = linear_table(20_000)
    summaries = (table[["x", "y"]].to_numpy() - DATA).astype(np.float32)
    rng = np.random.default_rng(1)
    order = rng.permutation(20_000)
    parameters = table[["a", "b"]].to_numpy()[order]
    found = posterior.best_posterior(rng, summaries[order], parameters, "linear")
    assert len(found.nearest) == 500
    assert np.abs(summaries[order][found.nearest]).max() < 0.8
    assert joint_error(found.estimator.posterior.values) < 0.35


def test_a_tolerance_that_is_too_wide_is_warned_of():
    rng = np.random.default_rng(1)
    a = rng.normal(size=1000)
    table = pd.DataFrame({"a": a, "x": rng.normal(a, 1e-4)})
    with pytest.warns(abcg.AbcgWarning, match="'a' is likely too wide"):
        abcg.fit_table(table, {"x": 0.3}, adjust="none", seed=1)
    draws = draws_of(abcg.fit_table(table, {"x": 0.3}, adjust="linear", seed=1), "a")
    assert draws.std() == pytest.approx(1e-4, rel=0.2)


def test_data_outside_the_table_are_warned_of_and_the_warning_is_stored():
    table, observed = linear_table(200)
    with pytest.warns(abcg.AbcgWarning, match="outside the simulations: 'y' is 1e\\+30"):
        run = abcg.fit_table(table, observed | {"y": 1e30}, seed=1)
    assert "outside" in run.attrs["warnings"]
    assert np.abs(draws_of(run)).max() <= np.abs(table[["a", "b"]].to_numpy()).max()


@pytest.mark.parametrize("adjust", ["linear", "forest", "none"])
def test_data_in_a_sparse_corner_of_the_prior_are_warned_of(adjust):
    rng = np.random.default_rng(1)
    times = np.sort(rng.uniform(0, 10, (2, 250)), axis=0)
    columns = np.vstack([times, rng.poisson(30 * times)]).T
    table = pd.DataFrame(columns, columns=["t1", "t2", "x", "y"])
    with pytest.warns(abcg.AbcgWarning) as caught:
        abcg.fit_table(table, {"x": 5, "y": 9}, adjust=adjust, seed=1)
    assert any("too few rows near the data" in str(each.message) for each in caught)


def test_rows_with_equal_summaries_leave_every_fold_in_a_window():
    window = RowWindow.first(np.zeros((1000, 1)), np.arange(1000))
    by_fold_alone = (window.rows % WINDOWS.folds).astype(float)
    rows = window.nearest(100, by_fold_alone, window.lessons).rows
    assert np.bincount(rows % WINDOWS.folds).tolist() == [60, 10, 10, 10, 10]


def test_summaries_that_say_nothing_give_the_prior():
    table, _ = linear_table(100)
    run = abcg.fit_table(table[["a"]].assign(x=1), {"x": 1}, seed=1)
    assert draws_of(run, "a").std() == pytest.approx(table["a"].std(), rel=0.3)


def with_a_word(table, column):
    return table.assign(**{column: table[column].astype(object).mask(table.index == 17, "oops")})


@pytest.mark.parametrize(
    ("edit", "observed", "settings", "message"),
    [
        (None, {"xx": 1}, {}, "summary 'xx', but the table has no such column; did you mean 'x'"),
        (None, {}, {"parameters": ["c"]}, "parameters= names 'c', but the table has no such"),
        (None, {}, {"parameters": ["x"]}, "'x' is in both"),
        (None, {"a": 0, "b": 0}, {}, "no parameter to infer"),
        (None, {"x": np.nan}, {}, "observed summary 'x' is nan"),
        (None, {"x": "high"}, {}, "observed summary 'x' is high"),
        (None, {}, {"adjust": "forests"}, "did you mean 'forest'"),
        (None, {}, {"draws": 0}, "draws must be"),
        (lambda table: with_a_word(table, "x"), {}, {}, "'x' has the text 'oops' in row 17"),
        (lambda table: with_a_word(table, "a"), {}, {}, "'a' has the text 'oops' in row 17"),
        (lambda table: table[:30], {}, {}, "30 usable rows, and 100 are needed. Simulate more"),
        (lambda table: table[:0], {}, {}, "0 usable rows"),
        (lambda table: table.assign(y=np.nan), {}, {}, "'y' is missing or infinite in 200 of 200"),
        (lambda table: table.assign(a=1, b=2), {}, {}, "no parameter varies"),
        (lambda table: table.assign(model=["u", "v"] * 100), {}, {}, "several models: u, v"),
        (lambda table: table.rename(columns={"b": "a"}), {}, {}, "several columns named 'a'"),
        (lambda table: "table.csv", {}, {}, "must be a pandas DataFrame"),
    ],
)
def test_bad_input_is_named(edit, observed, settings, message):
    table, sound = linear_table(200)
    with pytest.raises(abcg.AbcgError, match=message):
        abcg.fit_table(edit(table) if edit else table, sound | observed, **settings)
