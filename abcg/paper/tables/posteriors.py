"""The mean and sd of each posterior, with its Monte Carlo error, settings and data.

The reference keeps this table, and it is what a later build's posteriors are compared with.
"""

import json
import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from abcg.paper.experiments import list_runs
from abcg.paper.measures import collapse_note, draws_by_run, sweep_draws
from abcg.paper.uncertainty import measure, posterior_mean, posterior_sd
from abcg.runs import Run
from abcg.studies.config import Config
from abcg.studies.formats import ResultTable, Row
from abcg.studies.results import Array, RepeatedRuns, Results

Setting = tuple[str, str, str]  # an experiment, a variant and a method

COLUMNS = (
    *("experiment", "variant", "method", "quantity", "value", "sd_run", "degrees", "runs"),
    *("settings", "data", "note"),
)

_NORMAL = ("alpha", "mu")
_MA2 = ("mu", "log sigma", "log alpha", "log varsigma")
# The variables of each experiment. A positive one with a heavy tail is taken as its logarithm, or a
# few draws would decide its mean and sd.
_VARIABLES = {
    "normal": _NORMAL,
    "gk": ("alpha", "mu"),
    "heat_sweep": ("theta",),
    "heat": ("theta",),
    "heat_scores": ("theta",),
    "ma2_toy": _MA2,
    "ma2_flux": _MA2,
    "mixture": ("theta",),
    "efficiency": _NORMAL,
    "scaling": _NORMAL,
    "ma2_accuracy": _MA2,
}
_DOUBLE_GK = ("B", "g", "k")  # known in the simple model
# Of a variable with more groups or elements than this, only the first and the last are listed.
# Each further number would widen the margin of all the others, and find few further faults.
_MOST_ELEMENTS = 3
# A learned likelihood is itself random, which moves all the draws of a run together. The jackknife
# cannot see that, and a reference has too few such runs to show it. In posterior sds.
_LEARNING_ERROR = 0.1


def posteriors(results: Results, config: Config) -> ResultTable:
    """Tabulate the mean and the sd of some parameters, for every setting of the paper's runs."""
    by_setting = conditions(config)
    rows = [cells | by_setting.get(setting_of(cells), {}) for cells in _moments(results)]
    return ResultTable(COLUMNS, rows)


def conditions(config: Config) -> dict[tuple[str, ...], dict[str, str]]:
    """Give the cells `settings` and `data` of each configured experiment, variant and method."""
    runs = list_runs(config, [name for name in config["experiments"] if name in _VARIABLES])
    return {tuple(run.name.split("/")[:3]): _conditions_of(run, config) for run in runs}


def setting_of(cells: Row) -> Setting:
    """Return the experiment, the variant and the method of a row of this table."""
    return cells["experiment"], cells["variant"], cells["method"]


def _conditions_of(run: Run, config: Config) -> dict[str, str]:
    """All that decides the distribution of a run's results, but for the code: settings and data.

    The data are named by their origin and not by a checksum. A processor that rounds otherwise, or
    a broken simulator, would change a checksum, and so switch the comparison off.
    """
    options = dict(run.settings["options"])
    if run.settings.get("scored"):
        options["predictive_repeats"] = run.settings["scored"]
    if "normalisers" in run.inputs:
        options["normaliser_simulations"] = config["ma2"]["normaliser_simulations"]
    if "series" in run.inputs:
        data = run.inputs["series"].name  # whose checksum is pinned
    elif "seed" in run.settings["problem"]:
        data = f"simulated with root seed {config['seed']}"
    else:
        data = "as published"
    return {"settings": json.dumps(options, sort_keys=True)[1:-1].replace('"', ""), "data": data}


@lru_cache(maxsize=1)
def _moments(results: Results) -> list[Row]:
    """Cached, since this reads every run and the table of agreement needs it too."""
    rows = [row for row in results.rows if row.experiment in _VARIABLES]
    with np.errstate(all="ignore"):  # the draws of a broken sampler may be anything
        return [cells for row in rows for cells in _moments_of(row)]


def _moments_of(row: RepeatedRuns) -> Iterator[Row]:
    for parameter, draws in _parameters(row):
        runs = draws.shape[1]
        for name, statistic in (("mean", posterior_mean), ("sd", _sd_beyond_rounding)):
            measured = measure(statistic, draws, row.method)
            if row.method == "surrogate":
                learning_error = _LEARNING_ERROR * posterior_sd(draws).mean()
                measured = measured.with_further_error(learning_error / math.sqrt(runs))
            is_known = math.isfinite(measured.error)
            yield {
                "experiment": row.experiment,
                "variant": row.variant,
                "method": row.method,
                "quantity": f"{name} of {parameter}",
                "value": measured.value,
                "sd_run": measured.error * math.sqrt(runs) if is_known else math.nan,
                "degrees": round(measured.degrees),
                "runs": runs,
                "note": collapse_note(draws),
            }


def _sd_beyond_rounding(draws: Array) -> Array:
    """The sd of each run. That of a collapsed run is then zero, and not an accident of rounding."""
    return posterior_sd(draws).round(10)


def _parameters(row: RepeatedRuns) -> Iterator[tuple[str, Array]]:
    """The name of each scalar that is listed, with its draws as (draws, runs)."""
    if row.experiment == "heat_sweep" and row.method != "exact":
        yield "theta[1]", sweep_draws(row)
        return
    variables = _VARIABLES[row.experiment]
    if (row.experiment, row.variant) == ("gk", "double"):
        variables += _DOUBLE_GK
    for variable in variables:
        stored = variable.removeprefix("log ")
        draws = draws_by_run(row, stored)
        if stored != variable:
            draws = np.log(draws)
        shape = draws.shape[2:]
        for position in np.ndindex(shape):
            is_inner = bool(shape) and shape[0] > _MOST_ELEMENTS and 0 < position[0] < shape[0] - 1
            if not is_inner:
                subscript = str([index + 1 for index in position]) if position else ""
                yield variable + subscript, draws[:, :, *position]
