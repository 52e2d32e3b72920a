"""What a claim is, and how its verdict follows from its test."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from abcg.studies.results import NoRuns, RepeatedRuns, Results

METHOD_NAMES = {"gibbs": "ABC-Gibbs", "rejection": "rejection", "smc": "SMC-ABC"}


class Finding(NamedTuple):
    holds: bool
    measured: str


@dataclass(frozen=True)
class Claim:
    claim: str
    source: str
    published: str
    rule: str
    test: Callable[[Results], Finding]

    def evaluate(self, results: Results) -> dict[str, str]:
        """The claim's row of the table. A test that lacks its runs gives `not run`."""
        try:
            holds, measured = self.test(results)
            verdict = "reproduced" if holds else "not reproduced"
        except NoRuns as reason:
            measured, verdict = str(reason), "not run"
        return {
            "claim": self.claim,
            "source": self.source,
            "published": self.published,
            "measured": measured,
            "verdict": verdict,
            "rule": self.rule,
        }


def data_note(row: RepeatedRuns) -> str:
    return " (stand-in data)" if row.stand_in else ""
