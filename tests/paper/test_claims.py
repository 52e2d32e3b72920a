import re

import numpy as np
import pytest
from scipy.stats import norm

from abcg.paper.claims import claims
from abcg.paper.claims.gk import crps
from tests.paper import invented


def judge(results):
    return {claim.claim: claim.evaluate(results) for claim in claims(results)}


def test_every_rule_gives_both_verdicts(agreeing, disagreeing):
    agreed, disagreed = judge(agreeing), judge(disagreeing)
    assert len(agreed) == len(claims(agreeing))
    for claim, row in agreed.items():
        expected = ["reproduced", "not reproduced"]
        # The agreeing draws are exact and the others too wide, so this one goes the other way.
        if "overdispersed" in claim:
            expected.reverse()
        assert [row["verdict"], disagreed[claim]["verdict"]] == expected, claim
        assert all(row.values())


def test_without_runs_no_claim_is_judged(tmp_path):
    assert {row["verdict"] for row in judge(invented.results(tmp_path)).values()} == {"not run"}


def test_a_stand_in_is_labelled_and_not_held_against_published_numbers(offline):
    toy = [row for claim, row in judge(offline).items() if "toy" in claim]
    assert [row["verdict"] for row in toy] == ["not run", "not run", "reproduced", "reproduced"]
    assert all("stand-in" in row["measured"] for row in toy)
    assert not any(number in str(toy[:2]) for number in ("274", "436"))


@pytest.mark.parametrize(
    ("ratio", "verdict"),
    [
        (0.93, "not reproduced"),
        (0.95, "reproduced"),
        (1.05, "reproduced"),
        (1.07, "not reproduced"),
    ],
)
def test_a_distance_reproduces_within_six_percent(tmp_path, ratio, verdict):
    posterior = {"theta": ((), np.zeros((1, 2)))}
    invented.save(tmp_path, "heat/scripts/gibbs", posterior, distance=[39.2 * ratio] * 2)
    row = judge(invented.results(tmp_path))["Heat: the predictive distance of ABC-Gibbs"]
    assert row["verdict"] == verdict


def test_smc_on_a_smaller_budget_does_not_bear_the_claim_out(tmp_path):
    invented.normal(tmp_path, "normal/groups_20/gibbs", simulations=1000)
    invented.normal(tmp_path, "normal/groups_20/smc", shift=2, simulations=500)
    row = judge(invented.results(tmp_path))[
        "Normal: SMC-ABC fails with 20 groups, on a larger budget"
    ]
    assert row["verdict"] == "not reproduced"


def test_a_cloud_that_collapses_near_the_truth_does_not_beat_a_posterior(tmp_path):
    spread = np.random.default_rng(1).normal(size=(1, 4000))
    for method, draws in (("gibbs", spread), ("rejection", 3 * spread), ("smc", 0.5 + 0 * spread)):
        posterior = {"alpha": ((), draws)}
        invented.save(tmp_path, f"gk/simple/{method}", posterior, groups={"truth": {"alpha": 0.0}})
    results = invented.results(tmp_path)
    (claim,) = [c for c in claims(results) if "simple" in c.claim and c.claim.endswith("α")]
    row = claim.evaluate(results)
    assert row["verdict"] == "reproduced"
    assert "0.500 for SMC-ABC, which collapsed to a point in 1 of 1 runs" in row["measured"]
    assert re.search(r"from the truth 1\.0\d+, 3\.0\d+ and 0\.500$", row["measured"])


def test_the_score_has_the_closed_form_of_a_normal():
    truth = np.array([0.0, 1.5])
    draws = norm.ppf(np.random.default_rng(0).permutation(np.arange(0.5, 4000)) / 4000)
    exact = truth * (2 * norm.cdf(truth) - 1) + 2 * norm.pdf(truth) - 1 / np.sqrt(np.pi)
    assert crps(np.column_stack([draws, draws]), truth) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(("runs", "wide"), [(1, "not reproduced"), (10, "reproduced")])
def test_enough_runs_can_show_both_that_30_is_enough_and_a_little_too_wide(tmp_path, runs, wide):
    for number in range(runs):
        invented.normal(tmp_path, f"normal/tables_30/gibbs/run_{number:03}", scale=1.07)
    rows = judge(invented.results(tmp_path))
    assert rows["Normal: tables of 30 are enough for α"]["verdict"] == "reproduced"
    assert rows["Normal: ABC-Gibbs is overdispersed for α"]["verdict"] == wide
