"""Paths and forecasts of hidden states, and derived values by row, against exact answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import abcg
from abcg.likelihood.filtered import bound
from tests.analysis.states import (
    NOISE,
    SEEN,
    assert_near,
    drifting,
    measured,
    run_at,
    walk,
    walk_given,
    zeros,
)

pytestmark = pytest.mark.filterwarnings("error::abcg.AbcgWarning")
DRIFT = 0.4


def predicted(model, table=None, drift=DRIFT, given_data=True, **options):
    run = run_at(model, drift=[drift])
    table = pd.DataFrame(table) if table is not None else None
    return abcg.predict(run, model, table, given_data=given_data, seed=1, **options)


@pytest.mark.slow
def test_a_fitted_walk_has_its_path_and_its_forecast():
    model = walk()
    run = abcg.gibbs(model, seed=1, check=False)
    path = abcg.predict(run, model, given_data=True, seed=1)
    assert path["level"].dims == ("draw", "row")
    assert_near(path["level"], *walk_given(SEEN, SEEN.day), errors=5.5)
    later = abcg.predict(run, model, pd.DataFrame({"day": [15.0]}), given_data=True, seed=1)
    mean, sd = walk_given(SEEN, [15])
    assert_near(later["y"], mean, np.hypot(sd, NOISE), errors=5.5)


def test_new_rows_lie_before_between_and_after_the_fitted_ones_in_any_order():
    days = [15, 0.5, 6.5, 2, 2, 13]
    found = predicted(walk(), {"day": days})
    assert found["day"].values.tolist() == days
    assert found["row"].values.tolist() == list(range(6))
    mean, sd = walk_given(SEEN, days, DRIFT)
    assert_near(found["level"], mean, sd)
    # At a fitted time, an empty response is a new measurement.
    assert_near(found["y"], mean, np.hypot(sd, NOISE))


@pytest.mark.parametrize("rows", [slice(None), slice(8, None), slice(None, None, -1)], ids=str)
def test_repeated_rows_count_once_even_if_a_file_has_rounded_them(rows):
    again = SEEN[rows].assign(y=SEEN.y.round(7), day=SEEN.day * 0.1 * 10)
    found = predicted(walk(), again)
    assert_near(found["level"], *walk_given(SEEN, again.day, DRIFT))
    has_data = again.y.notna().to_numpy()
    assert (found["y"].values[:, has_data] == SEEN.y[rows].dropna().to_numpy()).all()


def test_new_responses_count_beside_the_fitted_ones():
    more = pd.DataFrame({"day": [6, 14, 16], "y": [9, 1, np.nan]})
    found = predicted(walk(), more)
    assert_near(found["level"], *walk_given(pd.concat([SEEN, more]), more.day, DRIFT))


def test_another_response_at_a_fitted_time_is_a_further_measurement_and_is_named():
    other = pd.DataFrame({"day": [2.0], "y": [3.0]})
    with pytest.warns(abcg.AbcgWarning, match="Both count, as separate measurements"):
        found = predicted(walk(), other)
    assert_near(found["level"], *walk_given(pd.concat([SEEN, other]), [2], DRIFT))


def test_by_default_a_state_starts_at_the_first_fitted_time():
    model = walk(t0=None)
    assert_near(predicted(model, {"day": [17]}, given_data=False)["level"], 16 * DRIFT, 4)
    with pytest.raises(abcg.AbcgError, match=r"day 0\.5 is before the state 'level' starts"):
        predicted(model, {"day": [0.5]})


def test_a_model_on_other_rows_than_the_fitted_ones_is_named():
    run = run_at(walk(t0=None), drift=[DRIFT])
    later = walk(SEEN[8:], t0=None)
    with pytest.warns(abcg.AbcgWarning, match="lacks some fitted responses"):
        abcg.predict(run, later, given_data=True, draws=5)
    with pytest.warns(abcg.AbcgWarning, match="starts at another time"):
        abcg.predict(run, later, draws=5)


def test_groups_are_known_or_new_and_have_new_responses_or_none():
    ponds = pd.concat([SEEN.assign(pond=1), SEEN[:3].assign(pond=2), SEEN[:2].assign(pond=3)])
    model = walk(ponds, per="pond")
    rng = np.random.default_rng(2)
    drifts = []
    for _, seen in ponds.groupby("pond"):  # the drift is the far future's slope
        mean, sd = walk_given(seen, [1e7])
        drifts.append(rng.normal(mean / 1e7, sd / 1e7, 1000))
    rows = {
        "pond": ["1", "2", "2", "new", "new", "new", "empty"],
        "day": [14, 9, 12, 5, 2, 8, 3],
        "y": [None, -9, None, 10, None, None, None],
    }
    table = pd.DataFrame(rows).astype({"y": float})
    run = run_at(model, drift=np.transpose(drifts))
    found = abcg.predict(run, model, table, given_data=True, seed=1)
    assert found["new_group"].values.tolist() == [False] * 3 + [True] * 4
    every_row = pd.concat([ponds.astype({"pond": str}), table])
    for pond, asked in table.groupby("pond"):
        right = walk_given(every_row[every_row.pond == pond], asked.day)
        assert_near(found["level"].values[:, asked.index], *right, errors=5.5)


# Steps


def test_a_row_between_steps_needs_a_function_of_dt():
    def daily(rng, size, level, drift):
        return rng.normal(level + drift, 1, size)

    with pytest.raises(abcg.AbcgError, match=r"day 2\.5 lies within a step"):
        predicted(walk(move=daily), {"day": [2.5]})
    with pytest.warns(abcg.AbcgWarning, match="reaches day 15 in one step of 3"):
        predicted(walk(move=daily), {"day": [15]}, draws=5)
    seen = SEEN.dropna()
    found = predicted(walk(seen, move=daily, step=1), {"day": [6, 15]})
    assert_near(found["level"], *walk_given(seen, [6, 15], DRIFT))


def test_a_fine_grid_does_not_hurry_a_state_that_takes_whole_steps():
    model = walk(move=lambda rng, size, level, drift: rng.normal(level + drift, 1, size), step=1)
    with pytest.raises(abcg.AbcgError, match=r"day 12\.1 lies within a step"):
        predicted(model, {"day": np.linspace(12, 17, 51)})


def test_steps_that_change_an_approximation_are_named():
    def euler(rng, size, level, drift, dt):
        return rng.normal(level + 0.8 * (drift - level) * dt, np.sqrt(dt), size)

    halves = {"day": np.arange(1.5, 12)}
    with pytest.warns(abcg.AbcgWarning, match="change how the state 'level' moves"):
        predicted(walk(move=euler), halves, draws=5)
    with pytest.warns(abcg.AbcgWarning, match="reaches day 17 in one step of 5"):
        predicted(walk(move=euler), {"day": [17]}, draws=5, given_data=False)
    predicted(walk(move=euler, step=0.25), halves, draws=5)


def test_a_count_that_is_reset_runs_from_the_last_fitted_row_and_is_never_cut_short():
    model = walk(reset=True)
    assert_near(predicted(model, {"day": [16]})["level"], 4 * DRIFT, 2)
    with pytest.raises(abcg.AbcgError, match="cut short the count"):
        predicted(model, {"day": [2.5]})


def test_a_scenario_changes_a_covariate_only_where_no_given_data_depend_on_it():
    def dosed(rng, size, level, drift, dose, dt):
        return rng.normal(level + (drift + dose) * dt, np.sqrt(dt), size)

    planned = pd.concat([SEEN, pd.DataFrame({"day": [13.0]})]).assign(dose=0)
    model = walk(planned, move=dosed)
    mean, sd = walk_given(SEEN, [13], DRIFT)
    assert_near(predicted(model, {"day": [13], "dose": [5]})["level"], mean + 5, sd)
    past = {"day": [4], "dose": [5]}
    assert_near(predicted(model, past, given_data=False)["level"], 4 * DRIFT + 5, 2)
    with pytest.raises(abcg.AbcgError, match="another value of 'dose'"):
        predicted(model, past)


# Other kinds of state


def chain_given(counts, stay, rates):
    """The chance that a symmetric chain is on at each row, by the forward and backward passes."""
    moves = np.array([[stay, 1 - stay], [1 - stay, stay]])
    emissions = np.nan_to_num(stats.poisson.pmf(counts[:, None], rates), nan=1)
    forward = [emissions[0]]
    backward = [np.ones(2)]
    for earlier, later in zip(emissions[1:], emissions[:0:-1], strict=True):
        forward.append(forward[-1] @ moves * earlier)
        backward.append(moves @ (later * backward[-1]))
    return special.softmax(np.log(forward) + np.log(backward[::-1]), axis=1)[:, 1]


def spells(table):
    model = abcg.Model(table)
    model.parameter(stats.beta(5, 1.5), name="stay")

    @model.state(time="week", initial=lambda rng, size: rng.integers(0, 2, size))
    def spell(rng, size, spell, stay):
        return np.where(rng.random(size) < stay, spell, 1 - spell)

    model.derived(lambda spell: np.array([1.0, 4.0])[spell], name="rate")
    model.observed(name="cases")(lambda rng, size, rate: rng.poisson(rate, size))
    return model


def test_a_filtered_chain_has_the_exact_smoothed_and_forecast_probabilities():
    counts = np.array([0, 2, 1, 5, np.nan, np.nan, 6, 3, 2, 0, 3, 7, np.nan, np.nan])
    model = spells(pd.DataFrame({"week": np.arange(12), "cases": counts[:12]}))
    weeks = pd.DataFrame({"week": np.arange(14)})
    found = abcg.predict(run_at(model, stay=[0.85]), model, weeks, given_data=True, seed=1)
    assert found["spell"].dtype.kind == "i"
    assert (found["rate"] == 1 + 3 * found["spell"]).all()
    right = chain_given(counts, 0.85, [1, 4])
    error = np.sqrt(right * (1 - right) / 1000) + 0.001
    assert (np.abs(found["spell"].mean("draw") - right) < 4.5 * error).all()
    assert found["cases"][:, -1].mean() == pytest.approx(1 + 3 * right[-1], abs=0.35)


def test_data_with_no_density_give_no_path_but_can_still_be_simulated():
    def scrambled(rng, size, level):
        return level + rng.normal(0, 1, size) * rng.gamma(2, 1, size) + rng.standard_t(3, size)

    model = walk(measure=scrambled)
    with pytest.raises(abcg.AbcgError, match="path of 'level' cannot be drawn given the data"):
        predicted(model)
    assert_near(
        predicted(model, given_data=False)["level"], DRIFT * SEEN.day.values, SEEN.day.values**0.5
    )


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_state_with_no_noise_of_its_own_is_its_solution(vectorized):
    model = walk(move=lambda rng, size, level, drift, dt: level + drift * dt, vectorized=vectorized)
    found = predicted(model, {"day": [2.5, 20]}, draws=20)
    np.testing.assert_allclose(found["level"], [[2.5 * DRIFT, 20 * DRIFT]] * 20)


def test_a_state_that_is_seen_with_no_noise_is_its_data():
    seen = SEEN.dropna()
    model = walk(seen, measure=lambda rng, size, level: level)
    found = predicted(model, {"day": [3, 16]})
    np.testing.assert_allclose(found["level"][:, 0], seen.y[2])
    assert_near(found["level"][:, 1], seen.y.iloc[-1] + 4 * DRIFT, 2)
    np.testing.assert_allclose(found["y"], found["level"])


def test_a_vector_has_its_components_last_and_is_drawn_together_with_all_its_data():
    table = pd.DataFrame({"pond": list("ababa"), "day": [3, 2, 1, 4, 2], "y": 0, "z": 0})
    model = abcg.Model(table)
    model.parameter(stats.expon(), name="rate")

    def nothing(rng, size):
        return np.zeros((*size, 2), int)

    @model.state(per="pond", time="day", t0=0, shape=2, initial=nothing)
    def counts(rng, size, counts, rate, dt):
        return counts + np.stack([rng.poisson(rate * dt, size), np.ones(size, int)], axis=-1)

    model.observed(name="y", per="pond")(lambda rng, size, counts: counts[..., 0])
    model.observed(name="z", per="pond")(lambda rng, size, counts: counts[..., 1])
    model.derived(lambda counts: counts.sum(axis=-1), name="total")
    found = abcg.predict(run_at(model, rate=[2.0]), model, seed=1)
    assert found["counts"].dims == ("draw", "row", "counts_dim_0")
    assert found["counts"].dtype.kind == "i"
    assert (found["counts"][..., 0] == found["y"]).all()
    assert (found["z"] == [3, 1, 1, 2, 2]).all()
    assert (found["total"] == found["y"] + found["z"]).all()


def test_a_failed_path_costs_only_its_own_draw():
    def fragile(rng, size, level, drift, dt):
        return rng.normal(level, drift * dt, size)

    model = walk(move=fragile, initial=zeros)
    run = run_at(model, drift=[-1.0] + [1.0] * 9)
    with pytest.warns(abcg.AbcgWarning, match="Their predictions are NaN"):
        found = abcg.predict(run, model, draws=10, seed=1)
    assert found["level"].isnull().all("row").sum() == 1
    assert (found["y"].isnull() == found["level"].isnull()).all()


@pytest.mark.parametrize("given_data", [False, True])
def test_a_derived_node_by_row_is_returned_whether_or_not_the_data_need_it(given_data):
    table = pd.DataFrame({"x": [0.0, 1, 2], "w": [1.0, 2, 3], "y": [0.1, 2.2, 3.9]})
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 5), name="slope")
    model.parameter(stats.norm(0, 5), name="unused")
    model.derived(lambda slope, x: slope * x, name="curve")
    model.derived(lambda curve, unused, w: curve * w + unused, name="report")
    model.observed(name="y")(lambda rng, size, curve: rng.normal(curve, 0.3, size))
    run = run_at(model, slope=[2.0], unused=[1.0])
    new = pd.DataFrame({"x": [5.0, 5], "w": [3, 3], "y": [9, None]})
    found = abcg.predict(run, model, new, given_data=given_data, seed=1)
    assert (found["curve"] == 10).all()
    assert (found["report"] == 31).all()
    assert_near(found["y"][:, 1], 10, 0.3)


def test_a_path_that_falls_short_of_an_outlier_is_named(monkeypatch):
    def logistic(rng, size, level):
        return rng.logistic(level, 0.1, size)

    monkeypatch.setattr(bound, "PARTICLE_CHOICE", bound.ParticleChoice(most=2048))
    seen = pd.DataFrame({"day": [1.0, 2, 3], "y": [0.5, 1, 1.2]})
    predicted(walk(seen, measure=logistic), draws=50)
    with pytest.warns(abcg.AbcgWarning, match="few simulated paths come near 1 of .* at day 3,"):
        predicted(walk(seen.assign(y=[0.5, 1, 9]), measure=logistic), draws=50)


def test_a_series_with_no_parameter_of_its_own_is_known_to_be_new():
    model = abcg.Model(SEEN.assign(pond="North"))
    model.parameter(stats.norm(0, 1), name="drift")
    model.state(drifting, name="level", per="pond", time="day", t0=0, initial=zeros)
    model.observed(name="y", per="pond")(measured)
    rows = {"pond": ["South", "North", "north"], "day": 20}
    with pytest.warns(abcg.AbcgWarning, match="'north' for 'North'"):
        found = predicted(model, rows, given_data=False, draws=5)
    assert found["new_group"].values.tolist() == [True, False, True]
