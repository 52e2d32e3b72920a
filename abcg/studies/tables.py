"""The tables of a user's study: its estimates, its cost, its data, and its methods."""

import itertools
import warnings
from collections.abc import Iterator
from math import ceil
from typing import Any

import numpy as np
import xarray as xr

from abcg.analysis.comparison import compare
from abcg.analysis.estimates import summarize
from abcg.analysis.tied_rows import NEXT_ROW
from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.labelled import plate_of
from abcg.studies.artefacts import has_reference, rivals
from abcg.studies.cell_runs import distance_cells, runs_by_cell
from abcg.studies.config import Config
from abcg.studies.formats import ResultTable, Row
from abcg.studies.paths import Study
from abcg.studies.replicates.tables import simulation_table
from abcg.studies.results import Array, RepeatedRuns, Results
from abcg.studies.scalars import Scalar, scalars_of
from abcg.studies.scores import score, standard_error
from abcg.studies.sweep import swept_keys

# Draws of all parameters that are pooled at once. Beyond this, the runs are thinned.
_MOST_VALUES = 50_000_000

_ESTIMATES = (
    *("parameter", "group", "method", "mean", "sd", "q2.5", "q50", "q97.5"),
    *("ess", "r_hat", "se_runs", "runs"),
)
_COMPARISON = (
    *("model", "elpd", "se", "difference", "difference_se", "verdict", "likelihood_error"),
    *("p_loo", "pareto_k", "unreliable", "note"),
)
_CHOICE = ("run", "model", "probability", "error", "wrong", "rows", "failed", "note")
_DISTANCE = ("wasserstein", "wasserstein_se")
_METHODS = ("method", "runs", "draws", "simulations", "predictive_distance", "se_runs")


def study_table(name: str, results: Results, studies: Config) -> ResultTable:
    """Make the table that has one of the names of `study_artefacts`."""
    topic, _, study = name.partition("_")
    if "simulate" in studies[study]:
        return simulation_table(topic, results, study, studies[study])
    if topic == "estimates":
        return estimates(results, study, studies[study])
    if topic == "cost":
        return cost(results, study, studies[study])
    if topic == "choice":
        return choice(results, study, studies[study])
    return comparison(results, studies, study)


def estimates(results: Results, name: str, study: Study) -> ResultTable:
    """Tabulate each parameter, group and method, with the methods of one quantity together.

    A sweep's cells come one after another. With a reference, each row has its distance from that.
    """
    by_quantity: dict[tuple[str, ...], list[Row]] = {}
    for each in runs_by_cell(results, name, study):
        labels = each.labels
        for scalar, row in _estimates_of(each.runs):
            if scalar in each.distances:
                row |= distance_cells(each.distances[scalar])
            quantity = (*each.cell.labels.values(), *scalar)
            by_quantity.setdefault(quantity, []).append(row | labels)
    swept = swept_keys(study)
    columns = [*swept, *_ESTIMATES]
    if has_reference(study):
        columns += _DISTANCE
    if swept or has_reference(study):
        columns.append("ran")
    rows = list(itertools.chain(*by_quantity.values()))
    return ResultTable(tuple(dict.fromkeys(columns)), rows, swept)


def _estimates_of(runs: RepeatedRuns) -> Iterator[tuple[Scalar, Row]]:
    """Yield each scalar with its estimates, from the pooled draws of one method's runs."""
    for draws in _pooled(runs).data_vars.values():
        summary = summarize(xr.DataTree.from_dict({"posterior": draws.to_dataset()}))
        values = draws.transpose("chain", "draw", ...).values
        by_run = values.reshape(len(runs.runs), -1, len(summary))  # (runs, draws, scalars)
        run_means = by_run.mean(axis=1, dtype=float)
        scalars = zip(scalars_of(draws), summary.to_dict("records"), run_means.T, strict=True)
        for scalar, numbers, means in scalars:
            of_runs = {"se_runs": standard_error(means), "runs": len(means)}
            yield scalar, scalar._asdict() | numbers | of_runs


def cost(results: Results, name: str, study: Study) -> ResultTable:
    """Tabulate what each method's runs cost, beside their distance from any reference."""
    by_cell = runs_by_cell(results, name, study)
    rows = [row | each.cell.labels for each in by_cell for row in each.cost_rows()]
    error = ("parameter", *_DISTANCE) if has_reference(study) else ("predictive_distance",)
    swept = swept_keys(study)
    columns = (*swept, "method", "ran", "runs", "warned", *error, "simulations", "cpu_seconds")
    return ResultTable(tuple(dict.fromkeys(columns)), rows, swept)


def comparison(results: Results, studies: Config, study: str) -> ResultTable:
    """Rank the studies that have the same data. One that cannot be ranked has a note on why."""
    names = rivals(studies, study)
    comparable = {}
    notes = {}
    for name in names:
        tree = results.one("studies", name, studies[name]["methods"][0]).first.tree()
        if reason := tree.attrs.get("no_log_likelihood"):
            notes[name] = reason
        else:
            comparable[name] = tree
    scores: dict[Any, Any] = {name: {} for name in names}
    with warnings.catch_warnings(action="ignore", category=AbcgWarning):  # the columns show them
        try:
            ranked = compare(comparable)
            scores = ranked.to_dict("index") | {name: {} for name in notes}
            if ranked.attrs["left_out"] == NEXT_ROW:
                notes |= dict.fromkeys(comparable, f"scored on {NEXT_ROW}")
        except AbcgError as error:
            reason = str(error) if len(comparable) > 1 else "it has no rival"
            notes |= dict.fromkeys(comparable, reason)
    rows = [{"model": name, **cells, "note": notes.get(name)} for name, cells in scores.items()]
    return ResultTable(_COMPARISON, rows)


def choice(results: Results, name: str, study: Study) -> ResultTable:
    """Tabulate the probabilities of a reference table's models, with rows for each run."""
    rows: list[Row] = []
    for each in runs_by_cell(results, name, study):
        for number, run in enumerate(each.runs.runs):
            stored = run.tree().children.get("model_choice")
            by_model = {} if stored is None else stored.to_dataset().to_pandas().to_dict("index")
            for model, numbers in by_model.items():
                note = "fitted" if model == run.attrs["fitted"] else ""
                rows.append(
                    each.cell.labels | numbers | {"run": number, "model": model, "note": note}
                )
    swept = swept_keys(study)
    return ResultTable((*swept, *_CHOICE), rows, swept)


def side_by_side(table: ResultTable) -> ResultTable:
    """Lay the estimates out with a column for each method, of means and their 95% intervals."""
    header, rounded_rows = table.shown()
    keys = (*table.swept, "parameter", "group")
    methods = [row["method"] for row in table.rows]
    # A sweep over a method's whole section already has a column of that method's name.
    titles = {method: f"by {method}" if method in keys else method for method in methods}
    by_quantity: dict[tuple[str, ...], Row] = {}
    for row, rounded in zip(table.rows, rounded_rows, strict=True):
        text = dict(zip(header, rounded, strict=True))
        mean, low, high = (text.get(name, "") for name in ("mean", "q2.5", "q97.5"))
        labels = {key: row[key] for key in keys}
        wide_row = by_quantity.setdefault(tuple(labels.values()), labels)
        wide_row[titles[row["method"]]] = f"{mean} ({low} to {high})"
    return ResultTable((*keys, *titles.values()), list(by_quantity.values()), table.swept)


def observations(runs: RepeatedRuns) -> ResultTable:
    """Describe the data as the model saw them, by variable and group."""
    rows = []
    for name, variable in runs.first.tree()["observed_data"].data_vars.items():
        plate = plate_of(variable)
        # The several responses of a node have names, and are described apart.
        named = [dim for dim in variable.dims if dim != plate and variable[dim].dtype.kind in "UO"]
        kept = [plate, *named] if plate else named
        values = variable.transpose(*kept, ...).values.astype(float)
        for index in np.ndindex(values.shape[: len(kept)]):
            labels = [str(variable[dim].values[i]) for dim, i in zip(kept, index, strict=True)]
            group = labels.pop(0) if plate else ""
            row = {"variable": ", ".join(labels) or name, "group": group}
            rows.append(row | _described(values[index]))
    return ResultTable(("variable", "group", "values", "mean", "sd", "min", "max"), rows)


def _described(values: Array) -> Row:
    """Return the number, the mean, the sd and the range of the values that are not missing."""
    present = values[np.isfinite(values)]
    row: Row = {"values": present.size}
    if present.size:
        row |= {"mean": present.mean(), "min": present.min(), "max": present.max()}
    if present.size > 1:
        row["sd"] = present.std(ddof=1)
    return row


def methods(by_method: list[RepeatedRuns]) -> ResultTable:
    """Tabulate what each method spent on a run, and how near its predictions came."""
    rows = []
    for runs in by_method:
        distance = score(runs)
        rows.append(
            {
                "method": runs.method,
                "runs": len(runs.runs),
                "draws": runs.mean_count("draws"),
                "simulations": runs.mean_count("simulations"),
                "predictive_distance": distance.mean,
                "se_runs": distance.se_runs,
            }
        )
    return ResultTable(_METHODS, rows)


def _pooled(runs: RepeatedRuns) -> xr.Dataset:
    """Return the chains of all the runs as those of one, thinned if they are too many to hold."""
    thinned = []
    for run in runs.runs:
        draws = run.tree()["posterior"].to_dataset()
        values_in_all = len(runs.runs) * sum(variable.size for variable in draws.values())
        stride = ceil(values_in_all / _MOST_VALUES)
        thinned.append(draws.isel(draw=slice(None, None, stride)).copy(deep=True))
    return xr.concat(thinned, "chain", join="inner")
