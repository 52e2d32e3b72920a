"""Every method against the exact posterior of the toy MA(2) series."""

import numpy as np

from abcg.paper.ma2_exact import exact_draws
from abcg.paper.measures import collapse_note, draws_by_run
from abcg.studies.formats import ResultTable, Row
from abcg.studies.results import Array, RepeatedRuns, Results
from abcg.studies.scores import standard_error
from abcg.studies.wasserstein import quantiles, wasserstein

_PARAMETERS = ("mu", "sigma", "alpha", "varsigma")
_COLUMNS = (
    *("parameter", "method", "simulations", "runs", "error", "error_se", "worst_mean_error"),
    *("sd_ratio", "note"),
)


def accuracy(results: Results) -> ResultTable:
    """Tabulate each method's error on each parameter, in exact standard deviations."""
    methods = results.select("ma2_accuracy")
    if not methods:
        return ResultTable(_COLUMNS, [])
    posterior = exact_draws(methods[0].first.read("observed_data", "x"))
    rows = [
        _against_exact(row, parameter, np.concatenate(posterior[parameter]))
        for parameter in _PARAMETERS
        for row in methods
    ]
    return ResultTable(_COLUMNS, rows)


def _against_exact(row: RepeatedRuns, parameter: str, exact_sample: Array) -> Row:
    """The cells of one method and parameter. `exact_sample` is (draws, ...)."""
    exact = exact_sample.reshape(len(exact_sample), 1, -1)  # (draws, 1, elements)
    exact_sd = exact.std(axis=0)
    draws = draws_by_run(row, parameter).reshape(-1, len(row.runs), exact.shape[-1])
    errors = np.mean(wasserstein(draws, quantiles(exact)) / exact_sd, axis=1)
    mean_errors = np.abs(draws.mean(axis=0) - exact.mean(axis=0)) / exact_sd
    notes = ["stand-in data" if row.stand_in else "", collapse_note(draws)]
    return {
        "parameter": parameter,
        "method": row.method,
        "simulations": row.mean_count("simulations"),
        "runs": len(row.runs),
        "error": errors.mean(),
        "error_se": standard_error(errors),
        "worst_mean_error": mean_errors.max(axis=1).mean(),
        "sd_ratio": np.mean(draws.std(axis=0, ddof=1) / exact_sd),
        "note": "; ".join(filter(None, notes)),
    }
