"""What a worker does for one run of a study on a reference table."""

import json
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import abcg
from abcg.errors import AbcgWarning
from abcg.graph.model import Model
from abcg.inference import FORMAT_VERSION
from abcg.inference.simulated_table import SimulatedTable
from abcg.io import loading, transport
from abcg.io.reference_tables import read_observed, read_reference_table, require_one_model, rows_of
from abcg.io.simulated import as_frame
from abcg.io.table_files import TableFile
from abcg.runs import run_seed
from abcg.runs.cpu_clock import CpuClock
from abcg.runs.resume import RECORD
from abcg.studies.table_settings import name_of

_OF_THE_FIT = ("parameters", "draws", "adjust")


def sample_table(
    seed: int,
    models: list[str],
    model_options: dict[str, Any],
    read: dict[str, Any],
    options: dict[str, Any],
    data: Path,
    client: Any = None,
    checkpoint: str | None = None,
    **files: Any,
) -> dict[str, Any]:
    """Read or simulate a table, choose between any models that it has, and fit one.

    `models` has the study's model and then its rivals, or nothing if `data` holds the observed
    summaries. `options` are the section `table`, with `chooses` added. `files` has `table_0` and so
    on, and `model_0` for a model that lies in a file. The run keeps the choice in `model_choice`.
    """
    specs = [
        f"{files[f'model_{index}']}:{model}" if f"model_{index}" in files else model
        for index, model in enumerate(models)
    ]
    clock = CpuClock()
    # The run stores all the warnings, and the table and the report show them.
    with warnings.catch_warnings(record=True, action="always", category=AbcgWarning) as caught:
        built = {name_of(spec): _model(spec, data, read, model_options) for spec in specs}
        observed = next(iter(built.values())) if built else read_observed(data, **read)
        set_aside: list[str] = []
        fitted = options.get("fit")
        if "simulations" in options:
            table = _simulated(built, seed, options, client, checkpoint)
            fitted = name_of(specs[0])
        else:
            table, set_aside = _from_files(options, files)
        choice = None
        if options["chooses"]:
            choice, fitted = _choose(table, observed, seed, fitted)
        if fitted is not None:
            table = rows_of(table, fitted)
        require_one_model(table, "table.fit, or set table.choose")
        settings = {name: options[name] for name in _OF_THE_FIT if name in options}
        tree = abcg.fit_table(table, observed, seed=seed, **settings)

    problems = [str(warning.message) for warning in caught if warning.category is AbcgWarning]
    for holder in (tree, tree["posterior"]):
        holder.attrs["warnings"] = json.dumps(list(dict.fromkeys(problems)))
    tree.attrs.update(set_aside=json.dumps(set_aside), latent_simulations=0, fitted=fitted or "")
    if choice is not None:
        tree["model_choice"] = choice.rename(index=str).to_xarray().drop_attrs()
    return {"samples": tree, "distances": _no_distances(), RECORD: {"cpu_seconds": clock.seconds()}}


def _model(spec: str, data: Path, read: dict[str, Any], options: dict[str, Any]) -> Model:
    table = loading.read_data(spec, data, **read)
    return loading.load_model(spec, table.data, transport.decode(options))


def _simulated(
    models: dict[str, Model],
    seed: int,
    options: dict[str, Any],
    client: Any,
    checkpoint: str | None,
) -> pd.DataFrame:
    simulated = SimulatedTable(
        models,
        simulations=options["simulations"],
        seed=run_seed(seed, "table"),
        client=client,
        checkpoint=checkpoint,
        timeout=options.get("timeout", math.inf if checkpoint else None),
    )
    table = as_frame(simulated)
    for problem in simulated.problems:
        warnings.warn(problem, AbcgWarning, stacklevel=1)
    return table


def _from_files(options: dict[str, Any], files: dict[str, Path]) -> tuple[pd.DataFrame, list[str]]:
    """Return the table, and what its reader set aside."""
    named = [TableFile(files[f"table_{i}"], model) for i, model in enumerate(options["made_by"])]
    parsed = read_reference_table(named, **options.get("read", {}))
    return parsed.data, parsed.log.aside


def _choose(
    table: pd.DataFrame, observed: Any, seed: int, fitted: str | None
) -> tuple[pd.DataFrame, str]:
    """Return the models' probabilities, and the model to fit: the likeliest, if none is named."""
    choice = abcg.choose_model(table, observed, seed=seed)
    likeliest = str(choice["probability"].idxmax())
    if fitted not in (None, likeliest):
        message = f"the estimates are those of the model '{fitted}', but '{likeliest}' is likelier"
        warnings.warn(message, AbcgWarning, stacklevel=1)
    return choice, fitted or likeliest


def _no_distances() -> xr.Dataset:
    """Return empty predictive distances, since a table cannot simulate at the posterior's draws."""
    return xr.Dataset(
        {"distance": ("repeat", [np.nan, np.nan]), "non_finite": ("repeat", [0, 0])},
        attrs={"format_version": FORMAT_VERSION},
    )
