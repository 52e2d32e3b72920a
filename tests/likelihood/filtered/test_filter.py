import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.errors import Unsuitable, Untraceable
from abcg.likelihood.filtered import bootstrap, running
from tests.states import (
    at,
    chain,
    chain_table,
    filter_of,
    forward,
    is_unbiased,
    kalman,
    walk,
    walk_table,
)


def estimates(model, draws, particles, **parameters):
    likelihood, simulator = filter_of(model)
    values = at(simulator, draws, **parameters)
    return likelihood.bind(simulator).estimate(np.random.default_rng(1), values, particles)


def by_kalman(table, drift=0.3, **options):
    return np.array([kalman(rows, drift, **options).sum() for _, rows in table.groupby("g")])


def ragged_with_gaps():
    table = walk_table([12, 5, 12, 1])
    table.iloc[[2, 7, 13], 2] = np.nan
    return table


@pytest.mark.parametrize("step", [None, 0.8])
def test_it_is_unbiased_for_the_kalman_filters_likelihood(step):
    table = ragged_with_gaps()
    found = estimates(walk(table, step=step), 600, np.array([64, 32, 128, 32]), drift=0.3)
    assert is_unbiased(found, by_kalman(table))


def test_it_is_unbiased_for_a_hidden_markov_chain():
    table = chain_table(3, 25)
    table.loc[[3, 30], "y"] = np.nan
    found = estimates(chain(table), 1000, 32, switch=0.2, rise=4.0)
    assert is_unbiased(found, forward(table, 0.2, 4.0))


def ignoring_the_weights(rng, weights, count):
    return rng.integers(weights.shape[1], size=(len(weights), count))


def keeping_the_best(rng, weights, count):
    return weights.argmax(axis=1)[:, None].repeat(count, axis=1)


@pytest.mark.parametrize("broken", [ignoring_the_weights, keeping_the_best])
def test_a_filter_with_a_broken_resampling_fails(monkeypatch, broken):
    monkeypatch.setattr(bootstrap, "systematic", broken)
    table = ragged_with_gaps()
    assert not is_unbiased(estimates(walk(table), 600, 128, drift=0.3), by_kalman(table))


def test_systematic_resampling_rounds_each_expected_count():
    rng = np.random.default_rng(0)
    weights = np.tile([0, 0.33, 0, 0.05, 0.62, 0], (4000, 1))
    counts = (bootstrap.systematic(rng, weights, 6)[..., None] == np.arange(6)).sum(axis=1)
    assert (np.abs(counts - 6 * weights) < 1).all()
    assert counts.mean(axis=0) == pytest.approx(6 * weights[0], abs=0.04)


@pytest.mark.parametrize("per", [None, "g"])
@pytest.mark.parametrize("vectorized", [True, False])
def test_one_series_and_functions_of_one_case(per, vectorized):
    table = walk_table([3] if per is None else [3, 1])
    found = estimates(walk(table, per=per, vectorized=vectorized), 100, 32, drift=0.3)
    assert is_unbiased(found, by_kalman(table))


def test_each_row_gets_its_density_given_the_earlier_times():
    table = ragged_with_gaps()
    likelihood, simulator = filter_of(walk(table))
    bound = likelihood.bind(simulator)
    found = bound.estimate_by_row(np.random.default_rng(0), at(simulator, 2, drift=0.3), 40_000)
    for group, rows in table.groupby("g"):
        expected = np.pad(kalman(rows, 0.3), (0, 12 - len(rows)))
        assert found[0, group] == pytest.approx(expected, abs=0.1)


def test_chunks_leave_the_estimate_unbiased(monkeypatch):
    monkeypatch.setattr(running, "CHUNKING", running.Chunking(particles=1000))
    table = walk_table([3, 3, 3])
    assert is_unbiased(estimates(walk(table), 100, 400, drift=0.3), by_kalman(table))


def test_a_pool_of_paths_is_unbiased_for_each_series():
    table = chain_table(30, 4).assign(day=lambda t: 3 - t.day)
    table.loc[[3, 30], "y"] = np.nan
    likelihood, simulator = filter_of(chain(table))
    bound = likelihood.bind(simulator)
    values = at(simulator, 300, switch=0.2, rise=4.0)
    found = bound.estimate_pooled(np.random.default_rng(0), values, 200)
    assert len(bound.pools) == 1
    assert is_unbiased(found, forward(table.sort_values(["g", "day"]), 0.2, 4.0))


def test_series_share_paths_if_a_covariate_of_several_columns_is_alike():
    model = abcg.Model(chain_table(30, 2).assign(one=1.0))
    model.covariate("design", column=["one", "day"])
    model.parameter(stats.norm(0, 0.1), name="beta", shape=2)
    start = {"time": "day", "initial": lambda rng, size: rng.gamma(2, 1, size)}
    model.state(lambda rng, size, rate: rng.gamma(rate + 1, 1, size), name="rate", per="g", **start)

    @model.observed(per="g")
    def y(rng, size, rate, beta, design):
        return rng.poisson(rate * np.exp((beta * design).sum(-1)), size)

    likelihood, simulator = filter_of(model)
    assert len(likelihood.bind(simulator).pools) == 1


def test_series_at_different_times_share_no_paths():
    likelihood, simulator = filter_of(walk(walk_table([2] * 30)))
    assert not likelihood.bind(simulator).pools


def two_sensors(table, together):
    """A vector state, a formula of it, and two responses whose mean has the noise of ``walk``."""
    model = abcg.Model(table.reset_index(drop=True))
    model.parameter(stats.norm(0, 1), name="drift")

    @model.state(per="g", time="day", t0=0, shape=2, initial=lambda rng, size: np.zeros((*size, 2)))
    def halves(rng, size, halves, drift, dt):
        mean = halves + (drift * dt / 2)[..., None]
        return rng.normal(mean, np.sqrt(dt / 2)[..., None], (*size, 2))

    model.derived(name="level")(lambda halves: halves.sum(axis=-1))
    if together:
        model.observed(name="both", per="g", column=["y", "z"])(
            lambda rng, size, level: rng.normal(level[..., None], 0.7, (*size, 2))
        )
    else:
        model.observed(name="y", per="g")(lambda rng, size, level: rng.normal(level, 0.7, size))
        model.observed(name="z", per="g")(lambda rng, size, level: rng.normal(level, 0.7, size))
    return model


@pytest.mark.parametrize("together", [True, False])
def test_vectors_and_several_responses_of_which_one_is_missing(together):
    table = walk_table([6, 6])
    split = table.assign(y=table.y.where(table.day < 3), z=table.y.where(table.day >= 3))
    model = two_sensors(split, together)
    assert is_unbiased(estimates(model, 400, 64, drift=0.3), by_kalman(table))

    likelihood, simulator = filter_of(model)
    data, paths, _ = likelihood.complete(
        np.random.default_rng(0), simulator, at(simulator, 200, drift=0.3)
    )
    (node,) = simulator.of_kind("observed")
    is_gap = np.isnan(node.value)
    assert (data[:, ~is_gap] == node.value[~is_gap]).all()
    noise = (data - paths["halves"].sum(axis=-1)[:, :, None])[:, is_gap]
    assert noise.std() == pytest.approx(0.7, rel=0.1)


def test_a_gap_that_depends_on_the_rest_of_its_row_is_not_filled_blindly():
    def both(rng, size, level):
        first = rng.normal(level, 0.7, size)
        return np.stack([first, rng.normal(first, 1, size)], axis=-1)

    table = walk_table([6]).assign(z=lambda t: t.y.where(t.day > 2))
    likelihood, simulator = filter_of(walk(table, both, column=["y", "z"]))
    with pytest.raises(Unsuitable, match="lack a response"):
        likelihood.complete(np.random.default_rng(0), simulator, at(simulator, 4, drift=0.3))


def test_paths_of_a_long_series_are_draws_given_all_its_data():
    table = walk_table([60]).sort_values("day")
    table.iloc[30:35, 2] = np.nan
    likelihood, simulator = filter_of(walk(table))
    _, paths, _ = likelihood.complete(
        np.random.default_rng(0), simulator, at(simulator, 200, drift=0.3)
    )
    day, seen = table.day.to_numpy(), table.y.notna().to_numpy()
    prior = np.minimum.outer(day, day)
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + 0.49 * np.eye(seen.sum()), prior[seen]).T
    mean = 0.3 * day + gain @ (table.y.to_numpy() - 0.3 * day)[seen]
    z = (paths["level"][:, 0] - mean) / np.sqrt(np.diag(prior - gain @ prior[seen]))
    assert np.abs(z.mean(axis=0)).max() < 0.3
    assert z.std(axis=0) == pytest.approx(1, abs=0.22)


def test_counts_stay_whole_and_an_impossible_draw_has_no_path():
    likelihood, simulator = filter_of(chain(chain_table(2, 5)))
    values, rng = at(simulator, 3, switch=0.2, rise=4.0), np.random.default_rng(0)
    assert likelihood.complete(rng, simulator, values).paths["spell"].dtype.kind == "i"
    values["rise"][1] = np.nan
    spell = likelihood.complete(rng, simulator, values).paths["spell"]
    assert np.isnan(spell).all(axis=(1, 2)).tolist() == [False, True, False]


@pytest.mark.parametrize("raises", [True, False])
def test_a_particle_that_fails_loses_only_its_own_weight(raises):
    model = abcg.Model(pd.DataFrame({"day": [1.0, 2.0], "y": [0.0, 0.0]}))
    model.parameter(stats.uniform(0, 0.1), name="risk")

    @model.state(time="day", t0=0, initial=lambda rng, size: rng.random(size))
    def frailty(rng, size, frailty, risk):
        if raises and (frailty < risk).any():
            raise ValueError("too frail")
        return np.where(frailty < risk, np.nan, frailty)

    model.observed(name="y")(lambda rng, size, frailty: rng.normal(0 * frailty, 1, size))
    found = estimates(model, 40, 20, risk=0.3)
    assert is_unbiased(found, np.log(0.7) + 2 * stats.norm.logpdf(0))


def test_a_particle_that_fails_midway_gets_no_second_chance():
    model = abcg.Model(pd.DataFrame({"day": [2.0], "y": [0.0]}))
    model.parameter(stats.uniform(0, 1e-6), name="risk")

    @model.state(time="day", t0=0, step=1, initial=lambda rng, size: np.ones(size))
    def frailty(rng, size, frailty, risk):
        if (frailty < risk).any():
            raise ValueError("too frail")
        return rng.random(size)

    model.observed(name="y")(lambda rng, size, frailty: rng.normal(0 * frailty, 1, size))
    found = estimates(model, 40, 20, risk=0.3)
    assert is_unbiased(found, np.log(0.7) + stats.norm.logpdf(0))


def carried_over(rng, size, level):
    y = rng.normal(level, 0.7, size)
    for row in range(1, size[-1]):
        y[..., row] += 0.2 * y[..., row - 1]
    return y


TIED = {
    "noise that carries over": carried_over,
    "an offset for the series": lambda rng, size, level: (
        rng.normal(level, 0.7, size) + rng.normal(0, 0.3, (*size[:-1], 1))
    ),
    "the mean of the path": lambda rng, size, level: rng.normal(
        level - level.mean(axis=-1, keepdims=True), 0.7, size
    ),
    "the sum so far": lambda rng, size, level: rng.normal(level.cumsum(axis=-1), 0.7, size),
    "the number of the row": lambda rng, size, level: rng.normal(level + np.arange(size[-1]), 1),
    "a draw that is hidden": lambda rng, size, level: rng.normal(level, rng.gamma(2, 1, size)),
    "no noise": lambda rng, size, level: level,
}


@pytest.mark.parametrize("name", TIED)
def test_rows_that_are_not_independent_given_the_state_are_never_filtered(name):
    with pytest.raises(Untraceable):
        filter_of(walk(walk_table([8, 8]), TIED[name]))


def heavy_tailed(rng, size, level):
    return rng.normal(level, np.sqrt(2 / rng.gamma(2, 1, size)))


def student(rng, size, level):
    return level + rng.standard_t(4, size)


@pytest.mark.parametrize("measure", [heavy_tailed, student])
def test_a_declared_density_serves_and_a_wrong_one_is_an_error(measure):
    table = walk_table([20, 20])

    def declared(scale, shift=0.0):
        def log_density(y, level):
            return stats.t.logpdf(y, 4, level + shift, scale)

        return walk(table, measure, log_density=log_density)

    read = estimates(walk(table, student), 4, 50, drift=0.3)
    assert estimates(declared(1), 4, 50, drift=0.3) == pytest.approx(read)
    for wrong in (declared(2), declared(0.5), declared(1, shift=1.5)):
        with pytest.raises(abcg.AbcgError, match="is not that of its simulator"):
            filter_of(wrong)


def test_a_term_of_a_parameter_alone_shows_though_the_states_change_far_more():
    def measure(rng, size, level, drift):
        return np.random.default_rng(rng.integers(2**31)).normal(level + drift, 1, size)

    def declared(slope):
        def log_density(y, level, drift):
            return stats.norm.logpdf(y, level + drift) + slope * drift

        return walk(walk_table([40]), measure, log_density=log_density)

    filter_of(declared(0))
    with pytest.raises(abcg.AbcgError, match="is not that of its simulator"):
        filter_of(declared(0.15))


def test_a_declared_density_does_not_hide_noise_that_rows_share():
    def measure(rng, size, level):
        return rng.normal(level, np.sqrt(2 / rng.gamma(2, 1, (*size[:-1], 1))), size)

    model = walk(
        walk_table([40]), measure, log_density=lambda y, level: stats.t.logpdf(y, 4, level)
    )
    with pytest.raises(Untraceable, match="several rows share"):
        filter_of(model)


def arrivals(counts, measure, **options):
    """A total that grows by a Poisson count each day."""
    model = abcg.Model(pd.DataFrame({"day": 1 + np.arange(len(counts)), "y": counts}))
    model.parameter(stats.gamma(4, scale=0.5), name="rate")

    @model.state(time="day", t0=0, initial=lambda rng, size: np.zeros(size, int))
    def total(rng, size, total, rate):
        return total + rng.poisson(rate, size)

    model.observed(name="y", **options)(measure)
    return model


@pytest.mark.parametrize("vectorized", [True, False])
def test_counts_that_are_seen_exactly_are_filtered(vectorized):
    model = arrivals([2, np.nan, 6, 6], lambda rng, size, total: total, vectorized=vectorized)
    exact = stats.poisson.logpmf([2, 4, 0], [2, 4, 2]).sum()
    assert is_unbiased(estimates(model, 200, 100, rate=2.0), exact)


def with_a_rare_error(rng, size, total):
    return total + rng.poisson(rng.gamma(1, 1e-9, size))


@pytest.mark.parametrize(
    "measure",
    [
        with_a_rare_error,
        lambda rng, size, total: with_a_rare_error(rng, size, total) if total.max() > 25 else total,
        lambda rng, size, total: np.diff(total, prepend=0),
    ],
)
def test_counts_that_their_own_state_does_not_fix_are_not_taken_as_exact(measure):
    with pytest.raises(Untraceable):
        filter_of(arrivals([2, 3, 6, 6, 9, 9], measure))


@pytest.mark.parametrize(
    ("value", "measure"),
    [
        (-9, lambda rng, size, total: rng.poisson(total, size)),
        (-1, lambda rng, size, total: rng.binomial(total, 0.5, size)),
        (0, lambda rng, size, total: rng.lognormal(np.log1p(total), 0.3, size)),
        (2.5, lambda rng, size, total: rng.poisson(total, size)),
        (2.5, lambda rng, size, total: total),
        (-1, lambda rng, size, total: total),
        (-1, lambda rng, size, total: rng.poisson(rng.gamma(2, 1 + total, size))),
    ],
)
def test_a_value_that_no_state_can_give_is_named_before_any_search(value, measure):
    with pytest.raises(abcg.AbcgError, match="cannot give the value observed in row 3") as error:
        filter_of(arrivals([2, 3, value, 6], measure))
    assert not isinstance(error.value, Untraceable)  # which would have it learned


def test_a_zero_that_only_a_rare_path_gives_does_not_stop_a_fit():
    def survivors(rng, size, total):
        return np.maximum(22 - total, 0) * rng.lognormal(0, 0.3, size)

    with pytest.raises(Untraceable, match="row 3"):  # so it is learned
        filter_of(arrivals([14.1, 7.3, 0, 0], survivors))


def test_more_cases_than_the_population_stop_a_fit():
    model = arrivals(
        [2, 3, 21, 6], lambda rng, size, total: rng.binomial(np.minimum(total, 20), 0.8, size)
    )
    with pytest.raises(abcg.AbcgError, match=r"row 3, which is 21: .* nothing so large"):
        abcg.gibbs(model, seed=1)


@pytest.mark.parametrize(
    ("value", "measure"),
    [
        (0, lambda rng, size, total: rng.binomial(total, 1, size)),
        (90, lambda rng, size, total: rng.binomial(total, 0.5, size)),
        (-9, lambda rng, size, total: rng.poisson(1, size) + 5 - total // 4),
    ],
)
def test_a_value_that_only_a_rare_path_can_give_is_left_to_the_filter(value, measure):
    filter_of(arrivals([*np.full(11, np.nan), value], measure))


def test_a_whole_state_may_be_added_to_a_count_but_no_other():
    model = arrivals([np.nan, 6], lambda rng, size, total: total + rng.poisson(1.5, size))
    assert is_unbiased(estimates(model, 200, 50, rate=2.0), stats.poisson.logpmf(6, 5.5))
    with pytest.raises(Untraceable):
        filter_of(
            walk(walk_table([4]).round(), lambda rng, size, level: level + rng.poisson(1, size))
        )
