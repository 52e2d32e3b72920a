"""A design with more or fewer groups, or rows in a group, than its data file has.

The file's groups are taken in turn, and a group that comes round again gets a new label: `A`, then
`A_2`. Whole numbers go on counting instead. The data are a frame, or a dict of arrays by group.
"""

import itertools
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.graph.node import Plate
from abcg.graph.simulator import Simulator
from abcg.graph.wording import nearest


def plate_of_the_data(simulators: Sequence[Simulator]) -> str | None:
    """Return the plate that `simulate.groups` counts, or None if the models have no plate.

    That is the `per=` of the observed nodes. If they have none, it is the models' only plate.
    """
    observed = [node for simulator in simulators for node in simulator.of_kind("observed")]
    plates = {node.plate for node in observed if node.plate}
    plates = plates or {plate for simulator in simulators for plate in simulator.plates}
    if len(plates) > 1:
        first, *others = sorted(plates)
        raise AbcgError(
            f"simulate.groups could count {first} or {' or '.join(others)}. Name one, as in "
            f"groups: {{{first}: 20}}"
        )
    return plates.pop() if plates else None


def column_of(models: Sequence[Model], plate: str) -> str:
    """Return the name that a plate's column has in the table, which a model may have replaced."""
    for model in models:
        if model._frame is not None and model._frame.has(plate):
            column = model._frame.behind("the model", plate)
            return str(model._frame.column("the model", column).name)
    return plate


def with_groups(data: Mapping[Any, Any], count: int) -> dict[Any, Any]:
    """Return so many groups of a dict of arrays."""
    arrays = itertools.cycle(data.values())
    return dict(zip(_labels_in_turn(list(data), count), arrays, strict=False))


def with_groups_in_table(
    table: pd.DataFrame, column: str, count: int, group_columns: Sequence[str]
) -> pd.DataFrame:
    """Return a table in which a `column` has so many groups, each with all its rows.

    Of the other `group_columns`, one that lies within these groups gets new labels with them, as
    the pups of a new litter do. One that encloses or crosses them keeps its labels.
    """
    if column not in table:
        raise AbcgError(
            f"simulate.groups needs the column {column!r}, which the data file lacks; "
            f"{nearest(column, map(str, table.columns))}. Name one as in groups: {{column: 20}}"
        )
    place, labels = pd.factorize(table[column])  # a row with no label has place -1
    rounds = -(-count // len(labels))
    relabelled = {}
    for name in dict.fromkeys([column, *group_columns]):
        if name in table and (table.groupby(name, observed=True)[column].nunique() <= 1).all():
            inner_labels = table[name].dropna().unique().tolist()
            in_turn = _labels_in_turn(inner_labels, rounds * len(inner_labels))
            relabelled[name] = inner_labels, np.array(in_turn, object).reshape(rounds, -1)

    copies = []
    for turn in range(rounds):
        rows = table[(place >= 0) & (place < count - turn * len(labels))].copy()
        for name, (old, new) in relabelled.items():
            rows[name] = rows[name].astype(object).map(dict(zip(old, new[turn], strict=True)))
        copies.append(rows)
    return pd.concat(copies, ignore_index=True)


def with_rows(data: Any, column: str | None, count: int) -> Any:
    """Return the data with so many rows in each group, which takes its own rows in turn.

    A table's groups are those of its `column`. With none, the whole table is one group.
    """
    if isinstance(data, Mapping):
        return {label: np.resize(values, count) for label, values in data.items()}
    place = np.zeros(len(data), int) if column is None else pd.factorize(data[column])[0]
    rows = [np.resize(np.flatnonzero(place == group), count) for group in range(place.max() + 1)]
    return data.iloc[np.concatenate(rows)].reset_index(drop=True)


def with_groups_in_model(model: Model, plate: str, count: int) -> Model:
    """Return a model on arrays with so many groups in a plate, each with its data and covariates.

    This serves a model whose function cannot be given other groups than the file's, as when it
    looks their covariates up by label.
    """
    if plate not in model.plates:
        return model
    labels = model.plates[plate].labels
    source = np.arange(count) % len(labels)
    outer = {name: index[source] for name, index in model.plates[plate].outer.items()}
    resized = copy(model)
    resized.plates = model.plates | {plate: Plate(tuple(_labels_in_turn(labels, count)), outer)}
    resized.nodes = dict(model.nodes)
    for name, node in model.nodes.items():
        if node.plate == plate and node.value is not None:
            lengths = None if node.lengths is None else node.lengths[source]
            resized.nodes[name] = replace(node, value=node.value[source], lengths=lengths)
    return resized


def _labels_in_turn(labels: Sequence[Any], count: int) -> list[Any]:
    """Return `count` distinct labels: the given ones, and then a new one for each in turn."""
    are_whole = all(isinstance(n, int | float | np.number) and n == int(n) for n in labels)
    found = dict.fromkeys(labels[:count])
    for position in range(len(labels), count):
        turn, place = divmod(position, len(labels))
        if are_whole:
            label = max(labels) + 1 + position - len(labels)
        else:
            label = f"{labels[place]}_{turn + 1}"
            while label in found:
                label += "_"
        found[label] = None
    return list(found)
