"""The linearised filter, its guided particles and its measured error, against a grid filter."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import abcg
from abcg.errors import Untraceable
from abcg.graph.simulator import Simulator
from abcg.likelihood.kalman import extended, recursions, shift
from abcg.likelihood.kalman.linearised import LinearisedLikelihood
from abcg.tracing.tape import program
from tests.likelihood.kalman.test_linear_states import compartments, first_draw, model_of, read

pytestmark = pytest.mark.filterwarnings("error::abcg.AbcgWarning")
GRID = np.linspace(-3, 3, 151)
SD = 0.4  # of a step
PRIOR = stats.norm(0, 0.3)


def wells(x, pull):
    """The mean of the next state, which has two stable values if the pull is strong."""
    return x + pull * (np.tanh(3 * x) - x)


def model_with(pull, noise, groups, rows, per="unit"):
    """A state that each group's ``tilt`` pushes to one side."""

    def model(y):
        unit, t = np.divmod(np.arange(groups * rows), rows)
        declared = abcg.Model(pd.DataFrame({"unit": unit, "t": t + 1, "y": y}))
        declared.parameter(PRIOR, name="tilt", per=per)

        @declared.state(per="unit", time="t", t0=0, initial=lambda rng, size: np.zeros(size))
        def x(rng, size, x, tilt):
            return rng.normal(wells(x, pull) + tilt / 2, SD)

        declared.observed(name="y", per="unit")(lambda rng, size, x: rng.normal(x, noise, size))
        return declared

    truth = {"tilt": np.zeros(groups) if per else 0.0}
    y = np.reshape(
        model(np.zeros(groups * rows)).simulate(seed=3, fixed=truth)["y"], (groups, rows)
    )
    return model(y.ravel()), y


def on_a_grid(y, tilt, pull, noise):
    """One series' log likelihood, and the distribution of its last state, on ``GRID``."""
    moves = stats.norm.pdf(GRID, wells(GRID[:, None], pull) + tilt / 2, SD) * (GRID[1] - GRID[0])
    seen = stats.norm.pdf(y[:, None], GRID, noise)
    state, total = 1.0 * (np.abs(GRID) < 1e-9), 0.0
    for density in seen:
        state = state @ moves * density
        total += np.log(state.sum())
        state /= state.sum()
    return total, state


def posterior_of_tilt(y, pull, noise):
    tilts = np.linspace(-1.2, 1.2, 61)
    found = [on_a_grid(y, tilt, pull, noise)[0] for tilt in tilts]
    weights = special.softmax(found + PRIOR.logpdf(tilts))
    mean = weights @ tilts
    return mean, np.sqrt(weights @ (tilts - mean) ** 2)


def linearised(model):
    rng, simulator = np.random.default_rng(0), Simulator(model)
    (node,) = simulator.of_kind("observed")
    return simulator, LinearisedLikelihood.found(rng, simulator, node, simulator.prior(rng, 50))


def at(simulator, tilts):
    return simulator.known | {"tilt": np.reshape(tilts, (len(tilts), -1))}


def test_a_change_to_a_kernel_makes_numba_compile_the_extended_filter_again():
    text = "".join(Path(module.__file__).read_text("utf-8") for module in (recursions, program))
    digest = hashlib.sha256(text.encode()).hexdigest()[:8]
    assert digest == extended.CALLED, f'set CALLED = "{digest}" in {extended.__name__}'


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"measure": lambda rng, size, x: np.exp(rng.normal(x, 0.1, size))}, "not normal"),
        ({"measure": lambda rng, size, x: np.maximum(rng.normal(x, 1, size), -3)}, "not normal"),
        ({"step": lambda rng, size, x: x + rng.poisson(1, size)}, "not normal"),
        ({"step": lambda rng, size, x: rng.normal(np.interp(x, [0, 1], [0, 2]), 1)}, "interp"),
        ({"step": lambda rng, size, x: rng.normal(np.flip(x, axis=-1), 1)}, "other results"),
    ],
)
def test_a_process_that_it_cannot_serve_is_refused(changes, cause):
    with pytest.raises(Untraceable, match=cause):
        linearised(model_of(**changes))


@pytest.mark.slow
def test_on_a_linear_process_it_is_exact_and_its_particles_have_no_noise():
    simulator, _, exact, values = read(compartments())
    _, likelihood = linearised(compartments())
    bound, right = likelihood.bind(simulator), exact.bind(simulator)
    np.testing.assert_allclose(bound.by_row(values), right.by_row(values), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(bound.left_out(values), right.left_out(values), rtol=1e-5, atol=1e-5)
    rng = np.random.default_rng(0)
    assert np.abs(shift.gaps(rng, likelihood, simulator, values)).max() < 1e-3

    same = first_draw(simulator, values, 1000)
    drawn, right = (each.complete(rng, simulator, same) for each in (likelihood, exact))
    for found, wanted in [(drawn.data, right.data), (drawn.paths["stock"], right.paths["stock"])]:
        sd = wanted.std(axis=0)
        assert not (abs(found.mean(axis=0) - wanted.mean(axis=0)) > 0.2 * sd + 1e-6).any()
        np.testing.assert_allclose(found.std(axis=0), sd, rtol=0.15, atol=1e-6)


@pytest.mark.slow
def test_guided_particles_give_the_true_likelihood_where_the_linearised_one_is_wrong():
    model, y = model_with(pull=0.8, noise=1.0, groups=1, rows=25)
    simulator, likelihood = linearised(model)
    right, last = on_a_grid(y[0], 0.1, 0.8, 1.0)
    values, rng = at(simulator, np.full(1500, 0.1)), np.random.default_rng(0)
    wrong = likelihood.bind(simulator)(at(simulator, [0.1]))[0, 0]
    found = shift.gaps(rng, likelihood, simulator, values).estimate
    assert abs(wrong - right) > 0.5
    assert wrong + found.mean() == pytest.approx(right, abs=0.1)
    path = likelihood.complete(rng, simulator, values).paths["x"]
    assert path[:, 0, -1].mean() == pytest.approx(last @ GRID, abs=0.1)


@pytest.mark.slow
def test_the_measured_shift_is_the_true_one():
    model, y = model_with(pull=0.5, noise=0.6, groups=8, rows=20, per=None)
    simulator, likelihood = linearised(model)
    tilts = np.linspace(-0.4, 0.4, 41)
    true = [sum(on_a_grid(series, tilt, 0.5, 0.6)[0] for series in y) for tilt in tilts]
    found = likelihood.bind(simulator)(at(simulator, tilts)).sum(axis=1)
    right, wrong = (special.softmax(each + PRIOR.logpdf(tilts)) for each in (true, found))
    mean = wrong @ tilts
    sd = np.sqrt(wrong @ (tilts - mean) ** 2)
    z = stats.norm.ppf((np.arange(600) + 0.5) / 600)
    rng = np.random.default_rng(0)
    measured = shift.measured_shift(
        rng, likelihood, simulator, at(simulator, mean + sd * z), z[:, None]
    )
    assert abs(right @ tilts - mean) > 0.2 * sd
    assert measured.size[0] == pytest.approx(abs(right @ tilts - mean) / sd, abs=0.15)


@pytest.mark.slow
def test_a_state_does_not_pass_its_floor_to_explain_the_data():
    """Data below the floor are that far from it, and no nearer to any state."""
    model = model_of(
        step=lambda rng, size, x, drift: np.maximum(rng.normal(x + drift**2, 1, size), 0),
        measure=lambda rng, size, x: rng.normal(x, 0.01, size),
        table=pd.DataFrame({"t": [1.0], "y": [-0.2]}),
        per=None,
    )
    simulator, likelihood = linearised(model)
    found = likelihood.bind(simulator)(simulator.known | {"drift": np.ones((1, 1))})
    atom = stats.norm.logcdf(-1) + stats.norm.logpdf(-0.2, 0, 0.01)
    assert found[0, 0] == pytest.approx(atom, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pull", "noise", "filter_"), [(0.3, 0.1, "linearised"), (0.9, 1.0, "particle")]
)
def test_a_fit_keeps_it_only_where_it_is_right(pull, noise, filter_):
    model, y = model_with(pull, noise, groups=3, rows=20)
    run = abcg.gibbs(model, draws=300, seed=1)
    assert json.loads(run.attrs["likelihood"]) == {"y": "filtered"}
    assert ("no linearised Kalman filter" in run.attrs["plan"]) == (filter_ == "particle")
    assert ("surrogate_error" in run.children) == (filter_ == "linearised")
    for series, draws in zip(y, run["posterior/tilt"].values.reshape(-1, 3).T, strict=True):
        mean, sd = posterior_of_tilt(series, pull, noise)
        assert draws.mean() == pytest.approx(mean, abs=0.25 * sd)
        assert draws.std() == pytest.approx(sd, rel=0.15)
