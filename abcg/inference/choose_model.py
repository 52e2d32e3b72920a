"""The choice between the models of a reference table, as users call it."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from abcg.abc.reference.choice import choose
from abcg.abc.reference.repeats import copied_rows
from abcg.abc.reference.table import (
    MODEL_COLUMN,
    ReferenceTable,
    model_numbers,
    other_numbers,
    require_frame,
)
from abcg.abc.reference.windows import scaled_summaries
from abcg.checks import held_out, outside
from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.streams import generator, root_seed
from abcg.graph.values import Array
from abcg.inference import reference

NOTABLE_CHANGE = 0.05  # in a probability, from how failed simulations are counted


def choose_model(
    table: pd.DataFrame, observed: Any, *, seed: int | str | None = None
) -> pd.DataFrame:
    """Give the probability that each model of a table made the data, as a frame by model.

    The table has a row for each simulation, its model's name in the column ``model``, and a column
    for each summary in ``observed``. The models are equally likely beforehand, however many rows
    each has. A row with a missing or an infinite summary is a simulation that did not match.

    The frame has each ``probability``, its standard ``error``, the share of the model's held-out
    rows for which the choice is ``wrong``, its usable ``rows``, and those that ``failed``. Its
    ``attrs`` hold the ``error_rate`` over all models, the ``confusion`` between them, the ``plan``,
    any ``warnings``, and the ``seed``.
    """
    seed = root_seed(seed)
    require_frame(table)
    values = reference.observed_values(observed)
    if MODEL_COLUMN in values:
        raise AbcgError(f"'{MODEL_COLUMN}' is what is to be chosen. Take it out of observed")
    numbers, names = model_numbers(table)
    simulations = ReferenceTable.of(generator(seed, reference.ORDER), table, values)
    is_copy = _copies(generator(seed, reference.COPIES), table, simulations, numbers)
    simulations = simulations.without(is_copy)
    for number, name in enumerate(names):
        is_its_row = numbers == number
        once = "without the rows that repeat others, " if is_copy[is_its_row].any() else ""
        simulations.require_rows(is_its_row & ~is_copy, f"{once}the model '{name}'")

    models = numbers[simulations.rows]
    sizes = np.bincount(numbers[~is_copy])
    usable = np.bincount(models)
    found = choose(
        generator(seed, reference.ESTIMATE), scaled_summaries(simulations), models, sizes
    )

    best = found.probability.argmax()
    subject = f"the simulations of even the likeliest model, '{names[best]}'"
    nearest = found.nearest[models[found.nearest] == best]
    problems = reference.copy_problems(is_copy)
    problems += outside.problems(simulations, np.flatnonzero(models == best), nearest, subject)
    remark, miscalibrated = held_out.of_a_choice(found, models, str(names[best]))
    problems += miscalibrated + _failure_problems(names, found.probability, usable / sizes)
    for problem in problems:
        warnings.warn(problem, AbcgWarning, stacklevel=2)

    wrong = 1 - np.diag(found.confusion)
    columns = {
        "probability": found.probability,
        "error": found.error,
        "wrong": wrong,
        "rows": usable,
        "failed": sizes - usable,
    }
    frame = pd.DataFrame(columns, index=pd.Index(names, name=MODEL_COLUMN))
    frame.attrs = {
        "error_rate": float(wrong.mean()),
        "confusion": pd.DataFrame(found.confusion, names, names).to_dict(orient="index"),
        "plan": [f"{found.classifier.description} of {len(models):,}", remark],
        "warnings": problems,
        "seed": str(seed),
    }
    return frame


def _copies(
    rng: np.random.Generator, frame: pd.DataFrame, table: ReferenceTable, models: Array
) -> Array:
    """A mask of the rows that repeat an earlier one of their model."""
    parameters = other_numbers(frame, [*table.observed, MODEL_COLUMN])
    is_copy = np.zeros(len(frame), dtype=bool)
    for model in np.unique(models):
        rows = np.flatnonzero(models == model)
        summaries = [column[rows] for column in table.columns.values()]
        is_copy[rows] = copied_rows(rng, [column[rows] for column in parameters], summaries)
    return is_copy


def _failure_problems(names: Sequence[Hashable], probability: Array, success: Array) -> list[str]:
    """A warning if it matters whether a failure is an outcome of the model, or an accident."""
    without = probability / success
    without /= without.sum()
    worst = int((without - probability).argmax())
    if without[worst] - probability[worst] < NOTABLE_CHANGE:
        return []
    return [
        f"{1 - success[worst]:.0%} of the simulations of '{names[worst]}' failed, which counts "
        f"against it: without those rows its probability would be {without[worst]:.2f}, not "
        f"{probability[worst]:.2f}. That is right if a failure is an outcome, such as extinction. "
        "If it is an accident, drop those rows from the table"
    ]
