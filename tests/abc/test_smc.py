"""SMC on hierarchies, and on every kind of prior that ABC-Gibbs reads."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.abc import particle_moves
from abcg.abc.blocks.partition import whole_block
from abcg.abc.particles import Space, hits
from abcg.graph.simulator import Simulator
from abcg.models.gk import gk
from abcg.models.ma2 import ma2
from abcg.tracing.priors.choice import ModelPriors
from tests.cases import Y, assert_near, fit, location, on_grid, said


def nested():
    """With a parameter for each kind of move, and data in two plates."""
    model = abcg.Model()
    model.plate("school", "abcd", within=("region", "nnss"))
    model.parameter(stats.halfnorm(0, 1), name="tau")
    model.parameter(stats.norm(0, 0.5), name="shift")
    model.parameter(lambda rng, size, tau: rng.normal(0, tau, size), name="level", per="region")
    model.parameter(
        lambda rng, size, level: rng.gamma(2, np.exp(level), size), name="rate", per="school"
    )
    counts = {"a": [4], "b": [6], "c": [1], "d": [0]}
    model.observed(counts, name="y", per="school")(lambda rng, size, rate: rng.poisson(rate, size))
    model.observed({"n": [1.5], "s": [-1.0]}, name="z", per="region")(
        lambda rng, size, level, shift: rng.normal(level + shift, 1, size)
    )
    return model


def drift(repeats, by_group, sweeps=12):
    """The largest change of a mean, in standard errors, as the moves act on exact ABC draws."""
    simulator, rng = Simulator(nested()), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        priors = ModelPriors(rng, simulator, simulator.prior(rng, 100))
        space = Space(whole_block(simulator), priors.forms, repeats, by_group)
        particles = space.from_prior(rng, 40_000)
        tolerance = np.quantile(particles.distance, 0.05)
        kept = rng.random(40_000) < hits(particles.distance, tolerance) / repeats
        particles = particles.picked(np.flatnonzero(kept))

        def moments():
            z = np.hstack([z[..., 0] for z in particles.state.coordinates.values()])
            return np.column_stack([z, z**2, hits(particles.distance, tolerance)])

        before, moves = moments(), particle_moves.adaptive_moves(space)
        for move in moves:
            move.fit(particles)
        for move in moves * sweeps:
            move(rng, particles, tolerance)
    assert all(move.travelled(particles) > 0.15 for move in moves)
    assert hits(particles.distance, tolerance * (1 + 1e-8)).all()
    change = moments() - before
    return np.max(np.abs(change.mean(axis=0)) / (change.std(axis=0) + 1e-9) * len(change) ** 0.5)


@pytest.mark.parametrize(("repeats", "by_group"), [(1, True), (3, True), (1, False)])
def test_the_adaptive_moves_leave_the_abc_posterior_as_it_is(repeats, by_group):
    assert drift(repeats, by_group) < 4


def test_a_move_that_accepts_too_readily_does_not(monkeypatch):
    true = particle_moves.GroupMove._accepted_in_turn

    def lenient(self, rng, old, new, tolerance, needed):
        return true(self, rng, old, new, tolerance, needed / 3)

    monkeypatch.setattr(particle_moves.GroupMove, "_accepted_in_turn", lenient)
    assert drift(1, True) > 4


FAILURES = np.array([5, 1, 5, 14, 3, 19, 1, 1, 4, 22])
HOURS = np.array([94.3, 15.7, 62.9, 126, 5.24, 31.4, 1.05, 1.05, 2.1, 10.5])


def pumps():
    model = abcg.Model(pd.DataFrame({"pump": range(10), "hours": HOURS, "failures": FAILURES}))
    model.parameter(stats.expon(), name="a")
    model.parameter(stats.gamma(0.1), name="b")
    model.parameter(lambda rng, size, a, b: rng.gamma(a, 1 / b, size), name="rate", per="pump")

    @model.observed(per="pump")
    def failures(rng, size, rate, hours):
        return rng.poisson(np.minimum(rate * hours, 1e15), size)

    return model


@pytest.mark.slow
def test_ten_gamma_poisson_groups_get_their_exact_posterior():
    run = fit(pumps(), abcg.smc, draws=1000)
    log_a, log_b = np.meshgrid(np.linspace(-4, 2, 200), np.linspace(-8, 3, 200))
    a, b = np.exp(log_a)[..., None], np.exp(log_b)[..., None]
    log_density = stats.nbinom.logpmf(FAILURES, a, b / (b + HOURS)).sum(axis=-1)
    log_density += log_a + 0.1 * log_b - (a + b)[..., 0]
    assert_near(np.log(run.posterior.a), *on_grid(log_a, log_density))
    assert_near(np.log(run.posterior.b), *on_grid(log_b, log_density))
    for pump in (0, 9):
        given = stats.gamma(a[..., 0] + FAILURES[pump], scale=1 / (b[..., 0] + HOURS[pump]))
        mean, between = on_grid(given.mean(), log_density)
        within = on_grid(given.var(), log_density)[0]
        assert_near(run.posterior.rate[..., pump], mean, (between**2 + within) ** 0.5)
    assert said(run) == ""


def shared_and_group_effects(simulator):
    model = abcg.Model()
    model.parameter(stats.norm(0, 5), name="mu")
    model.parameter(stats.norm(0, 0.3), name="effect", per="group")
    data = np.random.default_rng(1).normal(2, 1, (10, 4))
    model.observed(data, name="y", per="group", summary=np.mean)(simulator)
    return model


def test_a_stall_is_named_and_no_more_simulations_are_advised():
    model = shared_and_group_effects(lambda rng, size, mu, effect: rng.normal(mu + effect, 1, size))
    warnings = said(fit(model, abcg.smc, draws=500))
    assert "the posterior of 'mu' is too wide" in warnings and "moves stalled by step" in warnings
    assert "imulate more" not in warnings


def test_a_run_that_its_budget_ends_asks_for_a_larger_one():
    warnings = said(fit(location(prior=stats.norm(0, 50)), abcg.smc, budget=12_000))
    assert "too wide" in warnings and "Raise the budget" in warnings and "stalled" not in warnings


def test_groups_that_the_simulator_ties_are_moved_together(monkeypatch):
    def centred(rng, size, mu, effect):
        return rng.normal(mu + effect - effect.mean(axis=1, keepdims=True), 1, size)

    monkeypatch.delattr(particle_moves, "GroupMove")
    run = fit(shared_and_group_effects(centred), abcg.smc, draws=100, check=False)
    assert run.history.sizes["step"] > 10


def test_a_prior_needs_no_density_of_the_users():
    assert_near(
        fit(location(prior=lambda rng, size: rng.normal(0, 2, size)), abcg.smc).posterior.mu
    )


@pytest.mark.parametrize("steps", [None, 25])
def test_a_whole_number_is_moved(steps):
    model = location(lambda rng, size, mu: rng.binomial(mu, 0.5, size), stats.poisson(20), [14])
    drawn = fit(model, abcg.smc, draws=1000, steps=steps).posterior.mu
    assert drawn.dtype.kind == "i"
    assert_near(drawn, 24, 10**0.5)


def test_a_clip_that_binds_only_at_the_posterior_is_found_there():
    model = abcg.Model()
    model.parameter(stats.norm(3.2, 1), name="mu")
    model.parameter(
        lambda rng, size, mu: np.asarray(rng.normal(mu, 0.1, size)).clip(-0.5), name="x"
    )
    model.observed([-0.6], name="y")(lambda rng, size, mu: rng.normal(mu, 0.05, size))
    model.observed([0.0], name="z")(lambda rng, size, x: rng.normal(x, 50, size))
    drawn = fit(model, abcg.smc, check=False).posterior
    assert drawn.x.min() == -0.5 and (drawn.x == -0.5).mean() > 0.4


@pytest.mark.slow
def test_an_angle_stays_on_its_turn_and_has_its_posterior():
    model = location(
        lambda rng, size, mu: rng.vonmises(mu, 4, size),
        stats.vonmises(1, loc=3),
        data=3 + 0.5 * (Y - Y.mean()),
        summary=lambda y: (np.cos(y).mean(axis=-1), np.sin(y).mean(axis=-1)),
    )
    assert np.abs(fit(model, abcg.smc, steps=10, check=False).posterior.mu).max() <= np.pi
    drawn = fit(model, abcg.smc, draws=1000).posterior.mu
    assert np.abs(drawn).max() <= np.pi
    concentration = 1 + 4 * np.cos(0.5 * (Y - Y.mean())).sum()
    assert_near(drawn % (2 * np.pi), 3, stats.vonmises(concentration).std())


@pytest.mark.parametrize("build", [gk, ma2])
def test_the_papers_models_are_moved_on_their_own_scales(build):
    simulator, rng = Simulator(build(np.ones((5, 9)).cumsum(axis=1))), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        draws = simulator.prior(rng, 400)
        forms = ModelPriors(rng, simulator, draws, prefer_density=True).on_their_own_scales()
    for name, prior in forms.items():
        z = draws[name].reshape(400, -1, prior.width)
        np.testing.assert_array_equal(prior.value(z, draws), draws[name])
