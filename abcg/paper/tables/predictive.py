"""The paper's headline table: posterior-predictive distances, and users' studies below them."""

from collections import Counter
from typing import Any

from abcg.paper.measures import score
from abcg.paper.published import PREDICTIVE_DISTANCE, READING
from abcg.paper.results import Replicates, Results
from abcg.paper.tables.formats import Table

_COLUMNS = (
    *("experiment", "reading", "method", "mean", "sd_predictive", "se_runs", "runs"),
    *("simulations", "published", "published_error", "non_finite", "note", "warnings"),
)
# Each run words its warnings with its own numbers, so a hundred runs could fill pages.
_MOST_WARNINGS = 5


def predictive_distance(results: Results) -> Table:
    experiments = ("heat", "ma2_toy", "ma2_flux", "studies")
    return Table(_COLUMNS, [_row(row) for name in experiments for row in results.select(name)])


def _row(row: Replicates) -> dict[str, Any]:
    study = row.experiment == "studies"
    distance = score(row)
    cells = {
        "experiment": row.variant if study else row.experiment,
        "reading": "" if study else row.variant,
        "method": row.method,
        "mean": distance.mean,
        "sd_predictive": distance.sd_predictive,
        "se_runs": distance.se_runs,
        "runs": len(row.runs),
        "simulations": row.mean_count("simulations"),
        "non_finite": distance.non_finite,
        "warnings": " ".join(warnings(row)),
    }
    if row.stand_in:
        cells["note"] = "stand-in data"
    elif not study and row.variant == READING:
        value, error = PREDICTIVE_DISTANCE[row.experiment, row.method]
        cells |= {"published": f"{value:g}", "published_error": f"{error:g}"}
    return cells


def warnings(row: Replicates) -> list[str]:
    """How many runs warned, then their commonest warnings."""
    counts = Counter(text for run in row.runs for text in run.warnings)
    if not counts:
        return []
    warned = sum(bool(run.warnings) for run in row.runs)
    lines = [f"{warned} of {len(row.runs)} runs warned."]
    lines += [text for text, _ in counts.most_common(_MOST_WARNINGS)]
    if len(counts) > _MOST_WARNINGS:
        lines.append(f"{len(counts) - _MOST_WARNINGS} more: see abcg summary on each run.")
    return lines
