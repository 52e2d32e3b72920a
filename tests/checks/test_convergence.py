"""The judgement of chains, on draws made by hand."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import abcg
from abcg.checks import convergence
from abcg.simulation.moments import Moments

NOISE = np.random.default_rng(0).normal(size=(4, 400))
CONTINUOUS = np.random.default_rng(1).normal(size=2000)
WHOLE = np.random.default_rng(1).integers(1, 10**6, 2000)


def posterior(draws):
    return xr.Dataset({"theta": (("chain", "draw"), draws)})


def told(draws, prior=CONTINUOUS):
    return "\n".join(convergence.problems(posterior(draws), [], {"theta": prior[:, None]}))


def summary(draws):
    return abcg.summarize(xr.DataTree.from_dict({"posterior": posterior(draws)})).loc["theta"]


@pytest.mark.parametrize("unit", [1e-200, 1e-18, 1e-9, 1, 1e200])
def test_the_units_do_not_matter(unit):
    one_excursion = NOISE.copy()
    one_excursion[0, 100:125] += 60
    assert told(unit * NOISE) == ""
    assert told(unit * one_excursion) == told(one_excursion) != ""
    scaled, plain = summary(unit * NOISE), summary(NOISE)
    assert scaled["sd"] / unit == pytest.approx(plain["sd"])
    assert scaled["ess"] == pytest.approx(plain["ess"])


def test_one_chain_that_never_moved_is_named():
    draws = NOISE.copy()
    draws[2] = 0.6
    assert told(draws).startswith("chain 2 never moved in theta")


@pytest.mark.parametrize("chains", [1, 4])
def test_chains_that_all_rest_at_one_value_have_no_effective_size(chains):
    draws = np.full((chains, 400), 0.3)
    assert "never moved in theta" in told(draws)
    assert summary(draws)[["ess", "r_hat"]].isna().all()


@pytest.mark.parametrize(
    ("value", "prior"),
    [
        (20, WHOLE),
        (0.5, WHOLE % 40 / 8),
        (0.3, np.full(2000, 0.3)),
        (0, np.where(CONTINUOUS < 1, CONTINUOUS, 0)),
    ],
    ids=["whole number", "grid", "constant", "spike and slab"],
)
def test_a_posterior_may_lie_wholly_at_a_value_that_has_mass(value, prior):
    assert told(np.full((4, 400), value), prior) == ""


def test_whole_numbers_may_not_rest_apart():
    draws = np.repeat([[20], [20], [20], [7]], 400, axis=1)
    assert "never moved in theta" in told(draws, WHOLE)
    assert summary(draws)["r_hat"] == np.inf


def test_it_is_found_among_groups_too_many_to_examine():
    draws = np.random.default_rng(0).normal(size=(2, 50, 300))
    draws[..., 250] = 0.3
    groups = xr.Dataset({"mu": (("chain", "draw", "g"), draws)})
    prior = np.random.default_rng(1).normal(size=(100, 300))
    found = convergence.problems(groups, [], {"mu": prior})
    assert "never moved in mu[250]," in found[0]


def test_it_is_found_where_only_moments_were_kept():
    simulator = SimpleNamespace(
        nodes={"mu": SimpleNamespace(plate="town")}, plates={"town": SimpleNamespace(labels="AB")}
    )
    moments = Moments(np.array([[0.1, 0.2], [0.15, 0.25]]), np.array([[1.0, 1], [1, 0]]))
    (text,) = convergence.disagreements(simulator, {"mu": moments}, 1000)
    assert text.startswith("a chain never moved in 'mu' of town B")
