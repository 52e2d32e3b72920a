"""The table of claims."""

from abcg.paper.claims import claims
from abcg.paper.results import Results
from abcg.paper.tables.formats import Table


def claims_table(results: Results) -> Table:
    columns = ("claim", "source", "published", "measured", "verdict", "rule")
    return Table(columns, [claim.judge(results) for claim in claims(results)])
