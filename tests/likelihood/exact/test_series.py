"""A traced series' gaps, and its rows left out, are given the later rows as well as the earlier."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import abcg
from abcg.graph.simulator import Simulator
from abcg.likelihood.exact.series.left_out import with_later_rows
from tests.analysis.states import SEEN, assert_near, run_at, walk_given
from tests.likelihood.exact.test_exact import confirmed
from tests.likelihood.simulators import EXACT, table_of

Y = np.array([[0.3, 1.9, 2.4, 0.2, -1.5, -0.4, 0.8], [1.0, 0.1, -2.0, -1.8, 0.5, 1.5, 1.1]])
GRID = np.linspace(-8, 8, 321)
COUNT = 400


def series(step, y, per="g"):
    """Each value is normal around ``step`` of the last."""
    model = abcg.Model(pd.DataFrame({"g": np.arange(len(y)).repeat(y.shape[1]), "y": y.ravel()}))
    model.parameter(stats.uniform(0.5, 1), name="s")

    @model.observed(name="y", per=per)
    def simulate(rng, size, s):
        values = [np.zeros((*size[:-1], 1))]
        for _ in range(size[-1]):
            values.append(rng.normal(step(values[-1]), s))
        return np.concatenate(values[1:], axis=-1)

    return Simulator(model)


def on_the_grid(step, y, row):
    """The density of one row given the others of a chain that has gaps, by quadrature."""

    def moves(earlier, later):
        return stats.norm.pdf(later, step(earlier)[:, None])

    points = [np.zeros(1), *(GRID if np.isnan(value) else np.array([value]) for value in y)]
    points[row + 1] = GRID
    before = np.ones(1)
    for earlier, later in pairwise(points[: row + 2]):
        before = before @ moves(earlier, later)
    after = np.ones(len(points[-1]))
    for earlier, later in zip(points[-2:row:-1], points[::-1], strict=False):
        after = moves(earlier, later) @ after
    return before * after / np.trapezoid(before * after, GRID)


def at_one(simulator):
    return simulator.known | {"s": np.ones((COUNT, 1))}


STEPS = {"linear": lambda x: 0.9 * x, "curved": lambda x: 2 * np.tanh(x)}


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
@pytest.mark.parametrize("per", ["g", pytest.param(None, marks=pytest.mark.slow)])
def test_gaps_are_drawn_given_the_later_rows(step, per):
    whole = Y if per else Y[:1]
    y = whole.copy()
    y[0, [1, 3, 4]] = y[-1, 6] = np.nan
    likelihood, simulator = confirmed(series(step, whole, per)), series(step, y, per)
    data = likelihood.complete(np.random.default_rng(0), simulator, at_one(simulator)).data
    assert (data == y)[:, np.isfinite(y)].all()
    for group, row in np.argwhere(np.isnan(y)):
        density = on_the_grid(step, y[group], row)
        mean = np.average(GRID, weights=density)
        sd = np.average((GRID - mean) ** 2, weights=density) ** 0.5
        assert data[:, group, row].mean() == pytest.approx(mean, abs=4 * sd / COUNT**0.5)
        assert data[:, group, row].std() == pytest.approx(sd, rel=0.15)


def test_a_gap_that_no_particle_can_fill_is_not_simulated_afresh():
    def survivors(y):
        model = abcg.Model(pd.DataFrame({"y": y}))
        model.parameter(stats.uniform(0.4, 0.2), name="s")

        @model.observed(name="y")
        def simulate(rng, size, s):
            values = [np.full((*size[:-1], 1), 200)]
            for _ in range(size[-1]):
                values.append(rng.binomial(values[-1], s))
            return np.concatenate(values[1:], axis=-1)

        return Simulator(model)

    likelihood = confirmed(survivors([100, 50, 25, 12, 6]))
    simulator = survivors([100, np.nan, 95, 50, np.nan])
    values = simulator.known | {"s": np.full((5, 1), 0.5)}
    data = likelihood.complete(np.random.default_rng(0), simulator, values).data
    assert np.isnan(data[..., [1, 4]]).all()


def score_of(simulator, values):
    likelihood, rng = confirmed(simulator), np.random.default_rng(0)
    bound = likelihood.bind(simulator)
    with simulator.executor.recording():
        return with_later_rows(rng, simulator, simulator.nodes["y"], likelihood, bound, values)


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_a_row_is_scored_given_all_the_others(step):
    simulator = series(step, Y)
    scores = score_of(simulator, at_one(simulator)).left_out(at_one(simulator))
    found = np.log(COUNT) - special.logsumexp(-scores, axis=0)
    for (group, row), value in np.ndenumerate(Y):
        right = np.interp(value, GRID, np.log(on_the_grid(step, Y[group], row)))
        assert found[group, row] == pytest.approx(right, abs=0.08)


def test_one_response_of_a_normal_pair_is_drawn_given_the_other():
    function, _, options = EXACT["correlated"]
    simulator = table_of(function, [2], gaps=[0], **options)
    values = at_one(simulator) | {"m": np.zeros((COUNT, 1))}
    likelihood = confirmed(table_of(function, [2], **options))
    data = likelihood.complete(np.random.default_rng(0), simulator, values).data[:, 0, :, 0]
    assert data[:, 0].mean() == pytest.approx(data[0, 1] / 2, abs=0.25)
    assert data[:, 0].var() == pytest.approx(1.5, rel=0.25)


def test_a_gap_in_a_walk_with_noise_is_predicted_from_both_sides():
    model = abcg.Model(SEEN)
    model.parameter(stats.norm(), name="drift")

    @model.observed
    def y(rng, size, drift):
        return np.cumsum(rng.normal(drift, 1, size), axis=-1) + rng.normal(0, 0.5, size)

    run = run_at(model, drift=np.full(COUNT, 0.4))
    found = abcg.predict(run, model, SEEN, given_data=True, seed=1)["y"].values
    mean, sd = walk_given(SEEN, [5, 6, 7], drift=0.4)
    assert_near(found[:, 4:7], mean, np.hypot(sd, 0.5))


def field():
    """A Gaussian process at 14 sites of which the last two are new, with its prior's covariance."""
    rng = np.random.default_rng(5)
    table = pd.DataFrame(rng.uniform(0, 4, (14, 2)), columns=["east", "north"])

    def covariance(east, north):
        apart = np.hypot(np.subtract.outer(east, east), np.subtract.outer(north, north))
        return np.exp(-apart / 3) + 0.01 * np.eye(len(east))

    whole = covariance(table.east.values, table.north.values)
    table["height"] = np.r_[rng.multivariate_normal(np.zeros(14), whole)[:12], np.nan, np.nan]
    model = abcg.Model(table[:12])
    model.parameter(stats.norm(), name="level")

    @model.observed(vectorized=False)
    def height(rng, size, level, east, north):
        return rng.multivariate_normal(level + 0 * east, covariance(east, north), method="cholesky")

    weights = np.linalg.solve(whole[:12, :12], np.ones(12))
    precision = 1 + weights.sum()
    quantiles = stats.norm.ppf(rng.permutation(np.arange(0.5, 200)) / 200)
    level = weights @ table.height[:12] / precision + quantiles / precision**0.5
    return model, run_at(model, level=level), table, whole + 1


@pytest.mark.slow
def test_a_field_is_predicted_at_new_sites_given_all_the_measured_ones():
    model, run, table, whole = field()
    found = abcg.predict(run, model, table, given_data=True, seed=1)["height"].values
    weights = np.linalg.solve(whole[:12, :12], whole[:12, 12:])
    sd = np.sqrt(np.diag(whole[12:, 12:] - whole[12:, :12] @ weights))
    assert_near(found[:, 12:], table.height[:12].values @ weights, sd)


def test_a_site_of_a_field_is_left_out_given_all_the_others():
    model, run, table, whole = field()
    scored = abcg.log_likelihood(run, model)
    precision = np.linalg.inv(whole[:12, :12])
    residuals = precision @ table.height[:12] / precision.diagonal()
    right = stats.norm.logpdf(residuals, 0, precision.diagonal() ** -0.5).sum()
    assert abcg.compare({"a": scored, "b": scored})["elpd"].iloc[0] == pytest.approx(right, abs=0.1)
