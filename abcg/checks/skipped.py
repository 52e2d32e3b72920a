"""The checks that a run went without, each with the reason."""

from collections.abc import Callable
from typing import TypeVar

from abcg.simulation.executor import Executor
from abcg.simulation.ledger import BudgetSpent

Result = TypeVar("Result")


class Skipped:
    """The list of checks that were not made.

    Each is one of the ``remarks`` in the run's plan. One that the budget cut off is also among the
    ``warnings``.
    """

    def __init__(self, executor: Executor) -> None:
        self.executor = executor
        self.remarks: list[str] = []
        self.warnings: list[str] = []

    def add(self, what: str, why: str) -> None:
        """Note that something was not checked."""
        self.remarks.append(f"not checked: {what}, since {why}")

    def too_few(self, what: str, rows: int, needed: int) -> None:
        """Note that a check had only so many ``rows`` of the simulated data sets that it needed."""
        cause = "the budget" if self.executor.settings.budget else "the run"
        self.add(what, f"that takes {needed} simulated data sets, and {cause} gave {rows}")

    def if_affordable(
        self, what: str, reserve: float, check: Callable[[], Result]
    ) -> Result | None:
        """Make a check that simulates, but give up before it cuts into a budget's ``reserve``."""
        try:
            with self.executor.ledger.withholding(reserve):
                return check()
        except BudgetSpent:
            self.add(what, "the budget ran out")
            self.warnings.append(
                f"the budget left too little to check {what}. Raise it, or calibrate the fit"
            )
            return None
