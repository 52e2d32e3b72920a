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
from abcg.graph.values import Array

GROUP = "left_out"
WHOLE = -1  # the position of a unit that is a whole group
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # an odd number, by which hashes are joined in order


class UnitLocations(NamedTuple):
    """Where some units lie in their observed data, and their rows of the model's table, if any."""

    group: Array
    position: Array  # on the last axis, or WHOLE
    table: pd.DataFrame | None = None


class Identity(NamedTuple):
    """What some units can be recognised by. Each array has a hash for each unit."""

    data: Array  # of its observed values
    columns: Mapping[str, Array]  # of whatever else is known of it, the most telling first


def as_dataset(locations: Sequence[UnitLocations], read: Sequence[str]) -> xr.Dataset:
    """Make the group ``left_out``, for the variables of a log likelihood in their order.

    The table's columns are stored as hashes, those that the model has ``read`` first.
    """
    tables = [part.table for part in locations if part.table is not None]
    names = sorted(tables[0], key=lambda name: name not in read) if tables else []
    hashes = [np.zeros((len(part.group), len(names)), np.uint64) for part in locations]
    for part, found in zip(locations, hashes, strict=True):
        if part.table is not None:
            found[:] = np.column_stack([_hashed(part.table[name]) for name in names])
    stored = xr.Dataset(
        {
            "group": ("unit", np.concatenate([part.group for part in locations])),
            "position": ("unit", np.concatenate([part.position for part in locations])),
        }
    )
    if names:
        stored["column_hash"] = (("unit", "column"), np.concatenate(hashes).view(np.int64))
        stored.coords["column"] = names
    return stored


def record_of(run: xr.DataTree) -> xr.Dataset | None:
    """Return the run's group ``left_out``, if it has one that belongs to its log likelihood."""
    if GROUP not in run.children:
        return None
    record = run[GROUP].to_dataset()
    return record if record.sizes["unit"] == sum(map(len, _labels(run).values())) else None


def paired(
    runs: Mapping[str, xr.DataTree], scores: Mapping[str, Array], first: str, other: str
) -> Array:
    """Return, for each unit of the ``first`` run, the index of the same unit in the ``other``.

    ``scores`` has each unit's score in each run. Raises if the two do not hold the same data.
    """
    both = f"'{first}' and '{other}'"
    ours = _identity(runs[first])
    theirs = _identity(runs[other])
    located = ours is not None and theirs is not None
    if ours is None or theirs is None:
        ours = _identity_by_label(runs[first])
        theirs = _identity_by_label(runs[other])
    if not _same_set(ours.data, theirs.data):
        digests = {runs[name]["log_likelihood"].attrs.get("data_sha256") for name in (first, other)}
        if not located and len(digests) == 1:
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
        # Units with one key may be paired wrongly, which matters if their scores differ in both.
        tied = pd.DataFrame({"ours": scores[first], "theirs": scores[other][pairing]})
        if (tied.groupby(our_keys).nunique() > 1).all(axis=1).any():
            raise AbcgError(
                f"{both} have their data in different orders, and no column that they share tells "
                "equal values apart. Fit both to one table, or give both a column of row labels"
            )
    return pairing


def _keys(ours: Identity, theirs: Identity) -> tuple[Array, Array]:
    """Make a key for each unit of both runs, from its data and the columns that both agree on."""
    ranks = [{name: rank for rank, name in enumerate(each.columns)} for each in (ours, theirs)]
    shared = [name for name in ours.columns if name in theirs.columns]
    our_keys = ours.data
    their_keys = theirs.data
    for name in sorted(shared, key=lambda name: min(rank[name] for rank in ranks)):
        our_finer = our_keys * _MIXER + ours.columns[name]
        their_finer = their_keys * _MIXER + theirs.columns[name]
        if _same_set(our_finer, their_finer):
            our_keys = our_finer
            their_keys = their_finer
    return our_keys, their_keys


def _same_set(first: Array, second: Array) -> bool:
    return np.array_equal(np.sort(first), np.sort(second))


def unit_labels(run: xr.DataTree) -> Array:
    """Return the label of each of the run's units, in their order."""
    return np.concatenate([labels.to_numpy(object) for labels in _labels(run).values()])


def _labels(run: xr.DataTree) -> dict[str, pd.Index]:
    """Return the labels of the units, for each variable of the run's log likelihood."""
    variables = run["log_likelihood"].data_vars.items()
    return {
        str(name): variable.get_index(variable.transpose(..., "chain", "draw").dims[0])
        for name, variable in variables
    }


def _identity(run: xr.DataTree) -> Identity | None:
    """Identify all the run's units, or return None if it is not known where some of them lie."""
    record = record_of(run)
    identities = []
    start = 0
    for name, labels in _labels(run).items():
        units = slice(start, start + len(labels))
        start = units.stop
        if record is None:
            locations = _locations_by_label(run, name, labels)
        else:
            locations = UnitLocations(
                record["group"].values[units], record["position"].values[units]
            )
        if locations is None:
            return None
        identities.append(_identity_of_variable(run, name, labels, locations))
    data = np.concatenate([identity.data for identity in identities])
    columns = {}
    if record is not None and "column_hash" in record:
        hashes = record["column_hash"].values.view(np.uint64).T
        columns = dict(zip(record["column"].values.tolist(), hashes, strict=True))
    for name in dict.fromkeys(name for identity in identities for name in identity.columns):
        parts = [each.columns.get(name, np.zeros_like(each.data)) for each in identities]
        columns.setdefault(name, np.concatenate(parts))
    return Identity(data, columns)


def _locations_by_label(run: xr.DataTree, name: str, labels: pd.Index) -> UnitLocations | None:
    """Locate the units of a run of release 1.2.0 by their labels, or return None.

    That release labelled rows by their place in a table, which a run does not hold.
    """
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
    """List the observed variables that a variable of the log likelihood scores."""
    observed = run["observed_data"].data_vars
    if name in observed:
        return [observed[name]]
    return [data for data in observed.values() if plate_of(data) == labels.name]


def _identity_of_variable(
    run: xr.DataTree, name: str, labels: pd.Index, locations: UnitLocations
) -> Identity:
    """Identify one variable's units, from the run's data and constants."""
    variables = _data_of(run, name, labels)
    by_row = bool((locations.position != WHOLE).all())
    hashes = np.zeros(len(labels), np.uint64)
    for data in variables:
        by_position = _value_hashes(data)
        if by_row:
            hashes += by_position[locations.group, locations.position]
        else:
            hashes += by_position.sum(axis=1)[locations.group]
    data = variables[0]
    plate = plate_of(data)
    known = pd.DataFrame({POSITION: locations.position if by_row else labels})
    if by_row and data.ndim == (2 if plate else 1):
        constants = run.children.get("constant_data", xr.DataTree()).to_dataset()
        rows = as_rows(data, constants).iloc[locations.group * data.shape[-1] + locations.position]
        known = rows[sorted(rows, key=lambda column: column == POSITION)]  # which tells least
    elif plate:
        known.insert(0, "group label", data[plate].values[locations.group])
    known = known.assign(**{"variable name": name})
    return Identity(hashes, {str(column): _hashed(known[column]) for column in known})


def _value_hashes(data: xr.DataArray) -> Array:
    """Hash the values at each (group, position), in whatever order a row's responses come."""
    values = data.values.astype(float)
    hashes = _hashed(pd.Series(values.ravel())).reshape(values.shape)
    hashes = np.where(np.isfinite(values), hashes, np.uint64(0))
    groups = len(data) if plate_of(data) else 1
    return hashes.reshape(groups, -1, data.shape[-1]).sum(axis=1)


def _identity_by_label(run: xr.DataTree) -> Identity:
    """Identify each unit by its label, and by all its variable's data in their stored order."""
    found = []
    for name, labels in _labels(run).items():
        variables = _data_of(run, name, labels)
        values = np.concatenate([_value_hashes(data).ravel() for data in variables])
        in_order = pd.util.hash_array(values + np.arange(len(values), dtype=np.uint64))
        found.append(_hashed(labels.to_series()) + in_order.sum())
    return Identity(np.concatenate(found), {})


def _hashed(column: pd.Series) -> Array:
    """Hash each value. Numbers that are equal get the same hash, whatever their types."""
    if pd.api.types.is_numeric_dtype(column):
        # Adding zero makes −0 into 0. The bits of 0 would hash to 0, which stands for no value.
        bits = (column.to_numpy(float, na_value=np.nan) + 0.0).view(np.uint64)
        return pd.util.hash_array(bits ^ _MIXER)
    return pd.util.hash_array(column.to_numpy(object).astype(str).astype(object))
