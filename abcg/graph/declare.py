"""Turn what users hand to a model as data (arrays, tables, unequal groups) into one form."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.node import Array

MOST_PADDED_CELLS = 100_000_000


def numbers(name: str, data: Any, *, gaps: bool = False) -> Array:
    """With ``gaps``, a value may be missing (NaN, None or masked), and is then NaN."""
    try:
        if np.ma.is_masked(data):
            data = data.astype(float).filled(np.nan)
        elif hasattr(data, "isna") and np.any(data.isna()):
            data = data.to_numpy(dtype=float, na_value=np.nan)
        array = np.array(data)
        if array.dtype.kind not in "if":
            array = array.astype(np.int64 if array.dtype.kind in "ub" else float)
    except (TypeError, ValueError):
        raise AbcgError(
            f"'{name}' must be an array of numbers. Number categories 0, 1, 2, … in their order; "
            "for unequal groups, give per= and a list or a dict with one array a group"
        ) from None
    if array.size == 0:
        raise AbcgError(f"'{name}' is empty; give it at least one value, or leave it out")
    if np.isinf(array).any():
        raise AbcgError(f"'{name}' has infinite values; correct them or leave them out")
    if not gaps and np.isnan(array).any():
        at = np.argwhere(np.isnan(array))[0].tolist()
        raise AbcgError(f"'{name}' has a missing value at {at}; a covariate must be complete")
    return array


def labelled(data: Any) -> Mapping[Any, Any] | None:
    """A dict, Series or DataFrame (one column a group) by label; None for unlabelled data."""
    if hasattr(data, "columns"):
        # A data frame pads its shorter columns at the end.
        return {key: column.loc[: column.last_valid_index()] for key, column in data.items()}
    return dict(data.items()) if hasattr(data, "items") else None


def stack_groups(name: str, groups: Mapping[Any, Any]) -> tuple[Array, Array | None]:
    """One (groups, *shape) array, and the groups' lengths if they differ."""
    rows = [np.atleast_1d(numbers(f"{name}[{key}]", row, gaps=True)) for key, row in groups.items()]
    if len({row.shape for row in rows}) == 1:
        return np.stack(rows), None
    if len({row.shape[:-1] for row in rows}) > 1:
        raise AbcgError(f"the groups of '{name}' may differ in their last axis only")
    lengths = np.array([row.shape[-1] for row in rows])
    require_room(name, len(rows), lengths.max(), rows[0][..., 0].size)
    padded = np.full((len(rows), *rows[0].shape[:-1], lengths.max()), np.nan)
    for target, row in zip(padded, rows, strict=True):
        target[..., : row.shape[-1]] = row
    return padded, lengths


def require_room(name: str, groups: int, longest: int, width: int) -> None:
    if groups * longest * width > MOST_PADDED_CELLS:
        raise AbcgError(
            f"'{name}' has {groups:,} groups of up to {longest:,} values, which is too "
            "many to store side by side; summarise the longest groups first"
        )
