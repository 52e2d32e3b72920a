"""A function that fails beside the posterior is named, and one that fails far from it is not."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.checks.cut_off import Reach

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
Y = 3 + stats.norm.ppf((np.arange(12) + 0.5) / 12)  # the posterior of mu is 3, with an sd of 0.29
slow = pytest.mark.slow


def refuse(failing):
    if np.any(failing):
        raise RuntimeError("the solver failed")


def normal(rng, size, mu):
    return rng.normal(mu, 1, size)


def location(simulator=normal, prior=None, **options):
    model = abcg.Model()
    model.parameter(prior or stats.norm(3, 5), name="mu")
    model.observed(Y, name="y", **options)(simulator)
    return model


def raising(limit):
    return location(lambda rng, size, mu: refuse(mu > limit) or normal(rng, size, mu))


def returning_nan(limit):
    return location(lambda rng, size, mu: np.where(mu > limit, np.nan, normal(rng, size, mu)))


def with_a_negative_sd(limit):
    return location(lambda rng, size, mu: rng.normal(mu, np.where(mu > limit, -1, 1), size))


def censored_with_a_nan_mean(limit):
    def y(rng, size, mu):
        return np.maximum(rng.normal(mu + 0 * np.sqrt(limit - mu), 1, size), Y.min())

    return location(y)


def derived_nan(limit):
    model = location(lambda rng, size, level: normal(rng, size, level))
    model.derived(lambda mu: mu + 0 * np.sqrt(limit - mu), name="level")
    return model


def derived_raising(limit):
    model = location(lambda rng, size, level: normal(rng, size, level))
    model.derived(lambda mu: refuse(mu > limit) or mu, name="level")
    return model


def density_raising(limit):
    return location(log_density=lambda y, mu: refuse(mu > limit) or stats.norm.logpdf(y, mu))


def prior_failing(limit):
    """A group's prior fails by its parent, which the data pin down."""
    model = abcg.Model()
    model.parameter(stats.norm(3, 5), name="centre")
    model.parameter(
        lambda rng, size, centre: rng.normal(centre, np.where(centre > limit, -1, 0.1), size),
        name="mu",
    )
    model.observed(Y, name="y")(normal)
    return model


def about_failures(run):
    return [text for text in json.loads(run.attrs["warnings"]) if " failed (" in text]


def fit(model, **settings):
    return abcg.gibbs(model, seed=1, draws=150, **settings)


KINDS = [
    pytest.param(raising, "'y'", marks=slow),
    (returning_nan, "'y'"),
    (with_a_negative_sd, "'y'"),
    pytest.param(censored_with_a_nan_mean, "'y'", marks=slow),
    pytest.param(derived_nan, "'level'", marks=slow),
    pytest.param(derived_raising, "'level'", marks=slow),
    pytest.param(density_raising, "the log density of 'y'", marks=slow),
    pytest.param(prior_failing, "'mu'", marks=slow),
]


@pytest.mark.parametrize(("model", "owner"), KINDS)
def test_a_failure_that_cuts_the_posterior_is_named_and_a_far_one_is_only_listed(model, owner):
    (warning,) = about_failures(fit(model(3.3)))
    assert f"simulations of {owner} failed" in warning and "cut off" in warning
    far = fit(model(6))
    assert json.loads(far.attrs["warnings"]) == []
    assert f"simulations of {owner} failed" in far.attrs["plan"]


def test_so_is_one_in_a_small_share_of_a_table():
    def y(rng, size, mu):
        return np.where((mu > 3) & (mu < 4), np.nan, normal(rng, size, mu))

    model = location(y, stats.norm(3, 60), summary=np.mean)
    run = abcg.rejection(model, seed=1, draws=100, table_size=100_000)
    (record,) = json.loads(run.attrs["failures"])
    assert sum(record["failed"].values()) < 0.01 * record["tried"]
    assert "cut off" in about_failures(run)[0]


def test_rare_failures_by_chance_cut_nothing_off():
    def y(rng, size, mu):
        return np.where(rng.random(size) < 1e-4, np.nan, normal(rng, size, mu))

    run = abcg.rejection(location(y, summary=np.mean), seed=1, draws=200, table_size=50_000)
    assert json.loads(run.attrs["failures"]) and not about_failures(run)


@pytest.mark.parametrize(("limit", "warned"), [(30, True), pytest.param(60, False, marks=slow)])
def test_a_failure_is_held_against_its_own_group(limit, warned):
    """The first group fails above a tenth of the limit, where the others' posteriors may lie."""
    levels, doses = np.repeat([3, 6, 6.5, 7], 12), np.repeat([10, 1, 1, 1], 12)
    table = pd.DataFrame({"group": levels, "dose": doses, "y": np.tile(Y - 3, 4) + levels})
    model = abcg.Model(table)
    model.parameter(stats.norm(3, 5), name="mu", per="group")

    @model.observed(per="group")
    def y(rng, size, mu, dose):
        return rng.normal(np.where(mu * dose > limit, np.nan, mu), 1, size)

    run = fit(model)
    assert json.loads(run.attrs["failures"]) and bool(about_failures(run)) == warned


def test_values_that_the_prior_or_the_data_rule_out_are_no_failures():
    model = abcg.Model()
    model.parameter(stats.uniform(0, 3), name="top")
    model.parameter(lambda rng, size, top: rng.uniform(0, top, size), name="start")

    @model.observed(Y)
    def y(rng, size, top, start):
        return start + rng.lognormal(np.sqrt(top - start), 1, size)

    assert json.loads(fit(model).attrs["failures"]) == []


def test_the_reach_of_draws_follows_their_correlation_and_takes_in_whole_neighbours():
    first, second = np.random.default_rng(1).normal(size=(2, 2000))
    ridge = Reach([first, first + second / 100])
    assert ridge.holds(np.array([2.8, 2.8])) and not ridge.holds(np.array([3.6, 3.6]))
    assert not ridge.holds(np.array([1.0, -1.0]))
    constant = Reach([np.full(100, 3)])
    assert [constant.holds(np.array([k])) for k in (4, 5)] == [True, False]


@slow
@pytest.mark.parametrize(("limit", "warned"), [(4, True), (5.8, False)])
def test_a_shard_judges_the_groups_that_the_checks_do_not_see(limit, warned):
    """One group of 1,200 has its posterior at 4.2, with an sd of 0.28."""
    data = (
        np.random.default_rng(0).normal(0, 0.5, (1200, 3)) + np.linspace(-1.5, 1.5, 1200)[:, None]
    )
    data[777] = 4.5
    model = abcg.Model()
    model.parameter(stats.norm(0, 1), name="centre")
    model.parameter(lambda rng, size, centre: rng.normal(centre, 1, size), name="mu", per="group")

    @model.observed(data, per="group")
    def y(rng, size, mu):
        return rng.normal(np.where(mu > limit, np.nan, mu), 0.5, size)

    run = abcg.gibbs(model, seed=1, draws=40)
    assert "shards" in run.attrs["plan"] and json.loads(run.attrs["failures"])
    assert bool(about_failures(run)) == warned


def test_a_failure_at_a_scale_of_zero_cuts_nothing_off():
    scale = np.abs(np.random.default_rng(0).normal(size=(2000, 1)))
    reach = Reach([scale])
    assert not reach.holds(np.array([0.0])) and not reach.holds(np.array([1e-20]))
    assert reach.holds(np.array([-0.01])) and reach.holds(np.array([0.01]))
