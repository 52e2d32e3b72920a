"""Which unit of one run's log likelihood is which of another's.

A unit is a group or a row. Two runs' units are paired by the data that they hold, so the order of a
table does not matter. Units with equal data are told apart by the columns that both tables share.

The group ``left_out`` of a run says where each unit lies in ``observed_data``. A run of release
1.2.0 has none, and its units are placed by their labels.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from abcg.analysis.rows import POSITION, as_rows
from abcg.errors import AbcgError
from abcg.graph.labelled import plate_of
from abcg.graph.node import Array

GROUP = "left_out"
WHOLE = -1  # the position of a unit that is scored as a whole group is
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # an odd number, by which hashes are joined in order


class UnitLocations(NamedTuple):
    """Where some units lie in their observed data, and their rows of the model's table, if any."""

    group: Array
    position: Array  # on the last axis, or WHOLE
    table: pd.DataFrame | None = None


class Identity(NamedTuple):
    """A hash of each unit's data, and hashes of whatever else is known of it, best first."""

    data: Array
    columns: Mapping[str, Array]


def as_dataset(places: Sequence[UnitLocations], read: Sequence[str]) -> xr.Dataset:
    """The group ``left_out``, for the variables of a log likelihood in their order.

    The table's columns are stored as hashes, those that the model has ``read`` first.
    """
    tables = [part.table for part in places if part.table is not None]
    names = sorted(tables[0], key=lambda name: name not in read) if tables else []
    hashes = [np.zeros((len(part.group), len(names)), np.uint64) for part in places]
    for part, found in zip(places, hashes, strict=True):
        if part.table is not None:
            found[:] = np.column_stack([_hashed(part.table[name]) for name in names])
    stored = xr.Dataset(
        {
            "group": ("unit", np.concatenate([part.group for part in places])),
            "position": ("unit", np.concatenate([part.position for part in places])),
        }
    )
    if names:
        stored["column_hash"] = (("unit", "column"), np.concatenate(hashes).view(np.int64))
        stored.coords["column"] = names
    return stored


def record_of(run: xr.DataTree) -> xr.Dataset | None:
    """The run's group ``left_out``, if it has one that belongs to its log likelihood."""
    if GROUP not in run.children:
        return None
    record = run[GROUP].to_dataset()
    return record if record.sizes["unit"] == sum(map(len, _labels(run).values())) else None


def paired(
    runs: Mapping[str, xr.DataTree], scores: Mapping[str, Array], first: str, other: str
) -> Array:
    """For each unit of the ``first`` run, the same unit of the ``other``.

    ``scores`` has each unit's score in each run. Raises if the two do not hold the same data.
    """
    both = f"'{first}' and '{other}'"
    ours, theirs = _identity(runs[first]), _identity(runs[other])
    placed = ours is not None and theirs is not None
    if ours is None or theirs is None:
        ours, theirs = _identity_by_label(runs[first]), _identity_by_label(runs[other])
    if not _same_set(ours.data, theirs.data):
        digests = {runs[name]["log_likelihood"].attrs.get("data_sha256") for name in (first, other)}
        if not placed and len(digests) == 1:
            raise AbcgError(
                f"{both} have their rows in different orders, and an earlier release did not "
                "record which is which. Take abcg.log_likelihood of both again, with no new fit"
            )
        raise AbcgError(
            f"{both} were fitted to different data, or to data in different groups, so their "
            "densities cannot be compared. Fit both to the same table, with the same per="
        )
    our_keys, their_keys = _keys(ours, theirs)
    pairing = np.empty(len(our_keys), int)
    pairing[np.argsort(our_keys, kind="stable")] = np.argsort(their_keys, kind="stable")
    if not np.array_equal(our_keys, their_keys):
        tied = pd.DataFrame({"ours": scores[first], "theirs": scores[other][pairing]})
        if (tied.groupby(our_keys).nunique() > 1).all(axis=1).any():
            raise AbcgError(
                f"{both} have their data in different orders, and no column that they share tells "
                "equal values apart. Fit both to one table, or give both a column of row labels"
            )
    return pairing


def _keys(ours: Identity, theirs: Identity) -> tuple[Array, Array]:
    """The hashes of the data, joined with each column that has the same values beside them."""
    ranks = [{name: rank for rank, name in enumerate(each.columns)} for each in (ours, theirs)]
    shared = [name for name in ours.columns if name in theirs.columns]
    our_keys, their_keys = ours.data, theirs.data
    for name in sorted(shared, key=lambda name: min(rank[name] for rank in ranks)):
        finer = our_keys * _MIXER + ours.columns[name], their_keys * _MIXER + theirs.columns[name]
        if _same_set(*finer):
            our_keys, their_keys = finer
    return our_keys, their_keys


def _same_set(first: Array, second: Array) -> bool:
    return np.array_equal(np.sort(first), np.sort(second))


def _labels(run: xr.DataTree) -> dict[str, pd.Index]:
    """The labels of the units of each variable of the log likelihood, named by their dimension."""
    variables = run["log_likelihood"].data_vars.items()
    return {
        str(name): variable.get_index(variable.transpose(..., "chain", "draw").dims[0])
        for name, variable in variables
    }


def _identity(run: xr.DataTree) -> Identity | None:
    """That of all the run's units, unless it is not known where some of them lie."""
    record = record_of(run)
    frames, start = [], 0
    for name, labels in _labels(run).items():
        units = slice(start, start + len(labels))
        start = units.stop
        if record is None:
            places = _places_by_label(run, name, labels)
        else:
            places = UnitLocations(record["group"].values[units], record["position"].values[units])
        if places is None:
            return None
        frames.append(_described(run, name, labels, places))
    data = np.concatenate([frame.data for frame in frames])
    columns = {}
    if record is not None and "column_hash" in record:
        hashes = record["column_hash"].values.view(np.uint64).T
        columns = dict(zip(record["column"].values.tolist(), hashes, strict=True))
    for name in dict.fromkeys(name for frame in frames for name in frame.columns):
        parts = [frame.columns.get(name, np.zeros_like(frame.data)) for frame in frames]
        columns.setdefault(name, np.concatenate(parts))
    return Identity(data, columns)


def _places_by_label(run: xr.DataTree, name: str, labels: pd.Index) -> UnitLocations | None:
    """For release 1.2.0. It labelled rows by their place in a table, which a run does not hold."""
    data = _data_of(run, name, labels)[0]
    whole = np.full(len(labels), WHOLE)
    if _is_by_group(run, labels):
        return UnitLocations(data.get_index(labels.name).get_indexer(labels), whole)
    if data.ndim > 1 or run["log_likelihood"].attrs.get("summaries_sha256"):
        return None
    group = np.zeros(len(labels), int)
    return UnitLocations(group, whole if plate_of(data) else labels.to_numpy())


def _is_by_group(run: xr.DataTree, labels: pd.Index) -> bool:
    by_group = run["log_likelihood"].attrs.get("per") == "group"
    return by_group and labels.name in run["observed_data"].dims


def _data_of(run: xr.DataTree, name: str, labels: pd.Index) -> list[xr.DataArray]:
    """The observed variables that a variable of the log likelihood scores."""
    observed = run["observed_data"].data_vars
    if name in observed:
        return [observed[name]]
    return [data for data in observed.values() if plate_of(data) == labels.name]


def _described(run: xr.DataTree, name: str, labels: pd.Index, places: UnitLocations) -> Identity:
    """The identity of one variable's units, from the run's data and constants."""
    variables = _data_of(run, name, labels)
    by_row = bool((places.position != WHOLE).all())
    hashes = np.zeros(len(labels), np.uint64)
    for data in variables:
        each = _value_hashes(data)
        hashes += each[places.group, places.position] if by_row else each.sum(axis=1)[places.group]
    data, plate = variables[0], plate_of(variables[0])
    known = pd.DataFrame({POSITION: places.position if by_row else labels})
    if by_row and data.ndim == (2 if plate else 1):
        constants = run.children.get("constant_data", xr.DataTree()).to_dataset()
        rows = as_rows(data, constants).iloc[places.group * data.shape[-1] + places.position]
        known = rows[sorted(rows, key=lambda column: column == POSITION)]
    elif plate:
        known.insert(0, "group label", data[plate].values[places.group])
    known = known.assign(**{"variable name": name})
    return Identity(hashes, {str(column): _hashed(known[column]) for column in known})


def _value_hashes(data: xr.DataArray) -> Array:
    """A hash of the values at each (group, position), in whatever order a row's responses come."""
    values = data.values.astype(float)
    hashes = _hashed(pd.Series(values.ravel())).reshape(values.shape)
    hashes = np.where(np.isfinite(values), hashes, np.uint64(0))
    groups = len(data) if plate_of(data) else 1
    return hashes.reshape(groups, -1, data.shape[-1]).sum(axis=1)


def _identity_by_label(run: xr.DataTree) -> Identity:
    """Each unit's label, joined with a hash of all its variable's data in their stored order."""
    found = []
    for name, labels in _labels(run).items():
        values = np.concatenate([_value_hashes(d).ravel() for d in _data_of(run, name, labels)])
        in_order = pd.util.hash_array(values + np.arange(len(values), dtype=np.uint64))
        found.append(_hashed(labels.to_series()) + in_order.sum())
    return Identity(np.concatenate(found), {})


def _hashed(column: pd.Series) -> Array:
    """A hash of each value. Numbers that are equal get the same one, whatever their types."""
    if pd.api.types.is_numeric_dtype(column):
        # Adding zero makes −0 into 0. The bits of 0 would hash to 0, which stands for no value.
        bits = (column.to_numpy(float, na_value=np.nan) + 0.0).view(np.uint64)
        return pd.util.hash_array(bits ^ _MIXER)
    return pd.util.hash_array(column.to_numpy(object).astype(str).astype(object))
