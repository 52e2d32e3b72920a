"""The paper's claims, each with the rule that decides it.

A rule says in numbers what the paper says in words. Its thresholds are constants beside it, and
the table prints it, so a reader who would draw the line elsewhere has the measured value.
"""

from abcg.paper.claims import gk, heat, ma2, mixture, normal, predictive
from abcg.paper.claims.claim import Claim
from abcg.studies.formats import ResultTable
from abcg.studies.results import Results


def claims(results: Results) -> list[Claim]:
    """Every claim, in the paper's order."""
    return [
        *normal.claims(),
        *gk.claims(),
        *heat.claims(results),
        *predictive.claims(results),
        *ma2.claims(),
        *mixture.claims(),
    ]


def claims_table(results: Results) -> ResultTable:
    columns = ("claim", "source", "published", "measured", "verdict", "rule")
    return ResultTable(columns, [claim.evaluate(results) for claim in claims(results)])
