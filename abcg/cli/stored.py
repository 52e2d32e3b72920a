"""Open a stored result, and keep the part of it that the user asked to see."""

from collections.abc import Sequence

import xarray as xr

from abcg.errors import AbcgError
from abcg.graph.labelled import plate_of
from abcg.graph.wording import first_few
from abcg.io.store import load
from abcg.io.tables.cells import quoted, tidy


def is_calibration(tree: xr.DataTree) -> bool:
    return "rank" in tree.data_vars and "verdict" in tree.attrs


def draws_of(tree: xr.DataTree) -> str:
    """The name of the group that holds its parameters."""
    return "prior" if tree.attrs.get("method") == "prior" else "posterior"


def open_result(path: str, variables: Sequence[str], groups: Sequence[str]) -> xr.DataTree:
    tree = load(path)
    if is_calibration(tree):
        if variables or groups:
            raise AbcgError(f"{path} is a calibration, which is shown whole. Drop the selection.")
        return tree
    main = draws_of(tree)
    if main not in tree.children or not {"chain", "draw"} <= set(tree[main].dims):
        raise AbcgError(f"{path} holds no posterior draws. Give a file that `abcg fit` stored.")

    parts = {name: child.to_dataset() for name, child in tree.children.items()}
    posterior = parts[main]
    _require("variable", variables, [str(name) for name in posterior.data_vars])
    if variables:
        parts[main] = posterior[list(dict.fromkeys(variables))]

    plates = {
        dim: [tidy(str(label)) for label in posterior[dim].values]
        for dim in filter(None, map(plate_of, posterior.data_vars.values()))
    }
    wanted = [tidy(group) for group in groups]
    _require("group", wanted, [label for labels in plates.values() for label in labels])
    chosen = {
        dim: [labels.index(group) for group in dict.fromkeys(wanted) if group in labels]
        for dim, labels in plates.items()
        if set(wanted) & set(labels)
    }
    parts = {name: part.isel(chosen, missing_dims="ignore") for name, part in parts.items()}
    return xr.DataTree.from_dict({"/": tree.to_dataset(), **parts})


def _require(kind: str, wanted: Sequence[str], known: Sequence[str]) -> None:
    for name in wanted:
        if name not in known:
            names = first_few(map(quoted, known), 8) or "none"
            raise AbcgError(f"the run has no {kind} {quoted(name)}. Its {kind}s are: {names}.")
