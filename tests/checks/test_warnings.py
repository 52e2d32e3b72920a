import json
import warnings

import numpy as np
import pytest

import abcg
from abcg.models.ma2 import ma2
from abcg.models.mixture import mixture
from abcg.models.normal import normal
from tests.cases import fit, location, said
from tests.zoo import confounded, normal_data, plain_normal, schools

DATA = normal_data()


def told(model, method=abcg.gibbs, **settings):
    """The run's warnings as one text; those raised and those stored must be the same."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tree = method(model, **{"draws": 300, "chains": 2, "seed": 1} | settings)
    raised = [str(warning.message) for warning in caught]
    assert raised == json.loads(tree.attrs["warnings"])
    return "\n".join(raised)


@pytest.mark.parametrize("seed", range(3))
def test_a_sound_run_says_nothing(seed):
    assert told(normal(normal_data(seed)), seed=seed) == ""


def test_sound_rejection_and_smc_say_nothing():
    assert (
        told(normal(DATA[:2]), abcg.rejection) == told(normal(DATA[:2]), abcg.smc, steps=45) == ""
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_counter_example_trips_the_default_table_step(seed):
    text = told(mixture(), step="regression", draws=1000, chains=4, seed=seed)
    assert "the chains disagree on theta" in text or "too few effective draws of theta" in text


def test_too_few_draws():
    assert "too few effective draws" in told(normal(DATA), draws=25)


@pytest.mark.slow
def test_confounded_parameters_are_pointed_to_a_joint_block():
    assert "model.block('beta', 'mu')" in told(confounded(joint=False))
    assert told(confounded(joint=True)) == ""


@pytest.mark.parametrize("settings", [{}, {"step": "best", "table_size": 300}])
def test_an_outlying_group_is_named(settings):
    data = {f"g{j}": row + 12 * (j == 7) for j, row in enumerate(DATA)}
    assert "no candidate for 'mu' (group g7) comes near" in told(normal(data), **settings)


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "block"), [(4, "'alpha'"), (50, "'mu'")])
def test_data_out_of_the_priors_reach(shift, block):
    assert f"no candidate for {block}" in told(normal(DATA + shift))


@pytest.mark.data("fluxcorrige8GHz.csv")
def test_flux_series_five_is_named(mirror):
    path = mirror / "fluxcorrige8GHz.csv"
    sizes = {"beta": 500, "sigma": 100, "alpha": 100, "varsigma": 100}
    text = told(ma2(abcg.read_table(path)), step="best", table_size=sizes, chains=1)
    assert "no candidate for 'sigma' (series 0316+413" in text


@pytest.mark.slow
def test_a_table_that_is_too_small():
    assert "a table of 10 is too small for 'alpha'" in told(
        normal(DATA), step="best", table_size=10
    )
    assert "a table of 30 is too small" in told(schools(), step="best", table_size=30, draws=1000)


def test_rejection_in_many_dimensions():
    assert "is too wide" in told(normal(DATA), abcg.rejection, table_size=10_000)


def test_many_non_finite_simulations():
    def fragile(x):
        return np.where(x[..., 0] > 3, np.nan, x.mean(axis=-1))

    assert "simulations for 'alpha' were not finite" in told(plain_normal(DATA - 3, fragile))


@pytest.mark.slow
def test_data_that_the_model_cannot_reproduce():
    centre = DATA.mean(axis=1, keepdims=True)
    assert "across every group (sd" in told(normal(centre + 1.5 * (DATA - centre)))
    wild = np.where(np.arange(20)[:, None] == 4, centre + 6 * (DATA - centre), DATA)
    assert "does not reproduce the data 'x' in group 4 (sd" in told(normal(wild))


def test_the_summary_has_a_row_for_each_scalar():
    tree = abcg.gibbs(normal({"a": DATA[0], "b": DATA[1]}), draws=200, seed=1, check=False)
    table = abcg.summarize(tree)
    assert list(table.index) == ["alpha", "mu[a]", "mu[b]"]
    assert table.loc["mu[b]", "mean"] == pytest.approx(tree.posterior.mu[..., 1].mean())
    assert (table.r_hat < 1.05).all() and (table.ess > 300).all()


@pytest.mark.parametrize(
    ("method", "settings"), [(abcg.gibbs, {}), (abcg.rejection, {"table_size": 2000})]
)
def test_a_simulator_with_no_noise_is_told_how_to_add_some(method, settings):
    run = fit(location(lambda rng, size, mu: np.broadcast_to(mu, size)), method, **settings)
    assert said(run).startswith("the simulator of 'y' has no noise")
    assert "rng.normal(curve, sigma, size)" in said(run)


def test_counts_that_the_data_leave_no_choice_have_noise():
    model = location(lambda rng, size, mu: rng.poisson(np.exp(5 * mu - 9), size), data=[0, 0])
    assert "no noise" not in said(fit(model, step="best"))
