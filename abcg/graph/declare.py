"""Check what users hand to a model, and put it in one form: names, functions and data."""

import inspect
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.functions import named_arguments
from abcg.graph.values import Array, Function

MOST_PADDED_CELLS = 100_000_000  # of data, once every group is padded to the longest
RESERVED_NAMES = ("chain", "draw")  # the axes of every run's draws


def name_of(function: Any, name: str | None) -> str:
    """The name of a new node: the one given, or else that of its function."""
    name = name or getattr(function, "__name__", None)
    if name is None or not name.isidentifier():
        raise AbcgError("this node needs a name that Python allows for a variable: pass name=...")
    return name


def require_unreserved(name: str | None, kind: Literal["node", "plate"]) -> None:
    """Refuse a name that a run needs for one of its own axes."""
    if name not in RESERVED_NAMES:
        return
    remedy = "Choose another name"
    if kind == "plate":
        remedy += f"; on a table, covariate('{name}_id', column='{name}') gives a column one"
    raise AbcgError(
        f"a {kind} cannot be called '{name}', which is an axis of every run's draws. {remedy}"
    )


def require_one_plate(name: str, per: Any) -> None:
    """Refuse a ``per=`` that is not the name of one plate or column."""
    if per is not None and not isinstance(per, str):
        raise AbcgError(
            f"per= of '{name}' takes one name, not {per!r}. For groups that two columns define, "
            "make a column that joins them"
        )


def parents_of(name: str, function: Function) -> tuple[str, ...]:
    """The names that a prior or a simulator takes after ``rng`` and ``size``."""
    if not callable(function) or list(inspect.signature(function).parameters)[1:2] != ["size"]:
        raise AbcgError(f"'{name}' must be a function of (rng, size, ...) and then its parents")
    return named_arguments(function, skip=2)


def names_no_node(name: str) -> AbcgError:
    """The error for a derived node that has no parents."""
    return AbcgError(f"derived '{name}' names no node; for a constant, use covariate()")


def numbers(name: str, data: Any, *, gaps: bool = False) -> Array:
    """Convert the values of the node ``name`` to an array of ints or finite floats.

    With ``gaps``, a value may be missing (NaN, None or masked), and is then NaN.
    """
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
    """The entries of a dict or a Series, or the columns of a frame, by label. Otherwise None."""
    if hasattr(data, "columns"):
        # A data frame pads its shorter columns at the end.
        return {key: column.loc[: column.last_valid_index()] for key, column in data.items()}
    return dict(data.items()) if hasattr(data, "items") else None


def stack_groups(name: str, groups: Mapping[Any, Any]) -> tuple[Array, Array | None]:
    """Stack the data of some groups as (groups, *shape), with NaN after the end of short ones.

    Also returns their lengths, or None if those are equal.
    """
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
    """Refuse data that are too large once padded. An observation has ``width`` numbers."""
    if groups * longest * width > MOST_PADDED_CELLS:
        raise AbcgError(
            f"'{name}' has {groups:,} groups of up to {longest:,} values, which is too "
            "many to store side by side; summarise the longest groups first"
        )
