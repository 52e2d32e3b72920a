"""The coefficients of a regression: how they are found, their gradient, and their moves."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from abcg.mcmc.approximation import Approximation
from abcg.mcmc.gradients import derivatives
from abcg.mcmc.regression.cholesky import root_and_inverse
from abcg.mcmc.regression.coefficients import components
from abcg.mcmc.regression.curves import SlopeCurves
from abcg.mcmc.regression.detection import find_coefficients, measured_again
from abcg.mcmc.target import Factor, Target, Variable
from tests.mcmc.densities import Normal, log_normal, warmed_up, with_values
from tests.mcmc.test_funnels import Effects, LogHalfNormal, plate

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(80, 12)) * np.geomspace(0.01, 3, 12)
OTHER_DESIGN = RNG.normal(size=(80, 12)) / 5
GROUP = np.arange(80) % 7
Y = RNG.normal(size=80)
ONE = {"one": np.ones((1, 1))}


def target_of(rows, *names, **options):
    """A model of these of the variables below, whose rows have this log density."""
    variables = {
        "scale": Variable(LogHalfNormal()),
        "noise": Variable(LogHalfNormal()),
        "intercept": Variable(Normal()),
        "beta": Variable(Effects("one", 1, 12)),
        "gamma": Variable(Effects("one", 1, 12)),
        "wide": Variable(Effects("one", 1, 1000)),
        "few": Variable(Effects("one", 1, 5)),
        "shrunk": Variable(Effects("scale", 1, 5), None, ["scale"]),
        "effect": Variable(Normal(0, lambda values: values["scale"], 7), "group", ["scale"]),
    }
    variables = {name: variable for name, variable in variables.items() if name in names}
    parents = [name for name in names if name != "scale"]
    factor = Factor(lambda values: rows(values).sum(axis=1, keepdims=True), None, parents)
    return Target(variables, {"y": factor}, {"group": plate(7)}, ONE, **options)


def found_in(rows, *names):
    target = target_of(rows, *names)
    return find_coefficients(target, rows, target.from_prior(np.random.default_rng(1), 200))


def line(values, name="beta", design=DESIGN):
    return values[name][:, 0] @ design[:, : values[name].shape[-1]].T


def logistic(values):
    return special.log_expit(np.sign(Y) * (values["intercept"] + line(values)))


def with_noise(values):
    return log_normal(Y, values["intercept"] + line(values), values["noise"])


def location_and_scale(values):
    return log_normal(Y, line(values), np.exp(line(values, "gamma", OTHER_DESIGN)))


def mixed(values):
    return log_normal(Y, line(values) + values["effect"][:, GROUP], 1)


def multiplied_by_group(values):
    return log_normal(Y, line(values) * values["effect"][:, GROUP], 1)


def curved(values):
    return log_normal(Y, np.tanh(values["beta"] * DESIGN).sum(axis=-1), 1)


def two_sums_of_one_vector(values):
    return log_normal(Y, line(values), np.exp(line(values, "beta", OTHER_DESIGN)))


def short(name):
    return lambda values: log_normal(Y, line(values, name), 1)


@pytest.mark.parametrize(
    ("rows", "names", "expected"),
    [
        (logistic, ("intercept", "beta"), [("beta", "intercept")]),
        (with_noise, ("noise", "intercept", "beta"), [("beta", "intercept")]),
        (location_and_scale, ("beta", "gamma"), [("beta",), ("gamma",)]),
        (mixed, ("scale", "beta", "effect"), [("effect", "beta")]),
        (short("shrunk"), ("scale", "shrunk"), [("shrunk",)]),
    ],
)
def test_the_predictors_are_found_and_give_the_gradient(rows, names, expected):
    coefficients = found_in(rows, *names)
    assert [predictor.names for predictor in coefficients.predictors] == expected

    values = target_of(rows, *names).from_prior(np.random.default_rng(2), 1).values
    start = components(values, coefficients.names)
    by_differences = []
    for name in coefficients.names:
        for step in 1e-6 * np.eye(values[name].size).reshape(-1, *values[name].shape):
            up, down = (rows(values | {name: values[name] + s}).sum() for s in (step, -step))
            by_differences.append((up - down) / 2e-6)
    gradient = coefficients.gradient(ONE, values)
    assert gradient.shape == start.shape
    np.testing.assert_allclose(gradient[0], by_differences, atol=1e-3 * np.abs(gradient).max())


@pytest.mark.parametrize(
    ("rows", "names"),
    [
        (curved, ("beta",)),
        (two_sums_of_one_vector, ("beta",)),
        (multiplied_by_group, ("scale", "beta", "effect")),
        (short("few"), ("few",)),
    ],
)
def test_other_models_keep_their_levels(rows, names):
    assert found_in(rows, *names) is None


@pytest.mark.parametrize(("names", "has_a_level"), [((), True), (("noise",), False)])
def test_a_thousand_coefficients_get_a_level_if_nothing_is_above_them(names, has_a_level):
    design = np.random.default_rng(0).normal(size=(80, 1000)) / 30

    def rows(values):
        return log_normal(Y, line(values, "wide", design), values.get("noise", 1))

    assert (found_in(rows, "wide", *names) is not None) == has_a_level


def test_derivatives_along_the_axes_take_no_memory_for_their_pairs():
    tracemalloc.start()
    derivatives(np.zeros(1 + 2 * 300), 300)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 20 * 300**2 * 8


def test_rows_that_were_flat_are_measured_again_at_the_posterior():
    def hinged(values):
        return -np.square(np.fmax(line(values) - 5 * (GROUP == 0), -4) - Y)

    target = target_of(hinged, "beta").with_coefficients(found_in(hinged, "beta"))
    assert len(target.coefficients.predictors[0].rows) == (GROUP != 0).sum()
    draws = target.from_prior(np.random.default_rng(2), 50)
    again = target.with_coefficients(measured_again(target, draws, draws[-1:]))
    assert (GROUP[again.coefficients.predictors[0].rows] == 0).any()
    assert measured_again(again, draws, draws[-1:]) is None


LONG_DESIGN = RNG.normal(size=(1000, 12)) / 3
LONG_Y = RNG.normal(LONG_DESIGN.sum(axis=1))


def tuned_on(rows, *names):
    """A tuned kernel, the move of its coefficients, and where its chains are."""
    rng = np.random.default_rng(0)
    warmup = warmed_up(rng, target_of(rows, *names).with_coefficients(found_in(rows, *names)))
    (tuned,) = warmup.kernels(rng)
    (move,) = tuned.moves[warmup.target.regression]
    return move, tuned.start(warmup.chains)


def test_many_rows_give_gradients_with_no_evaluation():
    points = []

    def many_rows(values):
        points.append(len(values["beta"]))
        return special.log_expit(np.sign(LONG_Y) * line(values, design=LONG_DESIGN))

    move, state = tuned_on(many_rows, "beta")
    rng = np.random.default_rng(1)
    points.clear()
    accepted = []
    for _ in range(100):
        state, moved = move(rng, state)
        accepted.append(moved)
    # Each path ends in one evaluation. Its kick would take two more.
    assert sum(points) < 2 * np.size(accepted)
    assert np.mean(accepted) > 0.85


def test_slopes_that_follow_an_unknown_noise_get_no_curves():
    assert tuned_on(with_noise, "noise", "intercept", "beta")[0].curves is None


# As in test_invariance.py, each chain gets data of its own, for which its prior draw is exact.


def noisy_line(values):
    mean = line(values, "shrunk", OTHER_DESIGN[:12])
    return stats.logistic.logpdf(values.get("y", Y[None, None, :12])[:, 0], mean, values["noise"])


@pytest.fixture(scope="module")
def kernel():
    rng = np.random.default_rng(0)
    names = "scale", "noise", "shrunk"
    coefficients = found_in(noisy_line, *names)
    target = target_of(noisy_line, *names).with_coefficients(coefficients)
    (tuned,) = warmed_up(rng, target).kernels(rng)
    held = {"y": None}
    tuned.approximation.target = target_of(noisy_line, *names, held=held, coefficients=coefficients)
    return tuned


def least_p_value(kernel, index, step_size=None):
    """After some moves of one level from exact draws, and the share of them that were accepted."""
    rng = np.random.default_rng(1)
    target = kernel.approximation.target
    state = target.from_prior(rng, 1500)
    mean = line(state.values, "shrunk", OTHER_DESIGN[:12])
    state = kernel.start(with_values(state, y=rng.logistic(mean, state.values["noise"])[:, None]))
    moves = kernel.moves[target.levels[index]]
    if step_size:
        moves = [replace(move, step_size=np.array([step_size])) for move in moves] * 4
    accepted = []
    for move in moves:
        state, moved = move(rng, state)
        accepted.append(moved.mean())

    values = state.values
    residuals = (values["y"][:, 0] - line(values, "shrunk", OTHER_DESIGN[:12])) / values["noise"]
    standard = values["shrunk"][:, 0] / values["scale"]
    tests = [
        stats.kstest(values["scale"][:, 0], "halfnorm"),
        stats.kstest(values["noise"][:, 0], "halfnorm"),
        stats.kstest(standard.ravel(), "norm"),
        stats.kstest(np.square(standard).sum(axis=1), "chi2", [5]),
        stats.kstest(residuals.ravel(), "logistic"),
    ]
    return min(test.pvalue for test in tests), np.mean(accepted)


@pytest.mark.parametrize(("index", "step_size"), [(0, None), (1, 1.0), (1, 0.3)])
def test_the_moves_keep_exact_draws_exact(kernel, index, step_size):
    p_value, accepted = least_p_value(kernel, index, step_size)
    assert p_value > 1e-4 and accepted > 0.2


def test_wrong_curves_keep_exact_draws_exact(kernel):
    target = kernel.approximation.target
    (predictor,) = target.coefficients.predictors
    sums, slopes = np.random.default_rng(2).normal(size=(2, 10, len(predictor.rows)))
    (move,) = kernel.moves[target.regression]
    misled = replace(move, curves=SlopeCurves.through(predictor, sums, slopes))
    p_value, accepted = least_p_value(replace(kernel, moves={move.level: [misled]}), 1, 1.0)
    assert p_value > 1e-4 and accepted > 0.2


def test_a_path_that_forgets_its_momentum_fails(kernel, monkeypatch):
    propose = Approximation.propose

    def without_momentum(self, rng, state, level, z, reference):
        return propose(self, rng, state, level, z, 0 * reference)

    monkeypatch.setattr(Approximation, "propose", without_momentum)
    assert least_p_value(kernel, 1, 1.0)[0] < 1e-4


@pytest.mark.parametrize("groups", [0, 7])
def test_the_factor_of_a_precision_with_groups(groups):
    design = np.hstack([np.eye(7)[GROUP], DESIGN])
    precision = design.T @ design + np.eye(19)
    root, inverse = np.zeros((2, 19, 19))
    root_and_inverse(precision, groups, root, inverse)
    np.testing.assert_allclose(root, np.linalg.cholesky(precision), atol=1e-10)
    np.testing.assert_allclose(inverse @ root, np.eye(19), atol=1e-10)
