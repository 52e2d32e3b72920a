"""The heat equation's tables, which show why its two published distances do not reproduce."""

from itertools import pairwise

import numpy as np

from abcg.paper.measures import draws_by_run
from abcg.paper.published import (
    HEAT_BY_THE_AUTHORS_CODE,
    METHOD_NAMES,
    PREDICTIVE_DISTANCE,
    READING,
)
from abcg.studies.formats import ResultTable
from abcg.studies.results import Array, RepeatedRuns, Results
from abcg.studies.scores import score

_EXACT_COLUMNS = (
    *("method", "reading", "predictive_distance", "se_runs", "runs", "published"),
    *("theta_1_mean", "theta_1_sd", "mean_error", "sd_ratio"),
)
_SCORE_COLUMNS = ("method", "table_size", "simulations", "predictive_distance", "se_runs", "runs")


def against_exact(results: Results) -> ResultTable:
    """Tabulate the exact posterior beside those of the paper's methods."""
    exact = results.select("heat", method="exact")
    if not exact:
        return ResultTable(_EXACT_COLUMNS, [])
    exact_mean, exact_sd = _moments(exact[0])
    rows = []
    for row in results.select("heat"):
        mean, sd = _moments(row)
        cells = {
            "method": row.method,
            "reading": row.variant,
            "predictive_distance": score(row).mean,
            "se_runs": score(row).se_runs,
            "runs": len(row.runs),
            "theta_1_mean": mean[0],
            "theta_1_sd": sd[0],
            "mean_error": np.mean(abs(mean - exact_mean) / exact_sd),
            "sd_ratio": np.mean(sd / exact_sd),
        }
        if row.variant == READING:
            cells["published"] = f"{_published(row.method):g}"
        rows.append(cells)
    return ResultTable(_EXACT_COLUMNS, rows)


def scores_by_table(results: Results) -> ResultTable:
    """Tabulate each method's predictive distance against the size of its table."""
    runs = sorted(results.select("heat_scores"), key=lambda row: (row.method, row.table_size))
    rows = [
        {
            "method": row.method,
            "table_size": row.table_size,
            "simulations": row.mean_count("simulations"),
            "predictive_distance": score(row).mean,
            "se_runs": score(row).se_runs,
            "runs": len(row.runs),
        }
        for row in runs
    ]
    return ResultTable(_SCORE_COLUMNS, rows)


def conclusion(table: ResultTable) -> str:
    """Say whether a posterior could have ABC-Gibbs's published score, from `against_exact`."""
    [exact] = (row["predictive_distance"] for row in table.rows if row["method"] == "exact")
    published = _published("gibbs")
    if exact <= published:
        follows = (
            "is within a posterior's reach: a sampler that scores more is wider or further off"
        )
    else:
        follows = "is beyond the reach of a sampler that finds the posterior"
    return f"The exact posterior scores {exact:.1f}. So the published {published:g} {follows}."


def authors_code_note() -> str:
    """Say what the authors' R functions score, which is not what their paper prints."""
    return (
        "The authors' own R functions do not give the published heat distances, "
        f"{_published('gibbs'):g} and {_published('rejection'):g}. In one run each, made apart "
        f"from this build, their ABC-Gibbs scored {HEAT_BY_THE_AUTHORS_CODE['gibbs']:g} and their "
        f"rejection {HEAT_BY_THE_AUTHORS_CODE['rejection']:g}. That is about what abcg gives at "
        "the paper's budgets."
    )


def where_published_scores_fall(table: ResultTable) -> str:
    """Say between which tables each published distance lies, from `scores_by_table`."""
    sentences = []
    for method in ("gibbs", "rejection"):
        published = _published(method)
        subject = f"For {METHOD_NAMES[method]}, the published {published:g}"
        rows = [row for row in table.rows if row["method"] == method]
        around = [
            (smaller, larger)
            for smaller, larger in pairwise(rows)
            if smaller["predictive_distance"] >= published > larger["predictive_distance"]
        ]
        if around:
            smaller, larger = (
                f"{row['table_size']:,} ({row['predictive_distance']:.1f})" for row in around[0]
            )
            sentences.append(
                f"{subject} lies between the scores of tables of {smaller} and {larger}."
            )
        else:
            sentences.append(f"{subject} lies outside the scores of the tables that were tried.")
    return " ".join(sentences)


def _published(method: str) -> float:
    return PREDICTIVE_DISTANCE["heat", method].value


def _moments(row: RepeatedRuns) -> tuple[Array, Array]:
    """The posterior mean and sd of each conductivity, averaged over runs."""
    draws = draws_by_run(row, "theta")
    return draws.mean(axis=(0, 1)), draws.std(axis=0, ddof=1).mean(axis=0)
