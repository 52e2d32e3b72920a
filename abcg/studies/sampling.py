"""What a worker does for one run of a user's study."""

import json
import math
import warnings
from pathlib import Path
from typing import Any

import xarray as xr

import abcg
from abcg.analysis.scoring import predictive_distances, stored_distances
from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.model import Model
from abcg.io import loading, store, transport
from abcg.runs import run_seed
from abcg.runs.cpu_clock import CpuClock
from abcg.runs.resume import RECORD


def sample_study(
    seed: int,
    model: str,
    model_options: dict[str, Any],
    read: dict[str, Any],
    method: str,
    options: dict[str, Any],
    scored: int,
    data: Path,
    model_file: Path | None = None,
    earlier_run: Path | None = None,
    log_likelihood: dict[str, Any] | None = None,
    **aids: Any,
) -> dict[str, Any]:
    """Fit a model as `abcg fit` does, and measure the fit's posterior-predictive distance.

    With a `model_file`, `model` is the name of a function in it. `options` are the method's, and
    `scored` is the number of predictive repeats. That is 0 for a costly simulator, whose score
    comes from what the checks have simulated. With `log_likelihood`, the run also stores that.
    """
    if not scored:  # a crash then costs one call, even with no limit on its time
        options = {"timeout": math.inf, **options}
    if earlier_run:
        options = options | {"likelihood": store.load(earlier_run)}
    spec = f"{model_file}:{model}" if model_file else model
    with warnings.catch_warnings(record=True, action="always", category=AbcgWarning) as caught:
        table = loading.read_data(spec, data, **read)
        fitted = loading.load_model(spec, table.data, transport.decode(model_options))
    load_warnings = [str(warning.message) for warning in caught if warning.category is AbcgWarning]

    # The run stores its warnings, and the table and the report show them.
    with loading.user_errors(spec), warnings.catch_warnings(action="ignore", category=AbcgWarning):
        clock = CpuClock()
        tree = getattr(abcg, method)(fitted, seed=seed, **options, **aids)
        record = {"cpu_seconds": clock.seconds()}
        tree.attrs["set_aside"] = json.dumps(table.log.aside)
        _prepend_warnings(tree, load_warnings)
        if scored and "store" not in options:  # a prediction needs the draws of every parameter
            distances = measure_distances(fitted, tree, scored, seed)
        else:
            distances = stored_distances(fitted, tree)
        if log_likelihood is not None:
            tree = _with_log_likelihood(tree, fitted, log_likelihood)
    return {"samples": tree, "distances": distances, RECORD: record}


def measure_distances(model: Model, tree: xr.DataTree, repeats: int, seed: int) -> xr.Dataset:
    """Measure a run's posterior-predictive distances, on a stream apart from the run's `seed`."""
    return predictive_distances(model, tree, repeats=repeats, seed=run_seed(seed, "predictive"))


def _prepend_warnings(tree: xr.DataTree, texts: list[str]) -> None:
    for holder in (tree, tree["posterior"]):
        stored = json.loads(holder.attrs["warnings"])
        holder.attrs["warnings"] = json.dumps(list(dict.fromkeys(texts + stored)))


def _with_log_likelihood(tree: xr.DataTree, model: Model, settings: dict[str, Any]) -> xr.DataTree:
    """Return the run with its pointwise log likelihood, or with the reason why it has none."""
    from abcg.analysis import pointwise  # slow to import

    try:
        return pointwise.log_likelihood(tree, model, **settings)
    except AbcgError as reason:  # the run is worth keeping, and the comparison gives the reason
        tree.attrs["no_log_likelihood"] = str(reason)
        return tree
