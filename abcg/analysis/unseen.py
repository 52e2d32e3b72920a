"""Labels in the rows to be predicted that the fit never saw.

A function that tests ``sex == "Female"`` takes ``"female"`` for a male, and raises no error. A
misspelt group is likewise drawn as a new one.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from abcg.graph.model import Model
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array
from abcg.graph.wording import first_few


def problems(run: xr.DataTree, model: Model, simulator: Simulator) -> list[str]:
    """List warnings about the labels of ``simulator``, which is ``model`` on the new rows."""
    plates = {node.plate for node in simulator.of_kind("parameter") if node.plate}
    found: list[str] = []
    for name, node in simulator.readers.items():
        fitted = _fitted_values(run, name)
        if name in plates or fitted is None:  # a plate's new label is a new group
            continue
        column = node.columns[name] if node.rows is None else node.columns[name][node.rows >= 0]
        if _is_text(column) or _is_text(fitted) or _is_categorical(model, name):
            found += _unseen_labels(name, _distinct(column), _distinct(fitted))
    for plate in sorted(plates):
        if plate in run["posterior"].coords:
            known = run["posterior"].coords[plate].to_numpy()
            found += _respelt_groups(plate, simulator.plates[plate].labels, known)
    for plate, known in _fitted_series(run, simulator).items():
        if plate not in plates:
            found += _respelt_groups(plate, simulator.plates[plate].labels, known)
    return found


def new_series(run: xr.DataTree, simulator: Simulator) -> dict[str, Array]:
    """Mark the groups that the fit never saw, in each plate whose groups have a path each."""
    return {
        plate: ~np.isin(list(map(str, simulator.plates[plate].labels)), list(map(str, known)))
        for plate, known in _fitted_series(run, simulator).items()
    }


def _fitted_series(run: xr.DataTree, simulator: Simulator) -> dict[str, Array]:
    """The run's labels of each plate with states, which may have no parameter to show them."""
    observed = simulator.of_kind("observed")
    plates = [node.plate for node in observed if node.plate and node.has_states]
    labels = {plate: _fitted_values(run, plate) for plate in plates}
    return {plate: known for plate, known in labels.items() if known is not None}


def _unseen_labels(name: str, labels: list[object], fitted: list[object]) -> Iterator[str]:
    """Yield a warning if a column has labels that the fitted one lacked."""
    known = set(fitted)
    if unseen := [label for label in labels if label not in known]:
        yield (
            f"the column '{name}' holds {first_few(map(repr, unseen))}, which the fit never saw; "
            f"it had {first_few(map(repr, fitted))}. The model may take those rows for another "
            "label's, so correct the label, or fit data that have it"
        )


def _respelt_groups(plate: str, labels: Iterable[object], fitted: Array) -> Iterator[str]:
    """Yield a warning if some new groups differ from fitted ones only in their spelling."""
    known = {str(label) for label in fitted}
    by_spelling = {_plain_spelling(label): label for label in sorted(known)}
    pairs = [
        f"{label!r} for {by_spelling[_plain_spelling(label)]!r}"
        for label in map(str, labels)
        if label not in known and _plain_spelling(label) in by_spelling
    ]
    if pairs:
        yield (
            f"the table has {plate} {first_few(pairs)}, which the fit never saw, so each is "
            "predicted as a new group. If it is the fitted one, spell it as the fit did"
        )


def _plain_spelling(label: str) -> str:
    """Return the label without its case, its spaces, or the zeros that leave a number the same."""
    return "".join(label.casefold().split()).removesuffix(".0").lstrip("0")


def _fitted_values(run: xr.DataTree, name: str) -> Array | None:
    """Find a column as the run stores it: among its constants, or as the labels of a plate."""
    for group in ("constant_data", "observed_data"):
        if group in run.children and name in run[group].variables:
            return run[group].variables[name].to_numpy()
    return None


def _distinct(column: Array) -> list[object]:
    """List a column's distinct values as Python objects, without the padding of unequal groups."""
    return [value for value in np.unique(column).tolist() if value != "" and not pd.isna(value)]


def _is_text(column: Array) -> bool:
    return column.dtype.kind in "UO"


def _is_categorical(model: Model, name: str) -> bool:
    frame = model._frame
    if frame is None or frame.components(name):
        return False
    column = frame.column("the model", frame.behind("the model", name))
    return isinstance(column.dtype, pd.CategoricalDtype)
