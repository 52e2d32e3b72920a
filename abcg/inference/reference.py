"""What ``fit_table`` and ``choose_model`` share: the observed summaries, and the streams."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from abcg.abc.table_columns import observed_summaries
from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.graph.values import Array

# The streams of a seed.
ORDER = 0  # of the table's rows
ESTIMATE = 1
DRAWS = 2
CHECKS = 3
COPIES = 4


def observed_values(observed: Any) -> dict[Hashable, float]:
    """The data's summaries by column, from a mapping, a Series, a frame of one row or a model."""
    if isinstance(observed, Model):
        observed = observed_summaries(observed)
    if isinstance(observed, pd.DataFrame) and len(observed) == 1:
        observed = observed.iloc[0]
    if not isinstance(observed, Mapping | pd.Series) or not len(observed):
        raise AbcgError(
            "observed must give the data's value of each summary by the name of its column, as in "
            "{'mean': 3.4, 'variance': 0.14}, or be a frame of one row, or a model"
        )
    return {name: _finite(name, value) for name, value in observed.items()}


def copy_problems(is_copy: Array) -> list[str]:
    """A warning if some of a table's rows were left out as copies."""
    if not is_copy.any():
        return []
    return [
        f"{is_copy.sum():,} of the table's {len(is_copy):,} rows repeat others, which are counted "
        "once. Give each job a seed of its own, and join each file only once"
    ]


def _finite(name: Hashable, value: Any) -> float:
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise AbcgError(
            f"the observed summary '{name}' is {value}, and must be one finite number. Correct it, "
            "or leave it out of both observed and the table"
        )
    return number
