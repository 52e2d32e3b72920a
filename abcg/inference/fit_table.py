"""A run from a reference table, as users call it."""

import hashlib
import json
import warnings
from collections.abc import Hashable, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from abcg.abc.reference.adjustment import WeightedRows
from abcg.abc.reference.forest import effective_rows
from abcg.abc.reference.posterior import ADJUSTMENTS, best_posterior
from abcg.abc.reference.predictive import predicted_summaries
from abcg.abc.reference.repeats import copied_rows
from abcg.abc.reference.table import ReferenceTable, parameter_names, require_frame
from abcg.abc.reference.windows import scaled_summaries
from abcg.checks import held_out, outside
from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.labelled import tree_name
from abcg.graph.settings import require_memory, whole_number
from abcg.graph.streams import generator, root_seed
from abcg.graph.values import Array
from abcg.graph.wording import counted, nearest
from abcg.inference import FORMAT_VERSION, layout, reference
from abcg.inference.result import library_versions

PRIOR_ROWS = 4000  # of the table, which the run keeps as draws from the prior
TAKEN_NAMES = ("chain", "draw", "", ".", "..")  # a run's dimensions, and what a tree reads as paths


def fit_table(
    table: pd.DataFrame,
    observed: Any,
    *,
    parameters: Sequence[str] | None = None,
    draws: int = 4000,
    adjust: str = "auto",
    seed: int | str | None = None,
) -> xr.DataTree:
    """Infer parameters from a table of simulations that exist already, and return a run.

    table
        A row for each simulation from the prior, and a column for each parameter and summary. Rows
        with a missing or an infinite value are left out, and counted.
    observed
        The data's value of each summary, by the name of its column, or a model that has those.
    parameters
        The columns to infer. By default they are all other columns of numbers.
    draws
        How many to return. If the posterior rests on fewer rows, those are repeated one after
        another, so that the run's effective size shows it.
    adjust
        "none" is rejection, "linear" the local-linear adjustment, and "forest" a random forest.
        "auto" takes whichever does best on held-out rows near the data. The tolerance is always
        chosen in that way.
    """
    draws = whole_number("draws", draws)
    if adjust not in ADJUSTMENTS:
        raise AbcgError(f"adjust cannot be {adjust!r}; {nearest(str(adjust), ADJUSTMENTS)}")
    seed = root_seed(seed)
    require_frame(table)
    values = reference.observed_values(observed)
    names = parameter_names(table, list(values), parameters)
    require_memory(f"{draws:,} draws", draws * len(names), "ask for fewer")
    simulations = ReferenceTable.of(generator(seed, reference.ORDER), table, values, names)
    simulations.require_rows(np.ones(len(table), dtype=bool), "the table")
    simulations, repeats = _without_copies(generator(seed, reference.COPIES), simulations, names)

    groups, remarks, problems = _infer(simulations, names, draws, adjust, seed)
    problems = repeats + problems
    settings = {"parameters": names, "draws": draws, "adjust": adjust}
    provenance = {
        "format_version": FORMAT_VERSION,
        "inference_library": "abcg",
        "method": "table",
        "settings": layout.as_json(settings),
        "seed": str(seed),
        "versions": json.dumps(library_versions() | {"scikit-learn": version("scikit-learn")}),
        "data_sha256": hashlib.sha256(json.dumps(simulations.observed).encode()).hexdigest(),
        "simulations": len(table),
        "non_finite_simulations": simulations.failed,
        "plan": json.dumps(remarks),
        "warnings": json.dumps(problems),
    }
    groups["posterior"].attrs.update(provenance)
    for problem in problems:
        warnings.warn(problem, AbcgWarning, stacklevel=2)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=provenance), **groups})


def _without_copies(
    rng: np.random.Generator, table: ReferenceTable, names: Sequence[Hashable]
) -> tuple[ReferenceTable, list[str]]:
    """The table with each simulation once, and the warnings of rows that are not independent."""
    parameters = [table.columns[str(name)] for name in names]
    is_copy = copied_rows(rng, parameters, [table.columns[str(name)] for name in table.observed])
    table = table.without(is_copy)
    table.require_rows(~is_copy, "without the rows that repeat others, the table")
    problems = reference.copy_problems(is_copy)
    # These are simulations of their own, so they stay.
    if shared := copied_rows(rng, [column[~is_copy] for column in parameters]).sum():
        problems.append(
            f"{shared:,} of the table's rows repeat the parameters of others, so its errors are "
            "larger than they seem. Draw each row's parameters anew, with a seed for each job"
        )
    return table, problems


def _infer(
    table: ReferenceTable, names: Sequence[Hashable], draws: int, adjust: str, seed: int
) -> tuple[dict[str, xr.Dataset], list[str], list[str]]:
    """The run's groups, the lines of its plan, and its warnings."""
    prior = {str(name): table.column(str(name)) for name in names}
    varying = [name for name, column in prior.items() if column.min() < column.max()]
    if not varying:
        raise AbcgError("no parameter varies in the table. Simulate its rows from the prior")
    parameters = np.column_stack([prior[name] for name in varying])
    rng = generator(seed, reference.ESTIMATE)
    estimator, order = best_posterior(rng, scaled_summaries(table), parameters, adjust)

    posterior = estimator.posterior
    picked = _resample(generator(seed, reference.DRAWS), posterior, draws)
    drawn = {name: np.full(draws, column[0]) for name, column in prior.items()}
    drawn |= dict(zip(varying, posterior.values[picked].T, strict=True))

    coverage = held_out.coverage(generator(seed, reference.CHECKS), estimator, parameters[order])
    problems = outside.problems(table, np.arange(len(parameters)), order, "the simulations")
    if not problems:  # data outside the table have no rows near them, and that has been said
        problems += held_out.sparseness(estimator)
    problems += held_out.problems(coverage, varying)
    remarks = [
        f"{estimator.description} of {len(parameters):,}",
        f"the posterior rests on {effective_rows(posterior.weights):,.0f} rows, and its means "
        f"have errors of up to {estimator.mean_error:.2f} sds",
        held_out.remark(coverage),
    ]
    if table.failed:
        remarks.append(f"left out {counted(table.failed, 'row')} with a missing or infinite value")

    groups = {
        "posterior": _as_a_chain(drawn),
        "sample_stats": _as_a_chain({"table_row": table.rows[posterior.rows[picked]]}),
        "prior": _as_a_chain({name: column[:PRIOR_ROWS] for name, column in prior.items()}),
        **_data_and_predictions(table, parameters, posterior.values[picked]),
        "held_out": xr.Dataset(
            {"coverage": (("parameter", "level"), coverage.covered / coverage.rows)},
            {"parameter": varying, "level": list(held_out.LIMITS.levels)},
            {"rows": coverage.rows},
        ),
    }
    return groups, remarks, problems


def _data_and_predictions(
    table: ReferenceTable, parameters: Array, draws: Array
) -> dict[str, xr.Dataset]:
    """The observed and the predicted summaries, laid out as a model's named data are."""
    picked, predicted = predicted_summaries(table, parameters, draws)
    axis = "summaries_dim_0"
    names = {axis: list(table.observed)}
    return {
        "observed_data": xr.Dataset({"summaries": (axis, list(table.observed.values()))}, names),
        "posterior_predictive": xr.Dataset(
            {"summaries": (("chain", "draw", axis), predicted[None])},
            {"chain": [0], "draw": picked, **names},
            {"drawn_from": "table"},
        ),
    }


def _resample(rng: np.random.Generator, posterior: WeightedRows, draws: int) -> Array:
    """Positions of equally weighted draws, by systematic resampling in a random order.

    A row's repeats stay together. An effective size, which reads them as a chain that stood still,
    then counts rows and not draws.
    """
    order = rng.permutation(np.flatnonzero(posterior.weights))
    totals = np.cumsum(posterior.weights[order])
    points = (np.arange(draws) + rng.random()) / draws * totals[-1]
    return order[np.searchsorted(totals[:-1], points)]


def _as_a_chain(columns: Mapping[str, Array]) -> xr.Dataset:
    """Columns as the variables of one chain. A name that a run needs for itself gets a "_"."""
    variables = {}
    for name, values in columns.items():
        stored = name
        while stored in TAKEN_NAMES or (stored != name and stored in columns):
            stored += "_"
        variables[tree_name(stored)] = (("chain", "draw"), values[None])
    return xr.Dataset(variables, {"chain": [0], "draw": np.arange(len(values))})
