"""The heat equation's exact posterior, beside those of the paper's methods."""

import numpy as np

from abcg.paper.published import PREDICTIVE_DISTANCE, READING
from abcg.studies.formats import ResultTable
from abcg.studies.results import Array, RepeatedRuns, Results
from abcg.studies.scores import score

_COLUMNS = (
    *("method", "reading", "predictive_distance", "se_runs", "runs", "published"),
    *("theta_1_mean", "theta_1_sd", "mean_error", "sd_ratio"),
)


def against_exact(results: Results) -> ResultTable:
    if not (exact := results.select("heat", method="exact")):
        return ResultTable(_COLUMNS, [])
    exact_mean, exact_sd = _moments(exact[0])
    rows = []
    for row in results.select("heat"):
        mean, sd = _moments(row)
        published = PREDICTIVE_DISTANCE["heat", row.method][0] if row.variant == READING else None
        rows.append(
            {
                "method": row.method,
                "reading": row.variant,
                "predictive_distance": score(row).mean,
                "se_runs": score(row).se_runs,
                "runs": len(row.runs),
                "published": published and f"{published:g}",
                "theta_1_mean": mean[0],
                "theta_1_sd": sd[0],
                "mean_error": np.mean(abs(mean - exact_mean) / exact_sd),
                "sd_ratio": np.mean(sd / exact_sd),
            }
        )
    return ResultTable(_COLUMNS, rows)


def _moments(row: RepeatedRuns) -> Array:
    """The posterior mean and sd of each conductivity, averaged over runs: (2, nodes)."""
    draws = (run.draws("theta") for run in row.runs)
    return np.mean([(each.mean(axis=0), each.std(axis=0, ddof=1)) for each in draws], axis=0)


def conclusion(table: ResultTable) -> str:
    """Whether a posterior could have the score that the paper gives ABC-Gibbs."""
    [exact] = (row["predictive_distance"] for row in table.rows if row["method"] == "exact")
    published = PREDICTIVE_DISTANCE["heat", "gibbs"][0]
    follows = (
        "is within a posterior's reach: a sampler that scores more is wider or further off"
        if exact <= published
        else "is beyond the reach of a sampler that finds the posterior"
    )
    return f"The exact posterior scores {exact:.1f}. So the published {published:g} {follows}."
