"""The measures and their Monte Carlo errors, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from abcg.studies.replicates.measures import differences, measures, outcome_of
from tests.studies.in_process import StudyFolder

REPLICATES = 200
DRAWS = 200


@pytest.mark.parametrize(
    ("generator", "noise"), [("", 1), (", model: 'models.py:noisier'", 2)], ids=["right", "wrong"]
)
def test_a_conjugate_model_has_the_measures_of_its_closed_form(tmp_path, generator, noise):
    """With a N(0, 1) prior and four values of assumed sd 1, the posterior is N(0.8 ȳ, 0.2)."""
    study = StudyFolder(tmp_path)
    study.run(
        f"simulate: {{replicates: {REPLICATES}, truth: {{level: 1}}{generator}}}, "
        f"gibbs: {{draws: {DRAWS}, warmup: 0, chains: 1, check: false}}",
        model="conjugate",
    )
    [row] = study.table("recovery").to_dict("records")
    posterior_sd = np.sqrt(0.2)
    bias = -0.2
    sd = 0.8 * noise / 2  # of the posterior mean, over the replicates
    rmse = np.hypot(bias, sd)
    # The quantiles of so many draws enclose a little less than 95%, by Blom's formula, and vary.
    rank = 1 + 0.975 * (DRAWS - 1)
    z = stats.norm.ppf((rank - 0.375) / (DRAWS + 0.25))
    coverage = np.diff(stats.norm.cdf([-z * posterior_sd, z * posterior_sd], bias, sd))[0]
    width_sd = posterior_sd * np.sqrt(2 * 0.025 * 0.95 / DRAWS) / stats.norm.pdf(z)
    exact = {
        "bias": (bias, sd),
        "rmse": (rmse, np.sqrt(2 * sd**4 + 4 * bias**2 * sd**2) / (2 * rmse)),
        "coverage": (coverage, np.sqrt(coverage * (1 - coverage))),
        "width": (2 * z * posterior_sd, width_sd),
    }
    for name, (value, spread) in exact.items():
        error = spread / np.sqrt(REPLICATES)
        assert row[name] == pytest.approx(value, abs=3.5 * error), name
        # A share near 1 is estimated from a few misses, and so is its error.
        tolerance = 0.6 if name == "coverage" else 0.25
        assert row[f"{name}_se"] == pytest.approx(error, rel=tolerance), name
    binomial = np.sqrt(row["coverage"] * (1 - row["coverage"]) / REPLICATES)
    assert row["coverage_se"] == pytest.approx(binomial)
    assert (row["replicates"], row["failed"], row["warned"]) == (REPLICATES, 0, 0)


def outcomes(errors):
    """Of estimates with these errors, as (replicates, groups), and intervals of ±1."""
    zeros = np.zeros(errors.shape[1])
    records = (
        {"group": zeros, "truth": zeros, "mean": mean, "q2.5": mean - 1, "q97.5": mean + 1}
        for mean in errors
    )
    return np.array([outcome_of(record) for record in records])


def test_groups_that_err_together_count_as_one_replicate():
    rng = np.random.default_rng(1)
    errors = rng.normal(0, 0.3, (2000, 1)) + rng.normal(0, 0.4, (2000, 25))
    found = measures(outcomes(errors))
    assert found["rmse"] == pytest.approx(0.5, abs=3 * found["rmse_se"])
    assert found["bias_se"] == pytest.approx(np.sqrt((0.09 + 0.16 / 25) / 2000), rel=0.05)
    assert found["coverage"] == pytest.approx(0.9545, abs=3 * found["coverage_se"])


def test_a_paired_difference_has_the_error_of_what_the_methods_do_not_share():
    rng = np.random.default_rng(2)
    baseline = rng.normal(0, 1, (2000, 1))
    found = differences(outcomes(baseline + rng.normal(0.05, 0.1, (2000, 1))), outcomes(baseline))
    assert found["bias_difference"] == pytest.approx(0.05, abs=0.01)
    assert found["bias_difference_se"] == pytest.approx(0.1 / np.sqrt(2000), rel=0.05)
    assert found["rmse_difference_se"] == pytest.approx(np.sqrt(0.0125 / 2000), rel=0.15)


def test_an_estimate_with_no_truth_has_only_a_width():
    found = measures(
        np.array([outcome_of({"group": [""], "mean": [1], "q2.5": [0], "q97.5": [3]})])
    )
    assert found["width"] == 3
    assert np.isnan([found["bias"], found["coverage"], found["width_se"]]).all()
