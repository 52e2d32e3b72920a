"""The Kalman filter against the dense normal density of the same simulator."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.errors import Untraceable
from abcg.graph.simulator import Simulator
from abcg.likelihood.kalman.confirmation import find_draws
from abcg.likelihood.kalman.linear import KalmanLikelihood
from abcg.tracing.noise import NormalNoise, zero_and_unit_vectors


def panel():
    """Groups of unequal length, in no order, with uneven and equal times and with gaps."""
    rng = np.random.default_rng(0)
    unit = np.repeat(["a", "b", "c", "d"], [7, 4, 7, 1])
    table = pd.DataFrame({"unit": unit, "t": rng.uniform(0, 4, len(unit)).round(1)})
    table.loc[2, "t"] = table.loc[1, "t"]
    table[["dose", "y", "z"]] = rng.normal(size=(len(unit), 3))
    table.loc[[3, 8, 12], "y"] = np.nan
    table.loc[[3, 5, 13], "z"] = np.nan
    return table.sample(frac=1, random_state=1)


def zeros(rng, size):
    return np.zeros(size)


def walk(rng, size, x, drift, dt):
    return rng.normal(x + drift * dt, np.sqrt(dt), size)


def seen(rng, size, x):
    return rng.normal(x, 0.5, size)


def model_of(step=walk, measure=seen, table=None, per="unit", initial=zeros, t0=-1, **clock):
    model = abcg.Model(panel() if table is None else table)
    model.parameter(stats.norm(), name="drift", per=per)
    model.state(step, name="x", per=per, time="t", t0=t0, initial=initial, **clock)
    model.observed(name="y", per=per)(measure)
    return model


def compartments():
    """Two states in small steps, with a count that is reset and with correlated responses."""
    model = abcg.Model(panel())
    model.parameter(stats.lognorm(0.3), name="rate")
    model.derived(lambda dose: dose**2, name="inflow")
    clock = {"per": "unit", "time": "t", "step": 0.7}

    def stocked(rng, size):
        return rng.multivariate_normal([1, 0], [[2, 0.5], [0.5, 1]], size)

    @model.state(shape=2, reset=1, initial=stocked, **clock)
    def stock(rng, size, stock, season, rate, inflow, dt):
        flow = rng.normal(rate * stock[..., 0] * dt, np.sqrt(dt), size)
        return np.stack([stock[..., 0] - flow + (inflow + season) * dt, stock[..., 1] + flow], -1)

    @model.state(initial=zeros, **clock)
    def season(rng, size, season, t, dt):
        return season * np.exp(-dt) + np.sin(t) + 0.3 * rng.standard_normal(size)

    @model.observed(per="unit", column=["y", "z"])
    def both(rng, size, stock, season, dose):
        shared = rng.normal(0, 0.4, size)
        return np.stack([stock[..., 1] + shared, rng.normal(season * dose - shared, 0.2, size)], -1)

    return model


def one_series(**keywords):
    return model_of(table=panel().drop_duplicates("t"), per=None, **keywords)


MODELS = {
    "walk": model_of,
    "compartments": compartments,
    "no noise": lambda: one_series(measure=lambda rng, size, x: x),
    "no draw in a step": lambda: one_series(step=lambda rng, size, x, drift, dt: x + drift * dt),
}


def read(model, groups=1000):
    """The simulator, its node, its confirmed likelihood and some draws of the prior."""
    rng = np.random.default_rng(0)
    simulator = Simulator(model)
    (node,) = simulator.of_kind("observed")
    values = simulator.prior(rng, 30)
    likelihood = KalmanLikelihood(node.name, find_draws(rng, simulator, node, values))
    likelihood.confirmed(rng, simulator, values, groups)
    return simulator, node, likelihood, values


def first_draw(simulator, values, copies):
    return {name: value[[0] * copies] for name, value in values.items()} | simulator.known


def dense(simulator, node, values, group):
    """One group's data, and the mean and the factor of those and its states, by whole paths."""
    batch = simulator.batch_of(node, np.array([group]))

    def simulate(rng, count):
        inputs = simulator.arguments(node, node.inputs, first_draw(simulator, values, count), batch)
        size = (count, *batch.size)
        paths = node.process.paths(rng, size, inputs)
        parts = [node.process.measure(rng, size, inputs | paths), *paths.values()]
        return np.hstack([part.reshape(count, -1) for part in parts])

    first = NormalNoise((101,))
    first.run(lambda rng: simulate(rng, 101))
    noise = zero_and_unit_vectors(first.width)
    given = NormalNoise((len(noise),), noise, first.draw_shapes)
    results = given.run(lambda rng: simulate(rng, len(noise)))
    data = node.value[group, ..., : batch.size[-1]].T.ravel()
    return data, results[0], results[1:] - results[0]


def log_density(data, mean, factor, kept):
    kept = np.flatnonzero(kept & np.isfinite(data))
    if not len(kept):
        return 0.0
    covariance = factor[:, kept].T @ factor[:, kept]
    return stats.multivariate_normal.logpdf(data[kept], mean[kept], covariance)


@pytest.mark.parametrize("name", MODELS)
def test_each_group_and_each_row_left_out_has_its_normal_density(name):
    simulator, node, likelihood, values = read(MODELS[name]())
    bound = likelihood.bind(simulator)
    found, left_out = bound(values)[0], bound.left_out(values)[0]
    np.testing.assert_allclose(bound.by_row(values)[0].sum(axis=-1), found)
    for group in range(simulator.count(node.plate)):
        data, mean, factor = dense(simulator, node, values, group)
        whole = log_density(data, mean, factor, True)
        assert found[group] == pytest.approx(whole, abs=1e-8)
        row_of = np.arange(len(data)) // len(node.responses)
        for row in np.unique(row_of):
            others = log_density(data, mean, factor, row_of != row)
            assert left_out[group, row] == pytest.approx(whole - others, abs=1e-7)


@pytest.mark.parametrize("name", ["compartments", "no noise"])
def test_paths_and_gaps_are_drawn_given_all_the_data(name):
    simulator, node, likelihood, values = read(MODELS[name]())
    count = 3000
    rng = np.random.default_rng(1)
    drawn = likelihood.complete(rng, simulator, first_draw(simulator, values, count))
    for group in range(simulator.count(node.plate)):
        data, mean, factor = dense(simulator, node, values, group)
        rows = len(data) // len(node.responses)
        parts = [np.moveaxis(drawn.data[:, group, ..., :rows], -1, 1)]
        parts += [path[:, group, :rows] for path in drawn.paths.values()]
        found = np.hstack([part.reshape(count, -1) for part in parts])
        present = np.flatnonzero(np.isfinite(data))
        weights = np.linalg.lstsq(factor[:, present], factor)[0]
        right_mean = mean + (data - mean[: len(data)])[present] @ weights
        right_sd = np.linalg.norm(factor - factor[:, present] @ weights, axis=0)
        assert (abs(found.mean(axis=0) - right_mean) <= 5 * right_sd / count**0.5 + 1e-9).all()
        np.testing.assert_allclose(found.std(axis=0), right_sd, rtol=0.07, atol=1e-9)


def test_a_vague_start_beside_precise_data_keeps_its_digits():
    """Two values at one time differ by their noise alone, whatever the state is."""
    table = pd.DataFrame({"t": [1.0, 1.0], "y": [5.0, 5.001]})
    simulator, _, likelihood, values = read(
        model_of(
            measure=lambda rng, size, x: rng.normal(x, 1e-3, size),
            initial=lambda rng, size: rng.normal(0, 1e6, size),
            table=table,
            per=None,
        )
    )
    second = likelihood.bind(simulator).by_row(values)[:, 0, 1]
    np.testing.assert_allclose(second, stats.norm.logpdf(0.001, 0, 2**0.5 * 1e-3), atol=1e-5)


def test_a_known_first_value_with_no_noise_adds_nothing():
    table = pd.DataFrame({"t": [0.0, 1.0, 3.0], "y": [0.0, 1.0, -1.0]})
    model = model_of(measure=lambda rng, size, x: x, table=table, per=None, t0=None)
    simulator, _, likelihood, values = read(model)
    right = stats.norm.logpdf([1, -2], values["drift"] * [1, 2], np.sqrt([1, 2])).sum(axis=1)
    np.testing.assert_allclose(likelihood.bind(simulator)(values)[:, 0], right)


def far_data():
    return panel().assign(y=lambda table: table.y + 1e5)


def fails_below_a_floor(rng, size, x):
    if (x < -50).any():
        raise ValueError("too low")
    return rng.normal(x, 1, size)


NOT_LINEAR = {
    "a distant floor": {"step": lambda rng, size, x: np.maximum(rng.normal(x, 1, size), -60)},
    "a distant cap": {"measure": lambda rng, size, x: np.minimum(rng.normal(x, 1, size), 60)},
    "a product": {"step": lambda rng, size, x: x + rng.normal(1, 1, size) * rng.normal(1, 1, size)},
    "noise that grows": {"step": lambda rng, size, x: rng.normal(x, 1 + 1e-3 * abs(x), size)},
    "a slight curve": {"step": lambda rng, size, x: rng.normal(x + 0.01 * np.sin(x), 1, size)},
    "a root": {"step": lambda rng, size, x: rng.normal(np.sqrt(99 - x), 1, size)},
    "heavy tails": {"measure": lambda rng, size, x: x + rng.standard_t(5, size)},
    "rounded data": {"measure": lambda rng, size, x: rng.normal(x, 1, size).round(2)},
    "a lognormal start": {"initial": lambda rng, size: rng.lognormal(0, 0.1, size)},
    "a sum over rows": {"measure": lambda rng, size, x: rng.normal(x, 1, size).cumsum(axis=-1)},
    "an error for all rows": {
        "measure": lambda rng, size, x: rng.normal(x, 1, size) + rng.normal(0, 1, (*size[:-1], 1))
    },
    "a bump at the data": {
        "measure": lambda rng, size, x: rng.normal(x + (abs(x - 1e5) < 3), 0.1, size),
        "table": far_data(),
    },
    "an exception": {"measure": fails_below_a_floor},
    "no noise at all": {
        "step": lambda rng, size, x, drift: x + drift,
        "measure": lambda rng, size, x: x,
    },
}


@pytest.mark.parametrize("name", NOT_LINEAR)
def test_nothing_else_is_called_exact(name):
    with pytest.raises(Untraceable):
        read(model_of(**NOT_LINEAR[name]))


@pytest.mark.filterwarnings("error::abcg.AbcgWarning")
def test_a_long_series_is_fitted_exactly():
    rng = np.random.default_rng(2)
    times = np.arange(1.0, 301)
    y = rng.normal(0.3, 1, len(times)).cumsum() + rng.normal(0, 0.5, len(times))
    model = model_of(table=pd.DataFrame({"t": times, "y": y}), per=None, t0=0)
    run = abcg.gibbs(model, draws=300, seed=1)
    weights = np.linalg.solve(np.minimum.outer(times, times) + 0.25 * np.eye(len(times)), times)
    precision = 1 + weights @ times
    drift = run["posterior/drift"].values
    assert "Kalman" in run.attrs["plan"] and "exact" in run.attrs["likelihood"]
    assert drift.mean() == pytest.approx(weights @ y / precision, abs=0.15 * precision**-0.5)
    assert drift.std() == pytest.approx(precision**-0.5, rel=0.12)


@pytest.mark.parametrize("seed", range(4))
def test_many_series_do_not_use_up_the_confirmation_at_one_draw(seed):
    def crowding(rng, size, x, drift, dt):
        return rng.normal(x - (drift > 0) * 0.01 * x**2 * dt, 1, size)

    table = pd.DataFrame({"unit": np.arange(100).repeat(2), "t": [1, 2] * 100, "y": 0.0})
    simulator = Simulator(model_of(crowding, table=table))
    rng = np.random.default_rng(seed)
    values = {"drift": np.resize([-1.0, 1.0], (40, 1)).repeat(100, axis=1)} | simulator.known
    likelihood = KalmanLikelihood("y", find_draws(rng, simulator, simulator.nodes["y"], values))
    with pytest.raises(Untraceable, match="not linear"):
        likelihood.confirmed(rng, simulator, values, 1000)


def test_dozens_of_draws_are_tried_however_many_the_series():
    tried = set()

    def noting(rng, size, x, drift):
        tried.update(np.unique(drift))
        return rng.normal(x + drift, 1, size)

    table = pd.DataFrame({"unit": np.arange(200).repeat(2), "t": [1, 2] * 200, "y": 0.0})
    simulator, rng = Simulator(model_of(noting, table=table)), np.random.default_rng(0)
    values = {"drift": np.linspace(-1, 1, 1000)[:, None].repeat(200, axis=1)} | simulator.known
    likelihood = KalmanLikelihood("y", find_draws(rng, simulator, simulator.nodes["y"], values))
    tried.clear()
    assert likelihood.confirmed(rng, simulator, values, 1000)
    assert len(tried) >= 25
