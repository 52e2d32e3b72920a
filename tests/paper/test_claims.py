import numpy as np
import pytest
from scipy.stats import norm

from abcg.paper.budgets import changed_budgets
from abcg.paper.claims import claims
from abcg.paper.claims.gk import crps
from abcg.paper.experiments import EXPERIMENTS
from abcg.paper.published import BUDGETS
from tests.paper import invented
from tests.workflow.project import configured


def judge(results, config=None):
    config = config or configured()
    return {claim.claim: claim.evaluate(results, config) for claim in claims(results, config)}


def test_every_rule_gives_both_verdicts(agreeing, disagreeing):
    agreed, disagreed = judge(agreeing), judge(disagreeing)
    assert len(agreed) == len(claims(agreeing, configured()))
    for claim, row in agreed.items():
        expected = ["reproduced", "not reproduced"]
        # The agreeing draws are exact, and so on the threshold. The others are too wide.
        if "overdispersed" in claim:
            expected = ["inconclusive", "reproduced"]
        assert [row["verdict"], disagreed[claim]["verdict"]] == expected, claim
        assert [column for column, cell in row.items() if not cell] == ["note"]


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
    invented.save(tmp_path, "heat/scripts/gibbs", posterior, distance=[39.2 * ratio] * 2, runs=2)
    row = judge(invented.results(tmp_path))["Heat: the predictive distance of ABC-Gibbs"]
    assert row["verdict"] == verdict


def test_smc_on_a_smaller_budget_does_not_bear_the_claim_out(tmp_path):
    invented.normal(tmp_path, "normal/groups_20/gibbs", simulations=1000)
    invented.normal(tmp_path, "normal/groups_20/smc", shift=2, simulations=500, runs=2)
    row = judge(invented.results(tmp_path))[
        "Normal: SMC-ABC fails with 20 groups, on a larger budget"
    ]
    assert row["verdict"] == "not reproduced"


def test_the_score_has_the_closed_form_of_a_normal():
    truth = np.array([0.0, 1.5])
    draws = norm.ppf(np.random.default_rng(0).permutation(np.arange(0.5, 4000)) / 4000)
    exact = truth * (2 * norm.cdf(truth) - 1) + 2 * norm.pdf(truth) - 1 / np.sqrt(np.pi)
    assert crps(np.column_stack([draws, draws]), truth) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    ("distances", "verdict"),
    [
        ([41.0, 41.1, 41.2], "reproduced"),
        ([40.1, 41.1, 42.1], "inconclusive"),
        ([41.0, 42.0, 43.0], "inconclusive"),
        ([41.9, 42.0, 42.1], "not reproduced"),
        ([39.2], "inconclusive"),
    ],
)
def test_a_distance_within_its_error_of_the_threshold_is_inconclusive(tmp_path, distances, verdict):
    """The threshold is 41.55."""
    for number, distance in enumerate(distances):
        name = f"heat/scripts/gibbs/run_{number:03}"
        invented.save(tmp_path, name, {"theta": ((), np.zeros((1, 2)))}, distance=[distance] * 2)
    row = judge(invented.results(tmp_path))["Heat: the predictive distance of ABC-Gibbs"]
    assert row["verdict"] == verdict


def judge_alpha(folder, sds, truth=0.0):
    """The g-and-k claim about α, on Normal posteriors around zero with these sds."""
    spread = np.random.default_rng(1).normal(size=(1, 4000))
    for method, sd in sds.items():
        posterior = {"alpha": ((), sd * spread)}
        invented.save(folder, f"gk/simple/{method}", posterior, groups={"truth": {"alpha": truth}})
    results, config = invented.results(folder), configured()
    (claim,) = [c for c in claims(results, config) if "simple" in c.claim and c.claim[-1] == "α"]
    return claim.evaluate(results, config)


@pytest.mark.parametrize("truth", [0.0, 2.0])
def test_where_the_truth_happens_to_lie_decides_no_close_contest(tmp_path, truth):
    """The narrower posterior scores better at the first truth, and the wider at the second."""
    row = judge_alpha(tmp_path, {"gibbs": 1, "rejection": 1.5, "smc": 0}, truth)
    assert ("lead over rejection is -" in row["measured"]) == (truth > 0)
    assert row["verdict"] == "inconclusive"


@pytest.mark.parametrize(
    ("collapsed", "verdict"), [("smc", "reproduced"), ("gibbs", "not reproduced")]
)
def test_a_sampler_that_collapses_onto_the_truth_wins_nothing(tmp_path, collapsed, verdict):
    row = judge_alpha(tmp_path, {"gibbs": 1, "rejection": 6, "smc": 6} | {collapsed: 1e-14})
    assert row["verdict"] == verdict
    assert "collapsed to a point in 1 of 1 runs" in row["measured"]


@pytest.mark.parametrize(("runs", "wide"), [(1, "inconclusive"), (10, "reproduced")])
def test_enough_runs_can_show_both_that_30_is_enough_and_a_little_too_wide(tmp_path, runs, wide):
    invented.normal(tmp_path, "normal/tables_30/gibbs", scale=1.03, runs=runs)
    rows = judge(invented.results(tmp_path))
    assert rows["Normal: tables of 30 are enough for α"]["verdict"] == "reproduced"
    assert rows["Normal: ABC-Gibbs is overdispersed for α"]["verdict"] == wide


@pytest.mark.parametrize(("exact", "crosses"), [(0.79, True), (0.75, False)])
def test_the_best_table_is_said_to_owe_that_to_a_crossing(tmp_path, exact, crosses):
    noise = np.random.default_rng(0).normal(0, 0.002, (1, 1, 50))
    truth = {"truth": {"theta_1": 0.75}}
    for table, mean in {1: 0.5, 6: 0.75 if crosses else 0.7, 46: exact}.items():
        posterior = {"theta_1": (("repeat",), mean + noise)}
        name = f"heat_sweep/scripts_{table}/gibbs"
        invented.save(tmp_path, name, posterior, groups=truth, table_size=table)
    invented.save(tmp_path, "heat_sweep/both/exact", {"theta": (("j",), np.full((1, 2, 1), exact))})
    row = judge(invented.results(tmp_path))["Heat: a table near 10 is best"]
    assert row["verdict"] == ("reproduced" if crosses else "not reproduced")
    assert "a table of 46 is best" in row["measured"]
    assert ("only because the estimate crosses the truth" in row["measured"]) == crosses


def test_changed_budgets_are_named_beside_the_verdicts_that_rest_on_them(offline):
    rows = judge(offline, configured(heat={"table_size": 80}, runs=10)).values()
    noted = [row for row in rows if row["note"]]
    assert [row["note"] for row in noted] == ["changed budgets: heat.table_size = 80"] * 3
    assert all("predictive distance" in row["claim"] for row in noted)
    assert all(row["note"] for row in judge(offline, configured("smoke")).values())


@pytest.mark.parametrize("preset", [None, "full"])
def test_the_default_and_the_full_configuration_have_the_papers_budgets(preset):
    config = configured(preset)
    for experiment in {*BUDGETS, "ma2_toy", "ma2_flux"} & {*EXPERIMENTS}:
        assert changed_budgets(config, experiment) == []
