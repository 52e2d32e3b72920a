"""The plan of each combination of options, and runs that are repeated from their settings."""

import itertools
import json
from dataclasses import FrozenInstanceError
from unittest import mock

import numpy as np
import pytest
from distributed import Client
from scipy import stats

import abcg
from abcg.inference import gibbs as module

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
Y = np.random.default_rng(0).normal(1, 1, 8)


def last_draw(rng, size, mu, noise):
    return rng.normal(mu, noise, size)


def hidden(rng, size, mu, noise):
    return rng.normal(rng.uniform(mu - 1e-3, mu + 1e-3, size), noise)


def series(rng, size, mu, noise):
    values = [np.zeros((*size[:-1], 1))]
    for _ in range(size[-1]):
        values.append(rng.normal(mu + values[-1] / 2, noise))
    return np.concatenate(values[1:], axis=-1)


def density(y, mu, noise):
    return stats.norm.logpdf(y, mu, noise)


def model_of(simulator=last_draw, **declared):
    model = abcg.Model()
    model.parameter(stats.norm(0, 2), name="mu")
    model.parameter(stats.uniform(0.5, 1), name="noise")
    model.observed(Y, name="y", **declared)(simulator)
    return model


class Planned(Exception):
    """Ends a fit as soon as it has its plan."""


def plan_of(model, **settings):
    def stop(fit, plan):
        raise Planned(plan)

    with mock.patch.object(module, "carry_out", stop), pytest.raises(Planned) as stopped:
        abcg.gibbs(model, seed=1, **settings)
    return stopped.value.args[0]


def kind_of(plan):
    return plan.kinds.get("y", "tables")


@pytest.fixture(scope="module")
def client():
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, processes=False, **loopback) as client:
        yield client


def expected_kind(summary, log_density, budget):
    """The table of docs/likelihoods.md, for a quick simulator that ends in a draw."""
    if log_density:
        return "exact"
    if summary:
        return "learned" if budget else "tables"
    return "emulated" if budget == 1000 else "exact"


MODELS = list(itertools.product([None, np.mean], [None, density], [None, 1000, 10**6], [0, 1]))
PLACES = list(itertools.product([None, 60], [False, True], [False, True]))[1:]
# A time-out starts a process, so the models take the places in turn.
CROSSED = [
    pytest.param(*model, *place, marks=[pytest.mark.slow] if place[0] and i != 3 else [])
    for i, model in enumerate(MODELS)
    for j, place in enumerate(PLACES)
    if (i - j) % (7 if place[0] else 4) == 0
]


@pytest.mark.parametrize(("summary", "log_density", "budget", "fixed"), MODELS)
def test_the_plan_follows_the_rule(summary, log_density, budget, fixed):
    model = model_of(summary=summary, log_density=log_density)
    plan = plan_of(model, budget=budget, fixed={"noise": 1} if fixed else None)
    assert kind_of(plan) == expected_kind(summary, log_density, budget)
    free = ["mu"] if fixed else ["mu", "noise"]
    assert list(plan.on_likelihood) == ([] if kind_of(plan) == "tables" else free)
    assert bool(plan.shares) == bool(budget)
    if budget:
        assert 0.75 * budget < sum(plan.shares.values()) < budget
        assert plan.shares["checks"] == 64
    with pytest.raises(FrozenInstanceError):
        plan.problem = None


@pytest.mark.parametrize(
    ("summary", "log_density", "budget", "fixed", "timeout", "stored", "spread"), CROSSED
)
def test_where_calls_are_made_changes_no_plan(
    summary, log_density, budget, fixed, timeout, stored, spread, tmp_path, request
):
    model = model_of(summary=summary, log_density=log_density)
    settings = {"budget": budget, "fixed": {"noise": 1} if fixed else None}
    places = {
        "timeout": timeout,
        "checkpoint": tmp_path if stored else None,
        "client": request.getfixturevalue("client") if spread else None,
    }
    placed = plan_of(model, **settings, **places)
    assert kind_of(placed) == expected_kind(summary, log_density, budget)
    assert placed.as_stored() == plan_of(model, **settings).as_stored()


@pytest.mark.parametrize(
    ("simulator", "settings", "expected"),
    [
        (last_draw, {"speed": {"y": "slow"}}, "emulated"),
        (last_draw, {"speed": {"y": "very slow"}}, "emulated"),
        (last_draw, {"likelihood": "emulated"}, "emulated"),
        (last_draw, {"likelihood": "emulated", "budget": 10**6}, "emulated"),
        (last_draw, {"likelihood": "exact", "speed": {"y": "very slow"}}, "exact"),
        (last_draw, {"likelihood": "learned"}, "learned"),
        (last_draw, {"step": "surrogate"}, "learned"),
        (last_draw, {"budget": 150}, "learned"),
        (last_draw, {"table_size": 50}, "tables"),
        (series, {}, "exact"),
        (series, {"speed": {"y": "slow"}}, "exact"),
        (series, {"speed": {"y": "very slow"}}, "learned"),
        (series, {"budget": 1000}, "learned"),
        (hidden, {}, "learned"),
    ],
)
def test_the_other_rows_of_the_rule(simulator, settings, expected):
    assert kind_of(plan_of(model_of(simulator), **settings)) == expected


def test_an_emulator_that_is_asked_for_ignores_a_summary_and_a_density():
    model = model_of(summary=np.mean, log_density=density)
    assert kind_of(plan_of(model, likelihood="emulated")) == "emulated"


@pytest.mark.parametrize(("simulator", "cause"), [(series, "one by one"), (hidden, "rng.uniform")])
def test_an_emulator_that_cannot_be_had_is_refused(simulator, cause):
    with pytest.raises(abcg.AbcgError, match=f"no emulated likelihood.*{cause}"):
        abcg.gibbs(model_of(simulator), likelihood="emulated")


def test_a_plan_that_gives_way_says_why():
    summary = abcg.Summary(np.mean, distance=lambda a, b: np.abs(a - b).sum(-1))
    plan = plan_of(model_of(summary=summary), budget=10**7)
    assert kind_of(plan) == "tables"
    assert plan.changes == ["table steps, since the summary of 'y' has a distance of its own"]


FEW = {"draws": 20, "chains": 2}


@pytest.mark.parametrize(
    ("method", "declared", "settings"),
    [
        ("gibbs", {}, {"fixed": {"noise": 1}, "store": ["mu"]}),
        ("gibbs", {}, {"budget": 400, "check": False}),
        ("gibbs", {}, {"speed": {"y": "slow"}, "check": False}),
        pytest.param("gibbs", {}, {"budget": 300, "likelihood": "learned"}, marks=pytest.mark.slow),
        ("gibbs", {"summary": np.mean}, {"fixed": {"noise": 1}, "check": False}),
        (
            "gibbs",
            {},
            {"steps": {"mu": abcg.Tolerance(5.0), "noise": abcg.Best(7)}},
        ),
        ("rejection", {}, {"budget": 2000}),
        ("rejection", {}, {"tolerance": 10.0}),
        ("smc", {}, {"steps": 2, "repeats": 2}),
    ],
)
def test_stored_settings_repeat_a_run(method, declared, settings):
    sample, model = getattr(abcg, method), model_of(**declared)
    run = sample(model, seed=2**63 - 1, **FEW, **settings)
    again = sample(model, seed=run.attrs["seed"], **json.loads(run.attrs["settings"]))
    assert again.identical(run)
