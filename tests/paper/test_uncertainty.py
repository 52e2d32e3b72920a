import numpy as np
import pytest
from scipy import signal, stats

from abcg.paper.uncertainty import mean_of_runs, measure, posterior_mean, posterior_sd


@pytest.mark.parametrize("correlation", [0, 0.8])
@pytest.mark.parametrize("statistic", [posterior_mean, posterior_sd])
def test_one_chain_gives_the_error_that_many_show(statistic, correlation):
    noise = np.random.default_rng(0).normal(size=(1100, 400))
    chains = signal.lfilter([1], [1, -correlation], noise, axis=0)[100:]
    measured = [measure(statistic, chains[:, [run]], "gibbs") for run in range(400)]
    values = statistic(chains)
    assert np.sqrt(np.mean([m.error**2 for m in measured])) == pytest.approx(values.std(), rel=0.12)
    covered = [abs(m.value - values.mean()) <= m.margin(0.05) for m in measured]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.035)


def test_runs_that_disagree_show_it_in_their_error():
    draws = np.random.default_rng(0).normal(size=(1000, 2)) + np.array([0, 2])
    assert measure(posterior_mean, draws, "gibbs").error == pytest.approx(1, abs=0.1)


def test_one_run_of_smc_has_no_known_error():
    measured = measure(posterior_mean, np.random.default_rng(0).normal(size=(1000, 1)), "smc")
    assert measured.margin(0.05) == np.inf
    assert "±" not in f"{measured:.2f}"


def test_a_difference_has_the_interval_of_welch():
    one, other = [1.0, 2.5, 2.0, 4.0], [0.1, 0.3, 0.2, 0.9, 0.4, 0.5]
    difference = mean_of_runs(one) - mean_of_runs(other)
    interval = stats.ttest_ind(one, other, equal_var=False).confidence_interval(0.95)
    margin = difference.margin(0.05)
    assert (difference.value - margin, difference.value + margin) == pytest.approx(interval)


def test_draws_that_are_not_numbers_leave_the_degrees_of_freedom_known():
    draws = np.random.default_rng(0).normal(size=(100, 2))
    draws[0, 0] = np.nan
    measured = measure(posterior_mean, draws, "surrogate").with_further_error(0.1)
    assert np.isnan(measured.value)
    assert round(measured.degrees) == 18  # as the table of posteriors rounds them
