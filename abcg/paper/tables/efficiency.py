"""Beyond the paper: the error of each method against its cost and against the number of groups."""

from abcg.paper.measures import (
    collapse_note,
    count_groups,
    error_floor,
    has_collapsed,
    normal_accuracy,
)
from abcg.studies.formats import ResultTable, Row
from abcg.studies.results import RepeatedRuns, Results
from abcg.studies.scores import standard_error

_COLUMNS = (
    *("method", "table_size", "simulations", "runs", "error", "error_se", "error_floor"),
    *("alpha_sd_ratio", "mu_sd_ratio", "note"),
)
# What the table of savings shows of each of the two steps.
_OF_A_STEP = ("table_size", "simulations", "error")
# An error below this many times its floor is mostly Monte Carlo noise.
_NEAR_FLOOR = 1.5


def efficiency(results: Results) -> ResultTable:
    """Tabulate each method's error on the paper's Normal data, from its cheapest setting up."""
    rows = [accuracy_of(row) for row in results.select("efficiency")]
    rows.sort(key=lambda cells: (cells["method"], cells["simulations"]))
    return ResultTable(_COLUMNS, rows)


def scaling(results: Results) -> ResultTable:
    """Tabulate each method's error on the Normal model, from the fewest groups up."""
    rows = [accuracy_of(row) for row in results.select("scaling")]
    rows.sort(key=lambda cells: (cells["method"], cells["groups"]))
    return ResultTable(("groups", *_COLUMNS), rows)


def savings(results: Results) -> ResultTable:
    """Put each best-of-N setting beside the cheapest regression that is at least as accurate."""
    settings = efficiency(results).rows
    regressions = [cells for cells in settings if cells["method"] == "regression"]
    best_of_n = [cells for cells in settings if cells["method"] == "gibbs"] if regressions else []
    columns = (*_OF_A_STEP, *(f"regression_{name}" for name in _OF_A_STEP), "saving", "note")
    return ResultTable(columns, [_saving(cells, regressions) for cells in best_of_n])


def accuracy_of(row: RepeatedRuns) -> Row:
    """Measure the runs of one setting, for a row of either table or a point of the figure."""
    accuracy = normal_accuracy(row)
    errors = accuracy.overall_error
    sd_ratio = accuracy.sd_ratio
    return {
        "groups": count_groups(row),
        "method": row.method,
        "table_size": row.table_size,
        "simulations": row.mean_count("simulations"),
        "runs": len(row.runs),
        "error": errors.mean(),
        "error_se": standard_error(errors),
        "error_floor": error_floor(row),
        "alpha_sd_ratio": sd_ratio[:, 0].mean(),
        "mu_sd_ratio": sd_ratio[:, 1:].mean(),
        "collapsed": has_collapsed(accuracy.draws).any(),
        "note": collapse_note(accuracy.draws),
    }


def _saving(best_of_n: Row, regressions: list[Row]) -> Row:
    """One row of the savings. `regressions` are in the order of their cost."""
    cells = {name: best_of_n[name] for name in _OF_A_STEP}
    as_accurate = [other for other in regressions if other["error"] <= best_of_n["error"]]
    if not as_accurate:
        return cells | {"note": "not matched"}
    cheapest = as_accurate[0]
    cells |= {f"regression_{name}": cheapest[name] for name in _OF_A_STEP}
    cells["saving"] = best_of_n["simulations"] / cheapest["simulations"]
    if best_of_n["error"] < _NEAR_FLOOR * best_of_n["error_floor"]:
        cells["note"] = "near the error floor"
    elif cheapest is regressions[0]:
        cells["note"] = "no cheaper one was run"
    return cells
