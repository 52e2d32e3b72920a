import numpy as np
import pytest
from scipy import stats

from abcg.paper import measures
from abcg.studies.wasserstein import quantiles
from tests.paper import invented


@pytest.mark.parametrize("size", [28, 1000, 10_000])
def test_the_gap_between_quantiles_is_scipys_wasserstein_distance(size):
    rng = np.random.default_rng(size)
    one, other = rng.normal(size=size), rng.gamma(2, size=500)
    gap = np.abs(quantiles(one) - quantiles(other)).mean()
    assert gap == pytest.approx(stats.wasserstein_distance(one, other), rel=0.01)


def test_a_shifted_and_a_stretched_posterior_have_their_known_errors(tmp_path):
    invented.normal(tmp_path, "normal/a/gibbs/run_000", shift=0.5)
    invented.normal(tmp_path, "normal/a/gibbs/run_001", scale=2)
    fit = measures.normal_accuracy(invented.results(tmp_path).rows[0])
    assert fit.error[0] == pytest.approx(0.5, abs=0.01)
    assert fit.error[1] == pytest.approx(np.sqrt(2 / np.pi), abs=0.01)
    assert fit.sd_ratio[1] == pytest.approx(2, abs=0.01)


def test_the_error_floor_is_what_exact_draws_show(agreeing):
    draws = np.random.default_rng(0).normal(size=(invented.DRAWS, 1000))
    exact = quantiles(stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5))
    error = np.abs(quantiles(draws) - exact[:, None]).mean()
    assert measures.error_floor(agreeing.rows[0]) == pytest.approx(error, rel=0.04)


def test_the_sweep_summarises_posterior_means_over_repeats(agreeing):
    sweep = measures.heat_sweep(agreeing, "scripts", "gibbs")
    assert list(sweep.tables) == [11, 46]
    assert [mean.value for mean in sweep.mean()] == pytest.approx([0.74, 0.73])
    variances = sweep.estimates.var(axis=1, ddof=1)
    assert [variance.value for variance in sweep.variance()] == pytest.approx(variances)
    assert variances == pytest.approx(np.array([1e-4, 4e-4]) * 2 / 3 * 60 / 59)
