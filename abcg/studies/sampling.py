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
) -> dict[str, xr.DataTree | xr.Dataset]:
    """Fit as `abcg fit` does, then score. With a `model_file`, `model` is a function in it.

    A costly simulator is ``scored`` 0 times: its score comes from what the checks simulated.
    """
    if not scored:  # a crash then costs one call, even with no limit on its time
        options = {"timeout": math.inf, **options}
    if earlier_run:
        options = options | {"likelihood": store.load(earlier_run)}
    spec = f"{model_file}:{model}" if model_file else model
    with warnings.catch_warnings(record=True, action="always", category=AbcgWarning) as caught:
        table = loading.read_data(spec, data, **read)
        fitted = loading.load_model(spec, table.data, transport.decode(model_options))
    found = [str(warning.message) for warning in caught if warning.category is AbcgWarning]
    # The run stores its warnings, and the table and the report show them.
    with loading.user_errors(spec), warnings.catch_warnings(action="ignore", category=AbcgWarning):
        tree = getattr(abcg, method)(fitted, seed=seed, **options, **aids)
        tree.attrs["set_aside"] = json.dumps(table.log.aside)
        for node in (tree, tree["posterior"]):
            node.attrs["warnings"] = json.dumps(
                [*dict.fromkeys(found + json.loads(node.attrs["warnings"]))]
            )
        distances = (
            measure_distances(fitted, tree, scored, seed)
            if scored and "store" not in options
            else stored_distances(fitted, tree)
        )
        if log_likelihood is not None:
            from abcg.analysis import pointwise  # slow to import

            try:
                tree = pointwise.log_likelihood(tree, fitted, **log_likelihood)
            except AbcgError as reason:  # the run is worth keeping, and the comparison says why
                tree.attrs["no_log_likelihood"] = str(reason)
        return {"samples": tree, "distances": distances}


def measure_distances(model: Model, tree: xr.DataTree, repeats: int, seed: int) -> xr.Dataset:
    return predictive_distances(model, tree, repeats=repeats, seed=run_seed(seed, "predictive"))
