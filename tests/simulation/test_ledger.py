import math

import pytest

from abcg.inference import budget
from abcg.simulation.ledger import BudgetSpent, Ledger


def left_for(ledger, share):
    with ledger.spending(share):
        return ledger.left


def test_a_share_cannot_spend_what_is_kept_for_later_ones():
    ledger = Ledger(100)
    ledger.set_aside("fit", 30)
    ledger.set_aside("checks", 10)
    assert [left_for(ledger, share) for share in ("search", "fit", "checks")] == [60, 90, 100]
    with ledger.spending("search"), pytest.raises(BudgetSpent, match="budget of 100"):
        ledger.charge(61)
    assert ledger.total == 0


def test_what_a_share_spends_comes_out_of_its_own_part_first():
    ledger = Ledger(100)
    ledger.set_aside("fit", 30)
    ledger.charge(20)
    assert left_for(ledger, "search") == 70
    ledger.charge(20)
    assert left_for(ledger, "search") == 60
    assert ledger.spent == {"search": 0, "fit": 40, "checks": 0}


def test_a_job_keeps_to_its_part():
    ledger = Ledger(100)
    with ledger.at_most(25):
        ledger.charge(20)
        assert ledger.affordable(rows=10, groups=2) == 2
    assert ledger.left == 80


def test_with_no_budget_it_only_counts():
    ledger = Ledger()
    with ledger.at_most(math.inf), ledger.withholding(5):
        ledger.charge(10**9)
    assert (ledger.left, ledger.total) == (math.inf, 10**9)


@pytest.mark.parametrize(
    ("total", "needs", "least", "expected"),
    [
        (1000, budget.CHECKS_OF_A_LIKELIHOOD, 0, 98),
        (100_000, budget.CHECKS_OF_A_LIKELIHOOD, 0, 64 * 7),
        (1000, budget.CHECKS_OF_TABLES, 0, 72 * 7),
        (1000, budget.CHECKS_OF_TABLES, 900, 100),
        (70_000, budget.CHECKS_OF_TABLES, 0, 7000),
        (1000, budget.NO_CHECKS, 0, 0),
    ],
)
def test_the_checks_get_a_tenth_within_their_needs(total, needs, least, expected):
    assert budget.share_of_the_checks(Ledger(total), needs, 7, least) == expected
