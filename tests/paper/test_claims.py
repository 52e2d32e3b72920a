import numpy as np
import pytest

from abcg.paper.claims import claims
from tests.paper import invented


def judge(results):
    return {claim.claim: claim.judge(results) for claim in claims(results)}


def test_every_rule_gives_both_verdicts(agreeing, disagreeing):
    agreed, disagreed = judge(agreeing), judge(disagreeing)
    assert len(agreed) == len(claims(agreeing))
    for claim, row in agreed.items():
        expected = ["reproduced", "not reproduced"]
        # A posterior cannot be both accurate and too wide, so this one goes the other way.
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


def test_a_collapsed_cloud_that_wins_by_the_rule_is_said_to_have_collapsed(tmp_path):
    for method, width in (("gibbs", 0.1), ("rejection", 1), ("smc", 0)):
        posterior = {"alpha": ((), [[0.01 - width, 0.01 + width]])}
        invented.save(tmp_path, f"gk/simple/{method}", posterior, groups={"truth": {"alpha": 0.0}})
    results = invented.results(tmp_path)
    (claim,) = [c for c in claims(results) if "simple" in c.claim and c.claim.endswith("α")]
    row = claim.judge(results)
    assert row["verdict"] == "not reproduced"
    assert row["measured"].endswith("collapsed to a point in 1 of 1 runs")
