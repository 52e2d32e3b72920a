"""Which likelihood a fit gets, what it says of that, and whether the posterior is right."""

import json

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.cli import main
from tests.cases import MEAN, Y, assert_near, location, on_grid
from tests.runs.processes import ROOT

pytestmark = [
    pytest.mark.filterwarnings("ignore::abcg.AbcgWarning"),
    pytest.mark.usefixtures("no_network_trials"),
]
QUICK = {"draws": 200, "seed": 1}


def hidden(rng, size, mu):
    state = rng.uniform(-1e-3, 1e-3, size)
    return rng.normal(mu + state, 1)


def kind(run):
    return json.loads(run.attrs["likelihood"])["y"]


def counted():
    calls = []

    def y(rng, size, mu):
        calls.append(size[0])
        return rng.normal(mu, 1, size)

    return location(y, summary=None), calls


def test_a_last_draw_is_exact_and_its_calls_are_counted():
    model, calls = counted()
    run = abcg.gibbs(model, **QUICK)
    assert kind(run) == "exact" and "exact" in run.attrs["plan"]
    assert run["surrogate_error/mu"] == 0
    assert (
        0.95 * sum(calls) < run.attrs["simulations"] + run.attrs["check_simulations"] <= sum(calls)
    )
    assert_near(run["posterior/mu"])


@pytest.mark.parametrize(("budget", "expected"), [(600, "emulated"), (1_000_000, "exact")])
def test_no_kind_passes_its_budget(budget, expected):
    model, calls = counted()
    run = abcg.gibbs(model, budget=budget, **QUICK)
    assert kind(run) == expected
    assert sum(calls) == run.attrs["simulations"] + run.attrs["check_simulations"] <= budget
    assert_near(run["posterior/mu"])


@pytest.mark.parametrize("asked", [{"likelihood": "learned"}, {"step": "surrogate"}])
def test_it_is_learned_when_asked(asked):
    assert kind(abcg.gibbs(location(summary=None), budget=400, **QUICK | asked)) == "learned"


def test_a_summary_is_kept_unless_the_exact_likelihood_is_asked_for():
    run = abcg.gibbs(location(), budget=400, **QUICK)
    assert kind(run) == "learned" and "its data have a summary" in run.attrs["plan"]
    assert kind(abcg.gibbs(location(), likelihood="exact", **QUICK)) == "exact"


def test_a_hidden_state_is_learned_and_its_line_is_named():
    model = location(hidden, summary=None)
    run = abcg.gibbs(model, budget=400, **QUICK)
    assert kind(run) == "learned" and "state = rng.uniform" in run.attrs["plan"]
    with pytest.raises(abcg.AbcgError, match=r"no exact likelihood.*state = rng\.uniform"):
        abcg.gibbs(model, likelihood="exact")


def test_a_declared_density_costs_no_simulation():
    density = lambda y, mu: stats.norm.logpdf(y, mu)  # noqa: E731
    run = abcg.gibbs(location(hidden, log_density=density), budget=2000, **QUICK)
    assert kind(run) == "exact"
    assert_near(run["posterior/mu"])


def test_a_density_that_fails_only_at_the_posterior_is_given_up():
    def y(rng, size, mu):
        drawn = np.array(rng.normal(mu, 0.001, size))
        return drawn + (np.abs(mu - MEAN) < 0.002) * np.random.default_rng(0).normal(0, 1e-4, size)

    model = location(y, data=MEAN + 0.001 * (Y - MEAN), summary=None)
    with pytest.raises(abcg.AbcgError, match="no exact likelihood"):
        abcg.gibbs(model, likelihood="exact", **QUICK)


def test_a_slow_simulator_is_emulated_unasked():
    model, calls = counted()
    run = abcg.gibbs(model, speed={"y": "very slow"}, **QUICK)
    assert kind(run) == "emulated" and "too slow" in run.attrs["plan"] and sum(calls) < 2000
    assert_near(run["posterior/mu"])


def more_trials_above(rng, size, mu):
    return rng.binomial(np.where(mu > 4.5, 30, 20), 1 / (1 + np.exp(5 - mu)), size)


def change_at(rng, size, mu):
    return rng.poisson(np.where(np.arange(8) < mu, 12, 18), size)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulator", "prior"), [(more_trials_above, None), (change_at, stats.randint(0, 9))]
)
def test_what_an_emulator_cannot_follow_is_learned(simulator, prior):
    model = location(simulator, prior, data=[14, 17, 15, 16, 13, 18, 15, 14], summary=None)
    assert kind(abcg.gibbs(model, budget=1000, check=False, draws=20, seed=1)) == "learned"


@pytest.mark.slow
def test_a_hidden_draw_that_only_the_rounds_meet_is_learned():
    model = abcg.Model()
    model.parameter(stats.norm(), name="mu")
    model.covariate("odd", np.arange(20) == 17, per="group")

    @model.observed(np.random.default_rng(0).normal(size=(20, 3)), per="group", vectorized=False)
    def y(rng, size, mu, odd):
        return rng.normal(mu + (rng.normal() if odd else 0), 1, size)

    assert kind(abcg.gibbs(model, budget=600, check=False, draws=20, seed=1)) == "learned"


def test_data_that_are_possible_only_one_by_one_are_not_fitted_in_silence():
    model = location(lambda rng, size, mu: rng.uniform(mu, mu + 1, size), data=[0, 2], summary=None)
    with pytest.raises(abcg.AbcgError, match="no parameters were found"):
        abcg.gibbs(model, likelihood="exact", **QUICK)


def test_each_node_gets_its_own_kind():
    model = location(summary=None)
    model.observed(Y, name="x")(hidden)
    run = abcg.gibbs(model, budget=4000, **QUICK)
    assert json.loads(run.attrs["likelihood"]) == {"y": "emulated", "x": "learned"}
    grid = np.linspace(0, 3, 500)
    log_density = 2 * stats.norm.logpdf(Y[:, None], grid).sum(axis=0) - grid**2 / 8
    assert_near(run["posterior/mu"], *on_grid(grid, log_density))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"likelihood": "guessed"}, "must be one of 'exact', 'filtered', 'emulated', 'learned'"),
        ({"likelihood": "exact", "step": "best"}, "uses no likelihood"),
        ({"likelihood": "exact", "budget": 500}, "budget does not leave"),
        ({"likelihood": "stored"}, "Give that run as likelihood="),
        ({"speed": {"y": "fast"}}, "speed must be"),
        ({"steps": {"mu": {"kind": "Exact", "holds_code": True}}}, "Give the step itself"),
        ({"steps": {"mu": "best"}}, "must be a step"),
    ],
)
def test_what_cannot_be_had_is_refused(settings, words):
    with pytest.raises(abcg.AbcgError, match=words):
        abcg.gibbs(location(summary=None), **settings)


@pytest.mark.slow
def test_the_command_says_and_stores_the_kind(tmp_path, capsys):
    model, output = f"{ROOT}/examples/plants.py:growth", tmp_path / "run.nc"
    words = [model, str(ROOT / "examples/plants.csv"), "--output", str(output), "--draws", "100"]
    assert main(["fit", *words, "--likelihood", "exact", "--seed", "1"]) == 0
    assert "the likelihood of 'height': exact" in capsys.readouterr().out
    assert json.loads(abcg.load(output).attrs["likelihood"]) == {"height": "exact"}
