"""Every run of the Normal experiments against the exact posterior."""

from abcg.paper.measures import count_groups, normal_accuracy
from abcg.paper.results import Results
from abcg.paper.tables.formats import Table

_COLUMNS = (
    *("groups", "method", "table_size", "parameter", "mean", "sd", "exact_mean", "exact_sd"),
    *("wasserstein", "draws", "runs"),
)


def accuracy(results: Results) -> Table:
    rows = []
    # The paper's order: the tables of figure 1, then 20 groups, then 2.
    for row in sorted(
        results.select("normal"),
        key=lambda row: (not row.variant.startswith("tables_"), -count_groups(row)),
    ):
        fit = normal_accuracy(row, groups=1)
        for index, parameter in enumerate(("alpha", "mu_1")):
            rows.append(
                {
                    "groups": count_groups(row),
                    "method": row.method,
                    "table_size": row.table_size,
                    "parameter": parameter,
                    "mean": fit.mean[:, index].mean(),
                    "sd": fit.sd[:, index].mean(),
                    "exact_mean": fit.exact_mean[index],
                    "exact_sd": fit.exact_sd[index],
                    "wasserstein": fit.wasserstein[:, index].mean(),
                    "draws": row.first.attrs["draws"],
                    "runs": len(row.runs),
                }
            )
    return Table(_COLUMNS, rows)
