"""Open a stored result, and keep the part of it that the user asked to see."""

import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.labelled import plate_of
from abcg.graph.wording import first_few
from abcg.io.store import load
from abcg.io.tables.cells import quoted, tidy


def is_calibration(tree: xr.DataTree) -> bool:
    """Whether a stored result came from `calibrate`, and not from a fit or the prior."""
    return "rank" in tree.data_vars and "verdict" in tree.attrs


def group_of_draws(tree: xr.DataTree) -> str:
    """The name of the NetCDF group that holds a run's draws of its parameters."""
    return "prior" if tree.attrs.get("method") == "prior" else "posterior"


def repeat_warnings(attrs: Mapping[Any, Any], prefix: str = "") -> None:
    """Raise again the warnings that a run stored in its attributes."""
    for problem in json.loads(attrs.get("warnings", "[]")):
        warnings.warn(f"{prefix}{problem}", AbcgWarning, stacklevel=1)


def open_result(path: str, variables: Sequence[str], groups: Sequence[str]) -> xr.DataTree:
    """Load a run or a calibration. If `variables` or `groups` are named, keep only those."""
    tree = load(path)
    if is_calibration(tree):
        if variables or groups:
            raise AbcgError(f"{path} is a calibration, which is shown whole. Drop the selection.")
        return tree
    main = group_of_draws(tree)
    if main not in tree.children or not {"chain", "draw"} <= set(tree[main].dims):
        raise AbcgError(f"{path} holds no posterior draws. Give a file that `abcg fit` stored.")

    parts = {name: child.to_dataset() for name, child in tree.children.items()}
    draws = parts[main]
    _require("variable", variables, [str(name) for name in draws.data_vars])
    if variables:
        parts[main] = draws[list(dict.fromkeys(variables))]
    chosen = _places_of_groups(draws, groups)
    parts = {name: part.isel(chosen, missing_dims="ignore") for name, part in parts.items()}
    return xr.DataTree.from_dict({"/": tree.to_dataset(), **parts})


def _places_of_groups(draws: xr.Dataset, groups: Sequence[str]) -> dict[str, list[int]]:
    """Where these groups lie along each plate that has any of them."""
    plates = {
        dim: [tidy(str(label)) for label in draws[dim].values]
        for dim in filter(None, map(plate_of, draws.data_vars.values()))
    }
    wanted = [tidy(group) for group in groups]
    _require("group", wanted, [label for labels in plates.values() for label in labels])
    return {
        dim: [labels.index(group) for group in dict.fromkeys(wanted) if group in labels]
        for dim, labels in plates.items()
        if set(wanted) & set(labels)
    }


def _require(kind: str, wanted: Sequence[str], known: Sequence[str]) -> None:
    for name in wanted:
        if name not in known:
            names = first_few(map(quoted, known), 8) or "none"
            raise AbcgError(f"the run has no {kind} {quoted(name)}. Its {kind}s are: {names}.")
