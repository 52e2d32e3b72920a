"""The table of claims."""

from abcg.paper.claims import claims
from abcg.studies.formats import ResultTable
from abcg.studies.results import Results


def claims_table(results: Results) -> ResultTable:
    columns = ("claim", "source", "published", "measured", "verdict", "rule")
    return ResultTable(columns, [claim.judge(results) for claim in claims(results)])
