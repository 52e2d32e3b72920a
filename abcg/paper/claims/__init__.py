"""The paper's claims, each with the rule that decides it.

A rule says in numbers what the paper says in words. Its thresholds are constants beside it, and
the table prints it, so a reader who would draw the line elsewhere has the measured value. A claim
whose measurement lies within its Monte Carlo error of the threshold is inconclusive.

Read ``claim.py`` first. Each other file yields the claims about one model, but for
``predictive.py``, which has those about the published distances. A claim about a further experiment
also needs that experiment in `published.BUDGETS`, and in the entry "claims" of `artefacts.TABLES`.
"""

from abcg.paper.claims import gk, heat, ma2, mixture, normal, predictive
from abcg.paper.claims.claim import Claim
from abcg.studies.config import Config
from abcg.studies.formats import ResultTable
from abcg.studies.results import Results

_COLUMNS = ("claim", "source", "published", "measured", "verdict", "note", "rule")


def claims(results: Results, config: Config) -> list[Claim]:
    """List the claims about the configured experiments, in the paper's order."""
    every_claim = [
        *normal.claims(),
        *gk.claims(),
        *heat.claims(results),
        *predictive.claims(results, config),
        *ma2.claims(),
        *mixture.claims(),
    ]
    return [claim for claim in every_claim if claim.experiment in config["experiments"]]


def claims_table(results: Results, config: Config) -> ResultTable:
    """Judge each claim about the configured experiments."""
    rows = [claim.evaluate(results, config) for claim in claims(results, config)]
    return ResultTable(_COLUMNS, rows)
