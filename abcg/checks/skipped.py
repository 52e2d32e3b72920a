"""The checks that a run went without, each with the reason."""

from collections.abc import Callable
from typing import TypeVar

from abcg.simulation.executor import Executor
from abcg.simulation.ledger import BudgetSpent

T = TypeVar("T")


class Skipped:
    """All are ``remarks`` in the run's plan. One that the budget cut off is also a warning."""

    def __init__(self, executor: Executor) -> None:
        self.executor, self.remarks, self.warnings = executor, list[str](), list[str]()

    def add(self, what: str, why: str) -> None:
        self.remarks.append(f"not checked: {what}, since {why}")

    def too_few(self, what: str, rows: int, needed: int) -> None:
        cause = "the budget" if self.executor.settings.budget else "the run"
        self.add(what, f"that takes {needed} simulated data sets, and {cause} gave {rows}")

    def if_paid(self, what: str, reserve: float, check: Callable[[], T]) -> T | None:
        """A check that simulates, unless it would leave less than ``reserve`` of the budget."""
        try:
            with self.executor.ledger.withholding(reserve):
                return check()
        except BudgetSpent:
            self.add(what, "the budget ran out")
            self.warnings.append(
                f"the budget left too little to check {what}. Raise it, or calibrate the fit"
            )
            return None
