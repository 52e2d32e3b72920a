import pytest

import abcg
from abcg.models.normal import normal
from tests.zoo import EXACT, normal_data

MODEL = normal(normal_data(groups=5))
SIZE = {"replicates": 100, "seed": 1, "draws": 99}


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"steps": EXACT, "replicates": 400}, {"table_size": 15}])
def test_a_right_sampler_passes(settings):
    result = abcg.calibrate(MODEL, **SIZE | settings)
    assert result.attrs["verdict"] == "pass"
    assert result.coverage.sel(level=0.8).mean() == pytest.approx(0.8, abs=0.08)


@pytest.mark.slow
def test_tables_of_two_fail():
    result = abcg.calibrate(MODEL, step="best", table_size=2, **SIZE)
    assert result.attrs["verdict"] == "fail"


def test_the_prior_fails_on_the_misfit_alone():
    result = abcg.calibrate(MODEL, method="rejection", table_size=99, **SIZE)
    assert list(result.quantity[result.p_value < 0.001]) == ["misfit of x"]
    assert result.attrs["verdict"] == "fail"
    assert "fit the data worse than the truth" in result.attrs["explanation"]


@pytest.mark.slow
def test_an_overconfident_sampler_is_called_narrow():
    def shrunk(model, seed):
        tree = abcg.gibbs(model, steps=EXACT, draws=99, chains=1, seed=seed, check=False)
        alpha = tree.posterior.alpha.values
        alpha[:] = alpha.mean() + (alpha - alpha.mean()) / 3
        return tree

    result = abcg.calibrate(MODEL, method=shrunk, replicates=60, seed=1)
    assert "too narrow (alpha)" in result.attrs["explanation"]
