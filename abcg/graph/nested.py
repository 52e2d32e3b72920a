"""Nested lists, dicts and arrays as one group of a run. Reading one executes nothing.

The variable ``structure`` is JSON, as bytes. It points into three flat arrays for the numbers, so
that a thousand small arrays do not become a thousand variables. docs/storage.md has the layout.
"""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from abcg.errors import AbcgError
from abcg.graph.values import Array

# The three flat arrays, by name, with their types.
POOLS = {"single": np.float32, "double": np.float64, "whole": np.int64}

# Gives the name and the fields of an object that is stored as a part, and None for anything else.
Describe = Callable[[Any], tuple[str, Mapping[str, Any]] | None]
# Makes the object from those again.
Build = Callable[[str, Mapping[str, Any]], Any]


def as_dataset(value: Any, describe: Describe) -> xr.Dataset:
    """Encode a nested value as the variables of a dataset."""
    pooled: dict[str, list[Array]] = {pool: [] for pool in POOLS}
    ends = dict.fromkeys(POOLS, 0)

    def pointer(array: Array) -> list[Any]:
        """Append an array to its pool, and say where it lies and how to restore it."""
        pool = _pool_of(array)
        start = ends[pool]
        pooled[pool].append(array.ravel().astype(POOLS[pool]))
        ends[pool] += array.size
        return [pool, start, array.shape, array.dtype.name]

    def encoded(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            return {"text": item.tolist()} if item.dtype.kind == "U" else {"array": pointer(item)}
        if isinstance(item, np.generic):
            return item.item()
        if described := describe(item):
            name, fields = described
            return {"part": name, "fields": {key: encoded(field) for key, field in fields.items()}}
        if isinstance(item, dict):
            return {"pairs": [[key, encoded(entry)] for key, entry in item.items()]}
        if isinstance(item, list | tuple):
            return [encoded(entry) for entry in item]
        return item

    structure = json.dumps(encoded(value))
    arrays = {pool: np.concatenate(parts) for pool, parts in pooled.items() if ends[pool]}
    arrays["structure"] = np.frombuffer(structure.encode(), np.uint8).copy()
    return xr.Dataset({name: (f"{name}_dim_0", array) for name, array in arrays.items()})


def from_group(group: xr.DataTree, build: Build) -> Any:
    """Decode the value that ``as_dataset`` put in a run's group. Tuples come back as lists."""
    pools = {pool: group[pool].to_numpy() if pool in group else np.empty(0) for pool in POOLS}

    def decoded(item: Any) -> Any:
        match item:
            case {"text": texts}:
                return np.array(texts, str)
            case {"array": [pool, start, shape, dtype]}:
                return pools[pool][start : start + math.prod(shape)].reshape(shape).astype(dtype)
            case {"pairs": pairs}:
                return {key: decoded(entry) for key, entry in pairs}
            case {"part": name, "fields": dict(fields)}:
                return build(name, {key: decoded(field) for key, field in fields.items()})
            case list():
                return [decoded(entry) for entry in item]
        return item

    try:
        return decoded(json.loads(group["structure"].to_numpy().astype(np.uint8).tobytes()))
    except (KeyError, TypeError, ValueError) as error:
        raise AbcgError(
            f"the run's group '{group.name}' is damaged; restore it, or fit again"
        ) from error


def _pool_of(array: Array) -> str:
    if array.dtype == np.float32:
        return "single"
    return "double" if array.dtype.kind == "f" else "whole"
