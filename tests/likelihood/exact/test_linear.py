"""A simulator that is linear in normal draws gets their density, and no other simulator does."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import abcg
from abcg.errors import Untraceable
from abcg.graph.simulator import Simulator
from abcg.likelihood.exact.linear.likelihood import LinearLikelihood
from abcg.likelihood.exact.linear.pattern import TooCostly
from tests.likelihood.exact.test_exact import Counting, on_arrays
from tests.likelihood.linear_simulators import LINEAR, NOT_LINEAR, by_cumsum, steps, walk
from tests.likelihood.simulators import OWN, table_of


def confirmed(simulator, seed=0, **options):
    rng = np.random.default_rng(seed)
    draws = simulator.prior(rng, 100)
    likelihood = LinearLikelihood.found(rng, simulator, simulator.nodes["y"], draws, **options)
    assert likelihood.confirmed(rng, simulator, draws, 200)
    return likelihood


class Group:
    """One group's data at one draw, with their density written out."""

    def __init__(self, simulator, name, values, draw, group):
        _, moments, link, _ = LINEAR[name]
        node = simulator.nodes["y"]
        self.length = node.lengths[group]
        y = node.value[group, ..., : self.length].T.ravel()
        with np.errstate(invalid="ignore"):
            self.x, self.log_slope = link(y) if link else (y, 0 * y)
        times = node.columns["t"][group, : self.length]
        self.mean, self.covariance = moments(values["m"][draw, group], values["s"][draw, 0], times)
        self.row = np.arange(len(y)) * self.length // len(y)
        self.present = np.isfinite(y)

    def log_density(self, rows):
        at = np.flatnonzero(self.present & rows)
        if not len(at):
            return 0.0
        normal = stats.multivariate_normal(self.mean[at], self.covariance[np.ix_(at, at)])
        return normal.logpdf(self.x[at]) + self.log_slope[at].sum()

    def of_the_gaps(self):
        gaps, seen = ~self.present, self.present
        between = self.covariance[np.ix_(gaps, seen)]
        weights = between @ np.linalg.inv(self.covariance[np.ix_(seen, seen)])
        mean = self.mean[gaps] + weights @ (self.x - self.mean)[seen]
        return mean, self.covariance[np.ix_(gaps, gaps)] - weights @ between.T


@pytest.mark.parametrize("name", LINEAR)
def test_each_row_has_its_density_given_the_earlier_rows_or_all_the_others(name):
    function, _, _, options = LINEAR[name]
    simulator = table_of(function, **options)
    bound = pickle.loads(pickle.dumps(confirmed(simulator))).bind(simulator)
    values = simulator.prior(np.random.default_rng(3), 2)
    totals, by_row, left_out = bound(values), bound.by_row(values), bound.left_out(values)
    for draw, index in np.ndindex(totals.shape):
        group = Group(simulator, name, values, draw, index)
        rows = range(by_row.shape[-1])
        whole = group.log_density(True)
        so_far = [group.log_density(group.row <= row) for row in rows]
        without = np.array([group.log_density(group.row != row) for row in rows])
        np.testing.assert_allclose(totals[draw, index], whole, atol=1e-7)
        np.testing.assert_allclose(by_row[draw, index].cumsum(), so_far, atol=1e-7)
        np.testing.assert_allclose(left_out[draw, index], whole - without, atol=1e-7)


@pytest.mark.parametrize(("function", "options"), NOT_LINEAR.values(), ids=NOT_LINEAR)
def test_other_simulators_are_refused(function, options):
    with pytest.raises(Untraceable):
        confirmed(table_of(function, **options))


def test_a_floor_that_binds_only_at_the_posterior_is_found_there():
    def simulate(rng, size, m, s, t):
        return np.maximum(1e4 * m**2 + 1e3 + by_cumsum(rng, size, 0, s, t), 1e3)

    simulator, rng = table_of(simulate), np.random.default_rng(0)
    far = simulator.prior(rng, 50, {"m": rng.uniform(1, 2, (50, 4))})
    likelihood = LinearLikelihood.found(rng, simulator, simulator.nodes["y"], far)
    with pytest.raises(Untraceable, match="not linear"):
        likelihood.confirmed(rng, simulator, far | {"m": far["m"] / 100}, 200)


def test_an_outlier_shows_a_cap_that_large_draws_do_not_reach():
    def simulate(rng, size, s):
        return np.minimum(rng.normal(s, 1, (*size[:-1], 1)) + rng.normal(0, 1, size), 900)

    confirmed(on_arrays(simulate, [3, 5, 4]))
    with pytest.raises(Untraceable, match="not linear"):
        confirmed(on_arrays(simulate, [3, 5, 1000]))


@pytest.mark.parametrize(
    ("name", "group"),
    [("by_cumsum", 0), ("by_cumsum", 2), ("two_responses", 3), ("field_with_a_nugget", 1)],
)
def test_gaps_are_drawn_given_all_the_other_values(name, group):
    function, _, _, options = LINEAR[name]
    simulator, rng, count = table_of(function, **options), np.random.default_rng(0), 300
    one = simulator.prior(rng, 1)
    values = one | {name: one[name].repeat(count, axis=0) for name in "ms"}
    right = Group(simulator, name, one, 0, group)
    data = confirmed(simulator).complete(rng, simulator, values).data
    given = simulator.known["y"][0]
    assert (data == given)[:, np.isfinite(given)].all()
    drawn = data[:, group, ..., : right.length].swapaxes(1, -1).reshape(count, -1)
    mean, covariance = right.of_the_gaps()
    noise = np.linalg.solve(np.linalg.cholesky(covariance), (drawn[:, ~right.present] - mean).T)
    assert np.abs(noise.mean(axis=1)).max() < 4 / count**0.5
    assert np.abs(np.cov(noise) - np.eye(len(mean))).max() < 6 / count**0.5


@pytest.mark.parametrize("vectorized", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_state_is_drawn_given_all_the_data(vectorized):
    times, y = np.array([3.0, 1, 2, 4]), np.array([2.0, 1, np.nan, 5])
    model = abcg.Model(pd.DataFrame({"t": times, "y": y}))
    model.parameter(stats.uniform(0.5, 1), name="s")

    @model.state(time="t", t0=0, initial=lambda rng, size: np.zeros(size), vectorized=vectorized)
    def level(rng, size, level, dt):
        return rng.normal(level, np.sqrt(dt), size)

    model.observed(name="y")(lambda rng, size, level, s: rng.normal(level, s, size))
    simulator, rng = Simulator(model), np.random.default_rng(0)
    values = simulator.known | {"s": np.ones((300, 1))}
    path = confirmed(simulator).complete(rng, simulator, values).paths["level"][:, 0]
    prior, seen = np.minimum.outer(times, times), np.isfinite(y)
    weights = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + np.eye(3))
    np.testing.assert_allclose(path.mean(axis=0), weights @ y[seen], atol=0.2)
    np.testing.assert_allclose(path.var(axis=0), np.diag(prior - weights @ prior[seen]), rtol=0.35)


@pytest.mark.parametrize(
    ("name", "rows", "probes", "slots"),
    [("by_cumsum", 100, 4, 99), ("random_intercept", 3000, 4, 1), ("by_slices", 5000, 5, 3)],
)
def test_a_long_group_takes_few_probes_and_each_is_charged(name, rows, probes, slots):
    def simulate(rng, size, m, s, t):
        return LINEAR[name][0](rng, size, m, s, t / rows)

    simulator = table_of(simulate, [rows])
    simulator.executor = Counting()
    bound = confirmed(simulator).bind(simulator)
    simulator.executor.counts.clear()
    assert np.isfinite(bound(simulator.prior(np.random.default_rng(1), 3))).all()
    assert simulator.executor.counts == [3 * probes]
    assert bound.system.entries.slots == slots


def test_entries_that_vanish_under_the_prior_are_found_and_then_kept():
    def simulate(rng, size, m, s, t):
        effect = rng.normal(0, np.maximum(m - 9, 0), (*size[:-1], 1))
        return effect + by_cumsum(rng, size, 0, s, t)

    simulator, rng = table_of(simulate, [6]), np.random.default_rng(0)
    simulator.executor = Counting()
    bound, counts = confirmed(simulator).bind(simulator), simulator.executor.counts
    values = simulator.prior(rng, 3, {"m": np.array([[10.0], [11], [12]])})
    y, t = simulator.known["y"][0, 0], simulator.nodes["y"].columns["t"][0]
    covariances = [walk(0, s, t)[1] + sd**2 for sd, s in enumerate(values["s"][:, 0], start=1)]
    right = [stats.multivariate_normal(cov=covariance).logpdf(y) for covariance in covariances]
    for _ in range(5):
        counts.clear()
        np.testing.assert_allclose(bound(values)[:, 0], right)
    assert counts == [3 * 5]


def test_a_very_long_walk_is_refused_unless_it_is_insisted_on():
    simulator = table_of(by_cumsum, [320])
    with pytest.raises(TooCostly, match=r"Model\.state"):
        confirmed(simulator)
    confirmed(simulator, at_any_cost=True)


def test_a_failure_costs_only_its_own_group_and_draw():
    simulator = table_of(lambda rng, size, m, s, t: by_cumsum(rng, size, np.log(m + 9), s, t))
    bound, values = (
        confirmed(simulator).bind(simulator),
        simulator.prior(np.random.default_rng(1), 3),
    )
    expected, left_out = bound(values), bound.left_out(values)
    values["m"][1, 1], expected[1, 1] = -10, -np.inf
    np.testing.assert_allclose(bound(values), expected)
    worked = np.isfinite(expected)
    np.testing.assert_allclose(bound.left_out(values)[worked], left_out[worked])


def test_groups_are_not_padded_where_their_length_matters():
    def simulate(rng, size, m, s, t):
        return rng.normal(steps(rng, size, m, s, t).cumsum(axis=-1), 1 / size[-1])

    for function, calls in ((by_cumsum, 1), (simulate, 3)):
        simulator = table_of(function)
        assert len(confirmed(simulator).bind(simulator).system.sheets) == calls


HIDDEN = [
    lambda rng, size, s: rng.normal(s / 4, 1, size).cumsum(axis=-1),
    lambda rng, size, s: rng.normal(1, s / 3, (*size[:-1], 1)) + np.zeros(size),
    lambda rng, size, s: np.diff(rng.standard_normal((*size[:-1], size[-1] + 1))) * s / 3,
]
LINEAR_PARTS = [
    lambda rng, x, s: 1 - 3 * x / s,
    lambda rng, x, s: x[..., ::-1],
    lambda rng, x, s: x - x.mean(axis=-1, keepdims=True) / 2,
    lambda rng, x, s: rng.normal(x, 0.5),
    lambda rng, x, s: x @ np.tri(x.shape[-1]) / 3,
]
OTHER_PARTS = [
    lambda rng, x, s: np.maximum(x, -2),
    lambda rng, x, s: np.maximum(x, -12),
    lambda rng, x, s: np.minimum(x, 4 * s),
    lambda rng, x, s: np.where(x > 10, x + 1, x),
    lambda rng, x, s: x * rng.normal(1, 0.01, x.shape),
    lambda rng, x, s: x + 0.01 * x * x[..., :1],
    lambda rng, x, s: rng.normal(x, 1 + 0.01 * abs(x)),
    lambda rng, x, s: x + 0.01 * OWN.normal(size=x.shape),
    lambda rng, x, s: x + rng.laplace(size=x.shape),
    lambda rng, x, s: x + rng.uniform(size=x.shape),
    lambda rng, x, s: np.exp(x / 9),
    lambda rng, x, s: np.round(x, 2),
]
ENDINGS = [np.asarray, np.exp, lambda x: 3 * 10 ** (x / 5), lambda x: special.expit(x / 4)]


def built_from(hidden, parts, ending):
    def simulate(rng, size, s):
        x = hidden(rng, size, s)
        for part in parts:
            x = part(rng, x, s)
        return ending(rng.normal(x, s / 4))

    return simulate


@pytest.mark.slow
def test_a_series_built_from_parts_is_exact_if_and_only_if_they_are_linear():
    rng = np.random.default_rng(0)
    for seed in range(120):
        is_linear = seed % 3 == 0
        parts = list(rng.choice(LINEAR_PARTS, rng.integers(3)))
        if not is_linear:  # it comes last, where no other part can undo it
            parts.append(rng.choice(OTHER_PARTS))
        simulate = built_from(rng.choice(HIDDEN), parts, rng.choice(ENDINGS))
        sample = simulate(rng, (1500, 6), 3.0)
        if not is_linear:
            with pytest.raises(Untraceable):
                confirmed(on_arrays(simulate, sample[0]), seed)
            continue
        # On the simulator's own data, the score of the right density has a mean of zero.
        many = on_arrays(simulate, sample, per="series")
        bound = confirmed(on_arrays(simulate, sample[0]), seed).bind(many)
        score = np.diff(bound(many.known | {"s": np.array([[2.999], [3.001]])}), axis=0)
        assert abs(score.mean()) < 4.5 * score.std() / score.size**0.5, seed


def switching(rng, size, m, s, t):
    """A walk that is folded at zero, but only where s is large."""
    level = steps(rng, size, m, s, t).cumsum(axis=-1)
    return np.where(s > 1.49, np.abs(level), level) + rng.normal(0, 0.3, size)


@pytest.mark.parametrize("seed", range(3))
def test_a_switch_that_one_draw_in_a_hundred_throws_is_found_however_many_the_groups(seed):
    simulator, rng = table_of(switching, [4] * 150), np.random.default_rng(seed)
    draws = simulator.prior(rng, 100, {"s": rng.uniform(0.5, 1.4, (100, 1))})
    likelihood = LinearLikelihood.found(rng, simulator, simulator.nodes["y"], draws)
    assert likelihood.confirmed(rng, simulator, draws, 1000)
    draws["s"][37] = 1.5
    with pytest.raises(Untraceable, match="not linear"):
        likelihood.confirmed(rng, simulator, draws, 1000)
