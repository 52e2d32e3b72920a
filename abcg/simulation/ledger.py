"""The one account of a fit's simulations. Every figure counts groups of data.

A budget has three named shares:

- the *search* reads a likelihood from the simulator, or simulates to learn one;
- the *fit* makes tables, or evaluates an exact likelihood;
- the *checks* try the model beforehand, and the run afterwards.

A share may spend all that has not been set aside for one that is later in this list. So nothing is
lost when an earlier share needs less than was expected.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, get_args

from abcg.errors import AbcgError

Share = Literal["search", "fit", "checks"]
SHARES: tuple[Share, ...] = get_args(Share)


class BudgetSpent(AbcgError):
    """The next call would go beyond the budget, and has not been made."""


class Ledger:
    """Counts what each share has spent, and refuses what the budget cannot pay for."""

    def __init__(self, budget: int | None = None) -> None:
        self.budget = budget
        self.spent = dict.fromkeys(SHARES, 0)
        self.promised = dict.fromkeys(SHARES, 0)  # set aside, and not yet spent
        self._share: Share = "fit"
        self._withheld = 0.0  # from the present share, by `withholding`

    @property
    def total(self) -> int:
        """The groups that all the shares have spent."""
        return sum(self.spent.values())

    @property
    def left(self) -> float:
        """What the present share may still spend. With no budget, that is infinite."""
        if self.budget is None:
            return math.inf
        later = SHARES[SHARES.index(self._share) + 1 :]
        promised = sum(self.promised[share] for share in later)
        return self.budget - self.total - promised - self._withheld

    def shares(self, first: Share) -> dict[Share, int]:
        """How the rest of a budget is divided, if the ``first`` share gets all that is free."""
        if self.budget is None:
            return {}
        later = SHARES[SHARES.index(first) + 1 :]
        with self.spending(first):
            return {first: int(self.left)} | {share: self.promised[share] for share in later}

    def affordable(self, rows: int, groups: int) -> int:
        """How many of so many rows, each of so many groups, can still be paid for."""
        return int(min(rows, self.left / max(1, groups)))

    def require(self, groups: int) -> None:
        """Raise ``BudgetSpent`` unless so many more groups can be paid for."""
        if self.budget is not None and groups > self.left:
            raise BudgetSpent(
                f"the budget of {self.budget:,} simulations ran out before the fit "
                "ended. Raise it; with a checkpoint, the fit then goes on from here"
            )

    def charge(self, groups: int) -> None:
        """Pay for a call that is about to be made."""
        if self.budget is not None:
            self.require(groups)
        self.enter(groups)

    def enter(self, groups: int) -> None:
        """Count what has been simulated already, as on a worker."""
        share = self._share
        self.spent[share] += groups
        if self.promised[share]:
            self.promised[share] = max(0, self.promised[share] - groups)

    def set_aside(self, share: Share, groups: int) -> None:
        """Keep so many groups for a share, in place of what was kept for it before."""
        self.promised[share] = groups

    @contextmanager
    def spending(self, share: Share) -> Iterator[None]:
        """Charge this share for all that is simulated within a ``with`` block."""
        outer = self._share
        self._share = share
        try:
            yield
        finally:
            self._share = outer

    @contextmanager
    def withholding(self, groups: float) -> Iterator[None]:
        """Within a ``with`` block, leave so many groups for a later part of the present share."""
        self._withheld += groups
        try:
            yield
        finally:
            self._withheld -= groups

    @contextmanager
    def at_most(self, groups: float) -> Iterator[None]:
        """Let one of several jobs, such as a chain, spend only so many groups."""
        with self.withholding(self.left - groups if groups < self.left < math.inf else 0):
            yield
