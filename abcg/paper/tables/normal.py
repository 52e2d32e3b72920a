"""The Normal experiments against the exact posterior."""

import math
from collections.abc import Iterator

from abcg.paper.measures import collapse_note, count_groups, normal_accuracy
from abcg.studies.formats import ResultTable, Row
from abcg.studies.results import RepeatedRuns, Results

_COLUMNS = (
    *("groups", "method", "table_size", "parameter", "mean", "sd", "exact_mean", "exact_sd"),
    *("wasserstein", "draws", "runs", "note"),
)


def accuracy(results: Results) -> ResultTable:
    """Tabulate the posteriors of α and μ₁: most groups first, then by table, with SMC last."""
    by_setting = {}
    # Figure 2 repeats a setting of figure 1 with fewer draws. The longer runs come last, and stay.
    for row in sorted(results.select("normal"), key=lambda row: row.first.attrs["draws"]):
        setting = (-count_groups(row), row.table_size or math.inf, row.method)
        by_setting[setting] = row
    rows = [cells for setting in sorted(by_setting) for cells in _by_parameter(by_setting[setting])]
    return ResultTable(_COLUMNS, rows)


def _by_parameter(row: RepeatedRuns) -> Iterator[Row]:
    fit = normal_accuracy(row, groups=1)
    groups = count_groups(row)
    for index, parameter in enumerate(("alpha", "mu_1")):
        yield {
            "groups": groups,
            "method": row.method,
            "table_size": row.table_size,
            "parameter": parameter,
            "mean": fit.mean[:, index].mean(),
            "sd": fit.sd[:, index].mean(),
            "exact_mean": fit.exact.mean[index],
            "exact_sd": fit.exact.sd[index],
            "wasserstein": fit.wasserstein[:, index].mean(),
            "draws": row.first.attrs["draws"],
            "runs": len(row.runs),
            "note": collapse_note(fit.draws),
        }
