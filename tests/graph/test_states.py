"""A state is simulated as it is declared, and is folded into its data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.graph.simulator import Simulator
from abcg.graph.with_data import with_data
from abcg.simulation.inspection import uses_native_code

# Shuffled, of unequal lengths, at uneven times, with a time twice and a gap.
TABLE = pd.DataFrame(
    {
        "pond": list("abababa"),
        "day": [3.0, 2.0, 1.0, 0.5, 3.0, 4.5, 7.0],
        "rain": [10.0, 20.0, 30.0, 40.0, 50.0, 60.0, 70.0],
        "y": [1.0, 2.0, 3.0, np.nan, 5.0, 6.0, 7.0],
        "z": 1.0,
    }
)


def zeros(rng, size):
    return np.zeros(size)


def ponds(step_function, table=TABLE, **options):
    """A model whose data are its state `x`, with no noise."""
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 1), name="drift")
    options = {"time": "day", "t0": 0, "initial": zeros} | options
    model.state(step_function, name="x", per="pond", **options)
    model.observed(name="y", per="pond")(lambda rng, size, x: x)
    return model


def by_row(model, draws=2, name="y", **held):
    """Simulated data (draws, rows), in the table's order."""
    simulator = Simulator(model)
    node = simulator.nodes[name]
    rng = np.random.default_rng(1)
    held = {key: np.full((1, 1), value) for key, value in held.items()}
    data = simulator.draw(node, rng, draws, simulator.prior(rng, draws, held))
    inside = node.rows >= 0
    return np.moveaxis(data, -1, 2)[:, inside][:, np.argsort(node.rows[inside])]


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("step", [None, 0.4])
def test_the_steps_add_up_to_the_time_since_the_start(step, vectorized):
    model = ponds(lambda rng, size, x, dt: x + dt, step=step, vectorized=vectorized)
    np.testing.assert_allclose(by_row(model)[0], TABLE.day)


@pytest.mark.parametrize("table", [TABLE, TABLE[:6]])
def test_each_interval_is_cut_into_equal_steps_no_longer_than_the_step(table):
    model = ponds(lambda rng, size, x: x + 1, table, step=1)
    assert by_row(model)[0].tolist() == [3, 3, 1, 1, 3, 6, 7][: len(table)]


def test_rounding_adds_no_step():
    table = pd.DataFrame({"pond": "a", "day": [0.1, 0.2, 0.1 + 0.2], "y": 0.0})
    assert by_row(ponds(lambda rng, size, x: x + 1, table, step=0.1))[0].tolist() == [1, 2, 3]


def test_rounded_months_are_one_whole_step_each():
    table = pd.DataFrame({"pond": "a", "day": np.round(np.arange(1, 7) / 12, 3), "y": 0.0})
    months = by_row(ponds(lambda rng, size, x: x + 1, table, step=1 / 12))[0]
    assert months.tolist() == [1, 2, 3, 4, 5, 6]


def test_by_default_a_state_starts_at_its_groups_first_time():
    model = ponds(lambda rng, size, x, dt: x + dt, t0=None)
    np.testing.assert_allclose(by_row(model)[0], TABLE.day - np.where(TABLE.pond == "a", 1, 0.5))


def test_the_time_is_that_of_the_steps_start_and_a_column_is_that_of_the_next_row():
    starts = ponds(lambda rng, size, day: np.broadcast_to(day, size), step=1)
    np.testing.assert_allclose(by_row(starts)[0], [2, 1.25, 0, 0, 2, 4.5 - 2.5 / 3, 6])
    rain = ponds(lambda rng, size, rain: np.broadcast_to(rain, size))
    assert by_row(rain)[0].tolist() == [10, 20, 30, 40, 10, 60, 70]


def test_a_derived_value_of_the_time_follows_the_steps():
    model = ponds(lambda rng, size, clock: np.broadcast_to(clock, size), step=1)
    model.derived(lambda day: day, name="clock")
    np.testing.assert_allclose(by_row(model)[0], [2, 1.25, 0, 0, 2, 4.5 - 2.5 / 3, 6])


def test_a_component_that_is_reset_counts_from_row_to_row_and_counts_stay_whole():
    model = abcg.Model(TABLE)
    model.parameter(stats.norm(0, 1), name="unused")

    @model.state(
        per="pond",
        time="day",
        t0=0,
        step=1,
        shape=2,
        reset=[1],
        initial=lambda rng, size: np.broadcast_to([5, 5], (*size, 2)),
    )
    def count(rng, size, count):
        assert count.dtype.kind == "i"
        return count + 1.0

    model.observed(name="both", per="pond", column=["y", "z"])(lambda rng, size, count: count)
    total, new = by_row(model, name="both")[0].T
    assert total.tolist() == [8, 8, 6, 6, 8, 11, 12]
    assert new.tolist() == [2, 2, 6, 6, 2, 3, 4]


def test_a_state_that_starts_at_a_whole_number_is_not_rounded():
    model = ponds(lambda rng, size, x, dt: x + dt, initial=lambda rng, size: np.full(size, 0))
    np.testing.assert_allclose(by_row(model)[0], TABLE.day)


def walk(rng, size, x, drift, dt):
    return rng.normal(x + drift * dt, np.sqrt(dt), size)


def test_a_random_walk_has_its_mean_and_covariance():
    data = by_row(ponds(walk, TABLE[:6], step=0.7), draws=20_000, drift=2.0)
    day, pond = TABLE.day[:6].to_numpy(), np.array(list(TABLE.pond[:6]))
    covariance = np.minimum.outer(day, day) * (pond[:, None] == pond)
    np.testing.assert_allclose(data.mean(axis=0), 2 * day, atol=0.08)
    np.testing.assert_allclose(np.cov(data.T), covariance, atol=0.2)


def two_sensors():
    model = ponds(walk)
    model.observed(name="z", per="pond")(lambda rng, size, x: -x)
    return model


def test_data_that_share_a_state_see_one_path():
    data = by_row(two_sensors(), name="y_z")
    assert data.std() > 0.5
    np.testing.assert_array_equal(data[..., 0], -data[..., 1])


def test_joined_data_can_be_replaced_by_simulated_ones():
    model = two_sensors()
    other = Simulator(model).nodes["y_z"].value * 3
    replaced = Simulator(with_data(model, {"y_z": other})).nodes["y_z"].value
    np.testing.assert_array_equal(replaced, other)


def test_states_that_name_each_other_get_their_last_values():
    model = ponds(lambda rng, size, x, other: x + other)
    start = {"time": "day", "t0": 0, "initial": lambda rng, size: np.ones(size)}
    model.state(lambda rng, size, x, other: x + other, name="other", per="pond", **start)
    assert by_row(model)[0].tolist() == [2, 2, 1, 1, 2, 4, 4]


def test_native_code_in_a_step_is_found():
    import ctypes

    model = ponds(lambda rng, size, x: x + ctypes.c_double(1).value)
    assert uses_native_code(Simulator(model).nodes["y"].function)
    assert not uses_native_code(Simulator(ponds(walk)).nodes["y"].function)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": None}, "needs time="),
        ({"time": "days"}, "names 'days', which is not a node or a column"),
        ({"time": "pond"}, "must be a column of finite numbers"),
        ({"initial": 0.0}, "needs initial="),
        ({"initial": lambda rng, size: 0.0}, r"initial= of 'x' returned shape \(\)"),
        ({"initial": lambda rng, size, x: x}, "has no value yet"),
        ({"t0": 2}, "row 3 of the table has the time 1, before the state 'x' starts"),
        ({"step": 0}, "must be a positive length"),
        ({"reset": [2]}, "components from 0 to 0"),
    ],
)
def test_a_faulty_declaration_is_named(options, message):
    with pytest.raises(abcg.AbcgError, match=message):
        ponds(walk, **options).simulate(seed=1)


def test_a_state_must_be_seen_by_data_of_its_own_groups_and_by_no_parameter():
    unseen = ponds(walk)
    unseen.state(lambda rng, size, other: other, name="other", time="day", initial=zeros)
    with pytest.raises(abcg.AbcgError, match="no data depend on the state 'other'"):
        unseen.simulate()
    unseen.observed(name="z", per="pond")(lambda rng, size, other: other)
    with pytest.raises(abcg.AbcgError, match="has per=None, but its data 'z' have per='pond'"):
        unseen.simulate()
    misused = ponds(walk)
    misused.parameter(lambda rng, size, x: x, name="copy", per="pond")
    with pytest.raises(abcg.AbcgError, match="'x', which has a value for each row"):
        misused.simulate()


def test_an_error_in_a_step_names_the_state_and_the_line():
    with pytest.raises(abcg.AbcgError, match=r"state 'x' raised ZeroDivisionError.*test_states"):
        ponds(lambda rng, size, x: 1 // 0).simulate(seed=1)


def line(vectorized=True, **options):
    x = np.linspace(0, 1, 30)
    table = pd.DataFrame({"x": x, "y": np.random.default_rng(2).normal(2 * x, 0.3)})
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 5), name="slope")
    model.derived(lambda slope, x: slope * x, name="curve")
    model.observed(name="y", vectorized=vectorized, **options)(
        lambda rng, size, curve: rng.normal(curve, 0.3, size)
    )
    return model, table


@pytest.mark.parametrize(
    "options", [{}, {"log_density": lambda y, curve: stats.norm.logpdf(y, curve, 0.3)}]
)
def test_a_derived_value_by_row_keeps_the_likelihood_exact_and_is_not_stored(options):
    model, table = line(**options)
    run = abcg.gibbs(model, seed=1, draws=300)
    precision = table.x @ table.x / 0.09 + 1 / 25
    slope = run["posterior"]["slope"]
    assert list(run["posterior"].data_vars) == ["slope"]
    assert "exact" in run.attrs["likelihood"]
    assert abs(slope.mean() - table.x @ table.y / 0.09 / precision) < 0.25 * precision**-0.5
    assert slope.std() == pytest.approx(precision**-0.5, rel=0.15)


def test_a_derived_value_by_row_reaches_a_simulator_of_one_draw_at_a_time():
    model, table = line(vectorized=False)
    np.testing.assert_allclose(by_row(model, 200, slope=3.0).mean(axis=0), 3 * table.x, atol=0.1)
