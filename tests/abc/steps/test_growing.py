"""Tables that now and then hold no good candidate, and summaries that were learned too poorly."""

import numpy as np
import pytest

import abcg
from abcg.abc.steps.growing import Growing
from abcg.models.ma2 import ma2
from benchmarks.posteriors.models import MODELS
from tests.cases import fit, said
from tests.zoo import errors_in_standard_errors

DATA = np.array([[0.1], [-0.3], [0.5]])


def seldom_near():
    """One table in eight of 20 lies wholly in the far part of the prior."""
    model = abcg.Model()

    @model.parameter(per="group")
    def mu(rng, size):
        return rng.normal(30 * (rng.random(size) > 0.1), 0.2)

    model.observed(DATA, name="y", per="group")(lambda rng, size, mu: rng.normal(mu, 1, size))
    return model


@pytest.mark.parametrize("largest", [20, 200], ids=["stays", "grows"])
def test_no_wild_draw_is_kept_and_the_rest_are_right(largest):
    step = Growing(abcg.Best(20), largest, np.zeros((3, 1)), np.full((3, 1), 0.2))
    draws = fit(seldom_near(), steps={"mu": step}, draws=600, check=False)["posterior/mu"].values
    z = (draws - DATA[:, 0] / 26) * 26**0.5
    assert max(errors_in_standard_errors(z @ w, 0, 1) for w in (*np.eye(3), [3**-0.5] * 3)) < 4
    assert (np.diff(draws, axis=1) == 0).any() == (largest == 20)


def test_without_it_they_are():
    run = fit(seldom_near(), steps={"mu": abcg.Best(20)}, check=False)
    assert (run["posterior/mu"] > 20).mean() == pytest.approx(0.9**20, abs=0.04)


@pytest.mark.slow
def test_ma2_with_rare_states_warns_only_of_its_summaries():
    data = ma2(np.random.default_rng(0).normal(size=(5, 100))).simulate(seed=2)["x"]
    run = fit(ma2(data), draws=1000, chains=4, table_size="auto", seed=1002)
    (warning,) = said(run).splitlines()
    assert warning.startswith("the summary of 'x' loses information")


@pytest.mark.slow
def test_epidemics_warn_of_what_their_learned_summaries_lose():
    run = fit(MODELS["epidemics"](), draws=300, chains=2, table_size="auto", max_table_size=200)
    assert "the summary of 'cases' loses information about 'r0'" in said(run)
