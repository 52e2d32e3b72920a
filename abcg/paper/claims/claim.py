"""What a claim is, and how its verdict follows from a measurement and its error."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from abcg.paper.budgets import changed_budgets
from abcg.paper.uncertainty import Measurement, exactly
from abcg.studies.config import Config
from abcg.studies.results import NoRuns, RepeatedRuns, Results

# A measurement decides a claim only if its 98% interval leaves the threshold out. Chance then gives
# the wrong verdict one time in a hundred at most.
RISK = 0.02

NOT_RUN = "not run"


class Verdict(IntEnum):
    """Whether a claim holds.

    They are in order, so that `min` gives the verdict on "all of these hold", and `max` that on
    "one of these holds".
    """

    NOT_REPRODUCED = 0
    INCONCLUSIVE = 1
    REPRODUCED = 2

    @property
    def label(self) -> str:
        """The verdict as the table prints it."""
        return self.name.lower().replace("_", " ")


class Finding(NamedTuple):
    """A verdict, with the numbers behind it in words."""

    verdict: Verdict
    measured: str


@dataclass(frozen=True)
class Claim:
    """A statement of the paper, with the test that decides it."""

    experiment: str  # whose runs the test reads
    claim: str
    source: str  # where the paper makes it
    published: str  # what the paper says
    rule: str  # the test, in words
    test: Callable[[Results], Finding]

    def evaluate(self, results: Results, config: Config) -> dict[str, str]:
        """Return the claim's row of the table. A test that lacks its runs gives `not run`."""
        try:
            finding = self.test(results)
            verdict = finding.verdict.label
            measured = finding.measured
        except NoRuns as reason:
            verdict = NOT_RUN
            measured = str(reason)
        changes = changed_budgets(config, self.experiment)
        return {
            "claim": self.claim,
            "source": self.source,
            "published": self.published,
            "measured": measured,
            "verdict": verdict,
            "note": f"changed budgets: {', '.join(changes)}" if changes else "",
            "rule": self.rule,
        }


def is_below(measured: Measurement, limit: Measurement | float) -> Verdict:
    """Judge whether a measurement lies below a threshold, or below an independent measurement."""
    gap = (limit if isinstance(limit, Measurement) else exactly(limit)) - measured
    margin = gap.margin(RISK)
    if gap.value > margin:
        return Verdict.REPRODUCED
    if gap.value < -margin:
        return Verdict.NOT_REPRODUCED
    return Verdict.INCONCLUSIVE


def is_above(measured: Measurement, limit: float) -> Verdict:
    """Judge whether a measurement lies above a threshold."""
    return is_below(exactly(limit), measured)


def is_within(measured: Measurement, target: float, tolerance: float) -> Verdict:
    """Judge whether a measurement lies no further than `tolerance` from a target."""
    return min(is_above(measured, target - tolerance), is_below(measured, target + tolerance))


def is_true(fact: bool) -> Verdict:
    """Judge a statement that has no Monte Carlo error."""
    return Verdict.REPRODUCED if fact else Verdict.NOT_REPRODUCED


def data_note(row: RepeatedRuns) -> str:
    """Return the words to add to a measurement that was made on stand-in data."""
    return " (stand-in data)" if row.stand_in else ""
