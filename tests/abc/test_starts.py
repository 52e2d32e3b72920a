import numpy as np
import pytest
from scipy import stats

import abcg
from tests.cases import fit, location
from tests.zoo import normal_data


@pytest.mark.parametrize("chains", [1, 4])
def test_a_start_that_underflows_is_replaced(chains):
    model = abcg.Model()
    model.parameter(stats.gamma(0.001, scale=1000), name="precision")

    @model.parameter(per="group", summary=lambda mu: np.log(np.mean(mu**2, axis=-1)))
    def mu(rng, size, precision):
        return rng.normal(0, precision**-0.5, size)

    @model.observed(normal_data(groups=5), per="group", summary=np.mean)
    def y(rng, size, mu):
        return rng.normal(mu, 1, size)

    for seed in range(5):
        run = fit(model, step="best", draws=5, chains=chains, seed=seed, check=False)
        assert np.isfinite(run.posterior.mu).all() and (run.posterior.precision > 0).all()


def test_a_model_with_no_finite_simulation_stops():
    with pytest.raises(abcg.AbcgError, match="no simulation for 'mu' was finite"):
        fit(location(lambda rng, size, mu: np.full(size, np.nan)))
