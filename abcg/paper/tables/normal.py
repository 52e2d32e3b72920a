"""The Normal experiments against the exact posterior."""

import math

from abcg.paper.measures import count_groups, normal_accuracy
from abcg.studies.formats import ResultTable
from abcg.studies.results import Results

_COLUMNS = (
    *("groups", "method", "table_size", "parameter", "mean", "sd", "exact_mean", "exact_sd"),
    *("wasserstein", "draws", "runs"),
)


def accuracy(results: Results) -> ResultTable:
    # Figure 2 repeats a setting of figure 1 with fewer draws. The longer runs stand for it.
    settings = {}
    for row in sorted(results.select("normal"), key=lambda row: row.first.attrs["draws"]):
        settings[-count_groups(row), row.table_size or math.inf, row.method] = row
    rows = []
    for _, row in sorted(settings.items()):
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
    return ResultTable(_COLUMNS, rows)
