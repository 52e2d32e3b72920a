"""What the predictive distance of the flux does not show: where the model and the chain fail."""

import numpy as np

from abcg.paper.measures import draws_by_run
from abcg.studies.formats import ResultTable, Row
from abcg.studies.results import RepeatedRuns, Results

# The lag-1 autocorrelation of an MA(q) process is at most cos(π / (q + 2)).
MA2_LIMIT = float(np.cos(np.pi / 4))
# A run is stuck on a series if its fitted variance is off by more than this factor.
STUCK_FACTOR = 3

_COLUMNS = (
    *("number", "series", "autocorrelation", "thinned_variance", "sigma_squared"),
    *("fitted_variance", "achieved_distance", "runs_stuck", "runs"),
)


def flux_fit(results: Results) -> ResultTable:
    """Tabulate each flux series beside what ABC-Gibbs fitted to it, in the text's reading."""
    found = results.select("ma2_flux", "text", "gibbs")
    return ResultTable(_COLUMNS, _by_series(found[0]) if found else [])


def caveats(fit: ResultTable) -> list[str]:
    """Word what a reader of the flux's distances should be told, from the table of `flux_fit`."""
    if not fit.rows:
        return []
    sentences = [_misfit([row["autocorrelation"] for row in fit.rows])]
    if stuck := [row for row in fit.rows if row["runs_stuck"]]:
        sentences.append(_sticking(stuck))
    return sentences


def _by_series(row: RepeatedRuns) -> list[Row]:
    data = row.first.tree()["observed_data"].dataset["x"]
    labels = data[data.dims[0]].values
    squares = draws_by_run(row, "sigma") ** 2
    variances = squares * (1 + (draws_by_run(row, "mu") ** 2).sum(axis=-1))
    distances = [run.draws("distance_sigma", group="sample_stats") for run in row.runs]
    # Each run's medians, (runs, series).
    sigma_squared = np.median(squares, axis=0)
    fitted = np.median(variances, axis=0)
    achieved = np.median(distances, axis=1)

    rows = []
    for index, series in enumerate(data.values):
        centred = series - series.mean()
        thinned = series[2::3].var()  # what the step for σ matches
        ratio = fitted[:, index] / thinned
        rows.append(
            {
                "number": index + 1,
                "series": str(labels[index]),
                "autocorrelation": centred[1:] @ centred[:-1] / (centred @ centred),
                "thinned_variance": thinned,
                "sigma_squared": np.median(sigma_squared[:, index]),
                "fitted_variance": np.median(fitted[:, index]),
                "achieved_distance": np.median(achieved[:, index]),
                "runs_stuck": int(np.sum((ratio > STUCK_FACTOR) | (ratio < 1 / STUCK_FACTOR))),
                "runs": len(row.runs),
            }
        )
    return rows


def _misfit(autocorrelations: list[float]) -> str:
    listed = ", ".join(f"{value:.2f}" for value in autocorrelations)
    beyond = sum(abs(value) > MA2_LIMIT for value in autocorrelations)
    ending = ": the model cannot describe those, whatever the sampler." if beyond else "."
    return (
        f"The lag-1 autocorrelations of the flux series are {listed}. No MA(2) process exceeds "
        f"{MA2_LIMIT:.3f}, and {beyond} of the {len(autocorrelations)} series do{ending}"
    )


def _sticking(stuck: list[Row]) -> str:
    worst = max(
        stuck, key=lambda row: abs(np.log(row["fitted_variance"] / row["thinned_variance"]))
    )
    text = (
        f"In the text reading, ABC-Gibbs is stuck on series {worst['number']} ({worst['series']}) "
        f"in {worst['runs_stuck']} of {worst['runs']} runs: its median σ² is "
        f"{worst['sigma_squared']:.2g}, though the thinned variance of the series is "
        f"{worst['thinned_variance']:.2g}. When the conditional prior proposes no close candidate, "
        "best-of-N keeps the least bad one. Only the achieved distance shows it: its median is "
        f"{worst['achieved_distance']:.2g} here."
    )
    if others := [str(row["number"]) for row in stuck if row is not worst]:
        text += (
            f" The fitted variance is also off by more than a factor of {STUCK_FACTOR} for series "
            f"{', '.join(others)}."
        )
    return text
