"""Beyond the paper: the error of each method against its cost and against the number of groups."""

from typing import Any

from abcg.paper.measures import count_groups, error_floor, normal_accuracy
from abcg.studies.formats import ResultTable
from abcg.studies.results import RepeatedRuns, Results
from abcg.studies.scores import standard_error

_SETTING = ("method", "table_size", "simulations", "runs")
_ERRORS = ("error", "error_se", "error_floor", "alpha_sd_ratio", "mu_sd_ratio")
_NEAR_FLOOR = 1.5


def point(row: RepeatedRuns) -> dict[str, Any]:
    fit = normal_accuracy(row)
    return {
        "groups": count_groups(row),
        "method": row.method,
        "table_size": row.table_size,
        "simulations": row.mean_count("simulations"),
        "runs": len(row.runs),
        "error": fit.overall_error.mean(),
        "error_se": standard_error(fit.overall_error),
        "error_floor": error_floor(row),
        "alpha_sd_ratio": fit.sd_ratio[:, 0].mean(),
        "mu_sd_ratio": fit.sd_ratio[:, 1:].mean(),
    }


def efficiency(results: Results) -> ResultTable:
    points = [point(row) for row in results.select("efficiency")]
    points.sort(key=lambda p: (p["method"], p["simulations"]))
    return ResultTable((*_SETTING, *_ERRORS), points)


def scaling(results: Results) -> ResultTable:
    points = [point(row) for row in results.select("scaling")]
    points.sort(key=lambda p: (p["method"], p["groups"]))
    return ResultTable(("groups", *_SETTING, *_ERRORS), points)


def savings(results: Results) -> ResultTable:
    """Each best-of-N point beside the cheapest regression point that is at least as accurate."""
    points = efficiency(results).rows
    regression = [point for point in points if point["method"] == "regression"]
    shared = ("table_size", "simulations", "error")
    rows = []
    for best in (point for point in points if point["method"] == "gibbs" and regression):
        row = {column: best[column] for column in shared}
        match = next((point for point in regression if point["error"] <= best["error"]), None)
        if match is None:
            row["note"] = "not matched"
        else:
            row |= {f"regression_{column}": match[column] for column in shared}
            row["saving"] = best["simulations"] / match["simulations"]
            if best["error"] < _NEAR_FLOOR * best["error_floor"]:
                row["note"] = "near the error floor"
            elif match is regression[0]:
                row["note"] = "no cheaper one was run"
        rows.append(row)
    return ResultTable(
        (*shared, *(f"regression_{column}" for column in shared), "saving", "note"), rows
    )
