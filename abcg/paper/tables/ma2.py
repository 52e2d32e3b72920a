"""Every method against the exact posterior of the toy MA(2) series."""

import numpy as np

from abcg.paper.ma2_exact import exact_draws
from abcg.paper.measures import quantiles
from abcg.studies.formats import ResultTable
from abcg.studies.results import Results
from abcg.studies.scores import standard_error

_PARAMETERS = ("mu", "sigma", "alpha", "varsigma")
_COLUMNS = (
    *("parameter", "method", "simulations", "runs", "error", "error_se", "worst_mean_error"),
    *("sd_ratio", "note"),
)


def accuracy(results: Results) -> ResultTable:
    if not (methods := results.select("ma2_accuracy")):
        return ResultTable(_COLUMNS, [])
    posterior, rows = exact_draws(methods[0].first.read("observed_data", "x")), []
    for parameter in _PARAMETERS:
        exact = np.concatenate(posterior[parameter])
        target, mean, sd = quantiles(exact), exact.mean(axis=0), exact.std(axis=0)
        for row in methods:
            runs = [run.draws(parameter) for run in row.runs]
            errors = np.array([np.mean(np.abs(quantiles(d) - target) / sd) for d in runs])
            shifts = [np.max(np.abs(d.mean(axis=0) - mean) / sd) for d in runs]
            rows.append(
                {
                    "parameter": parameter,
                    "method": row.method,
                    "simulations": row.mean_count("simulations"),
                    "runs": len(runs),
                    "error": errors.mean(),
                    "error_se": standard_error(errors),
                    "worst_mean_error": np.mean(shifts),
                    "sd_ratio": np.mean([d.std(axis=0, ddof=1) / sd for d in runs]),
                    "note": "stand-in data" if row.stand_in else "",
                }
            )
    return ResultTable(_COLUMNS, rows)
