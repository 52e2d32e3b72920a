"""The paper's headline table: posterior-predictive distances, and users' studies below them."""

from abcg.paper.published import PREDICTIVE_DISTANCE, READING, SCORED_EXPERIMENTS
from abcg.studies.formats import ResultTable, Row
from abcg.studies.results import RepeatedRuns, Results
from abcg.studies.scores import score

_COLUMNS = (
    *("experiment", "reading", "method", "mean", "sd_predictive", "se_runs", "runs"),
    *("simulations", "published", "published_error", "non_finite", "note", "warnings"),
)


def predictive_distance(results: Results) -> ResultTable:
    """Tabulate each method's distance, with the published value where there is one to compare."""
    rows = [row for name in (*SCORED_EXPERIMENTS, "studies") for row in results.select(name)]
    return ResultTable(_COLUMNS, [_cells(row) for row in rows if row.method != "exact"])


def _cells(row: RepeatedRuns) -> Row:
    is_study = row.experiment == "studies"  # whose variant is the study's name
    distance = score(row)
    cells = {
        "experiment": row.variant if is_study else row.experiment,
        "reading": "" if is_study else row.variant,
        "method": row.method,
        "mean": distance.mean,
        "sd_predictive": distance.sd_predictive,
        "se_runs": distance.se_runs,
        "runs": len(row.runs),
        "simulations": row.mean_count("simulations"),
        "non_finite": distance.non_finite,
        "warnings": " ".join(row.warnings),
    }
    if row.stand_in:
        cells["note"] = "stand-in data"
    elif not is_study and row.variant == READING:
        value, error = PREDICTIVE_DISTANCE[row.experiment, row.method]
        cells |= {"published": f"{value:g}", "published_error": f"{error:g}"}
    return cells
