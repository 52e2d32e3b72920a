"""The tables of a user's study: its estimates, its data, and its methods."""

import itertools
import warnings
from collections.abc import Iterator
from math import ceil
from typing import Any

import numpy as np
import xarray as xr

from abcg.analysis.comparison import compare
from abcg.analysis.estimates import summarize
from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.labelled import plate_of
from abcg.studies.artefacts import rivals
from abcg.studies.config import Config
from abcg.studies.formats import ResultTable
from abcg.studies.results import RepeatedRuns, Results
from abcg.studies.scores import score, standard_error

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


def estimates(results: Results, study: str) -> ResultTable:
    """One row for each parameter, group and method, with the methods of a quantity together."""
    quantities: dict[tuple[str, int], list[dict[str, Any]]] = {}
    for row in results.require("studies", study):
        for name, draws in _pooled(row).data_vars.items():
            summary = summarize(xr.DataTree.from_dict({"posterior": draws.to_dataset()}))
            by_run = draws.transpose("chain", "draw", ...).values
            means = by_run.reshape(len(row.runs), -1, len(summary)).mean(axis=1, dtype=float)
            cells = zip(_labels(draws), summary.to_dict("records"), means.T, strict=True)
            for place, (labels, numbers, mean) in enumerate(cells):
                runs = {"method": row.method, "se_runs": standard_error(mean), "runs": len(mean)}
                quantities.setdefault((str(name), place), []).append(labels | numbers | runs)
    return ResultTable(_ESTIMATES, list(itertools.chain(*quantities.values())))


def comparison(results: Results, studies: Config, study: str) -> ResultTable:
    """Of the studies on the same data. One that cannot be compared has the reason as its note."""
    names, runs, notes = rivals(studies, study), {}, {}
    for name in names:
        tree = results.one("studies", name, studies[name]["methods"][0]).first.tree()
        if reason := tree.attrs.get("no_log_likelihood"):
            notes[name] = reason
        else:
            runs[name] = tree
    rows: dict[Any, Any] = {name: {} for name in names}
    with warnings.catch_warnings(action="ignore", category=AbcgWarning):  # the columns show them
        try:
            rows = compare(runs).to_dict("index") | {name: {} for name in notes}
        except AbcgError as reason:
            notes |= dict.fromkeys(runs, str(reason) if len(runs) > 1 else "it has no rival")
    cells = [{"model": name, **row, "note": notes.get(name)} for name, row in rows.items()]
    return ResultTable(_COMPARISON, cells)


def study_table(name: str, results: Results, studies: Config) -> ResultTable:
    """The table with one of the names of `study_artefacts`."""
    word, _, study = name.partition("_")
    return estimates(results, study) if word == "estimates" else comparison(results, studies, study)


def side_by_side(table: ResultTable) -> ResultTable:
    """The estimates with a column for each method, of means and their 95% intervals."""
    header, cells = table.shown()
    rows: dict[tuple[str, str], dict[str, Any]] = {}
    for row, shown in zip(table.rows, cells, strict=True):
        text = dict(zip(header, shown, strict=True))
        mean, low, high = (text.get(name, "") for name in ("mean", "q2.5", "q97.5"))
        labels = {"parameter": row["parameter"], "group": row["group"]}
        rows.setdefault((row["parameter"], row["group"]), labels)[row["method"]] = (
            f"{mean} ({low} to {high})"
        )
    methods = dict.fromkeys(row["method"] for row in table.rows)
    return ResultTable(("parameter", "group", *methods), list(rows.values()))


def observations(row: RepeatedRuns) -> ResultTable:
    """The data as the model saw them, by variable and group."""
    rows = []
    for name, variable in row.first.tree()["observed_data"].data_vars.items():
        plate = plate_of(variable)
        # The several responses of a node have names, and are described apart.
        named = [dim for dim in variable.dims if dim != plate and variable[dim].dtype.kind in "UO"]
        kept = [*([plate] if plate else []), *named]
        values = variable.transpose(*kept, ...).values.astype(float)
        for index in np.ndindex(values.shape[: len(kept)]):
            labels = [str(variable[dim].values[i]) for dim, i in zip(kept, index, strict=True)]
            group = labels.pop(0) if plate else ""
            x = values[index][np.isfinite(values[index])]
            cells = {"variable": ", ".join(labels) or name, "group": group, "values": x.size}
            if x.size:
                cells |= {"mean": x.mean(), "min": x.min(), "max": x.max()}
                cells["sd"] = x.std(ddof=1) if x.size > 1 else None
            rows.append(cells)
    return ResultTable(("variable", "group", "values", "mean", "sd", "min", "max"), rows)


def methods(rows: list[RepeatedRuns]) -> ResultTable:
    """What each method spent on a run, and how near its predictions came."""
    columns = ("method", "runs", "draws", "simulations", "predictive_distance", "se_runs")
    cells = [
        (
            *(row.method, len(row.runs), row.mean_count("draws"), row.mean_count("simulations")),
            *(score(row).mean, score(row).se_runs),
        )
        for row in rows
    ]
    return ResultTable(columns, [dict(zip(columns, row, strict=True)) for row in cells])


def _pooled(row: RepeatedRuns) -> xr.Dataset:
    """The chains of all the runs, as those of one."""
    kept = []
    for run in row.runs:
        draws = run.tree()["posterior"].to_dataset()
        step = ceil(len(row.runs) * sum(v.size for v in draws.values()) / _MOST_VALUES)
        kept.append(draws.isel(draw=slice(None, None, step)).copy(deep=True))
    return xr.concat(kept, "chain", join="inner")


def _labels(variable: xr.DataArray) -> Iterator[dict[str, str]]:
    """The parameter and the group of each entry, in the order of `summarize`."""
    dims, plate = [dim for dim in variable.dims if dim not in ("chain", "draw")], plate_of(variable)
    for entry in itertools.product(*(variable[dim].values for dim in dims)):
        at = dict(zip(dims, map(str, entry), strict=True))
        group = at.pop(plate, "")
        index = f"[{', '.join(at.values())}]" if at else ""
        yield {"parameter": f"{variable.name}{index}", "group": group}
