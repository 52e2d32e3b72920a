"""What the predictive distance of the flux does not show: where the model and the chain fail."""

import numpy as np

from abcg.studies.formats import ResultTable
from abcg.studies.results import Array, Results, StoredRun

# The lag-1 autocorrelation of an MA(q) process is at most cos(π / (q + 2)).
MA2_LIMIT = float(np.cos(np.pi / 4))
STUCK_FACTOR = 3

_COLUMNS = (
    *("number", "series", "autocorrelation", "thinned_variance", "sigma_squared"),
    *("fitted_variance", "achieved_distance", "runs_stuck", "runs"),
)


def flux_fit(results: Results) -> ResultTable:
    rows = []
    for row in results.select("ma2_flux", "text", "gibbs"):
        data = row.first.tree()["observed_data"].dataset["x"]
        fits = np.array([_medians(run) for run in row.runs])
        for index, series in enumerate(data.values):
            centred = series - series.mean()
            thinned = series[2::3].var()
            sigma_squared, fitted, achieved = fits[..., index].T
            stuck = (fitted > STUCK_FACTOR * thinned) | (fitted < thinned / STUCK_FACTOR)
            rows.append(
                {
                    "number": index + 1,
                    "series": str(data[data.dims[0]].values[index]),
                    "autocorrelation": centred[1:] @ centred[:-1] / (centred @ centred),
                    "thinned_variance": thinned,
                    "sigma_squared": np.median(sigma_squared),
                    "fitted_variance": np.median(fitted),
                    "achieved_distance": np.median(achieved),
                    "runs_stuck": int(stuck.sum()),
                    "runs": len(row.runs),
                }
            )
    return ResultTable(_COLUMNS, rows)


def _medians(run: StoredRun) -> Array:
    """Of σ², the variance σ²(1 + μ₁² + μ₂²), and the σ step's distance: (3, series)."""
    sigma_squared = run.draws("sigma") ** 2
    variance = sigma_squared * (1 + (run.draws("mu") ** 2).sum(axis=-1))
    achieved = run.draws("distance_sigma", group="sample_stats")
    return np.median([sigma_squared, variance, achieved], axis=1)


def caveats(fit: ResultTable) -> list[str]:
    """What a reader of the flux rows should be told, in sentences, from the table above."""
    if not fit.rows:
        return []
    values = [row["autocorrelation"] for row in fit.rows]
    beyond = sum(abs(value) > MA2_LIMIT for value in values)
    misfit = (
        f"The lag-1 autocorrelations of the flux series are {', '.join(f'{v:.2f}' for v in values)}"
        f". No MA(2) process exceeds {MA2_LIMIT:.3f}, and {beyond} of the {len(values)} series do"
        + (": the model cannot describe those, whatever the sampler." if beyond else ".")
    )
    stuck = [row for row in fit.rows if row["runs_stuck"]]
    if not stuck:
        return [misfit]

    worst = max(
        stuck, key=lambda row: abs(np.log(row["fitted_variance"] / row["thinned_variance"]))
    )
    sticking = (
        f"In the text reading, ABC-Gibbs is stuck on series {worst['number']} ({worst['series']}) "
        f"in {worst['runs_stuck']} of {worst['runs']} runs: its median σ² is "
        f"{worst['sigma_squared']:.2g}, though the thinned variance of the series is "
        f"{worst['thinned_variance']:.2g}. When the conditional prior proposes no close candidate, "
        "best-of-N keeps the least bad one. Only the achieved distance shows it: its median is "
        f"{worst['achieved_distance']:.2g} here."
    )
    if others := [str(row["number"]) for row in stuck if row is not worst]:
        sticking += (
            f" The fitted variance is also off by more than a factor of {STUCK_FACTOR} for series "
            f"{', '.join(others)}."
        )
    return [misfit, sticking]
