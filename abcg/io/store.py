"""Stored runs: NetCDF-4 files that are whole or absent, and that show damage.

The NetCDF library only ever sees bytes in memory. It therefore takes no HDF5 file lock, which
fails on NFS and Lustre, and a full disk is an ordinary `OSError`.

Each numeric variable carries HDF5's own checksum, which every reader verifies. That leaves out
labels and attributes, so the file ends with a SHA-256 of all that precedes it. The digest lies
beyond the end that HDF5 records, where other readers do not look.
"""

import hashlib
import io
import json
import threading
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from abcg.errors import AbcgError
from abcg.graph.labelled import tree_name
from abcg.inference import FORMAT_VERSION
from abcg.io import names
from abcg.io.files import StrPath, atomic_write

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SEAL = b"\nabcg sha256 "
_SEAL_SIZE = len(_SEAL) + 64
# The root of a file built in memory lists its members alphabetically; this keeps their order.
_ORDER = "abcg_order"
_NAMES = "abcg_names"  # in each group that has stand-ins, the name that each stands for
# netCDF-C is not thread-safe, and xarray's own lock covers only some of the calls.
_LOCK = threading.Lock()


class DamagedFile(AbcgError):
    """The file is cut off, altered, or not NetCDF-4 at all."""


def save(tree: xr.DataTree | xr.Dataset, path: StrPath, overwrite: bool = False) -> None:
    """Store a run, making its folder if need be. A `Dataset` becomes the root of a tree."""
    import dask

    if isinstance(tree, xr.Dataset):
        groups = {"/": tree}
    else:
        groups = {node.path: node.to_dataset(inherit=False) for node in tree.copy().subtree}
    order = [*groups["/"].data_vars, *(path[1:] for path in groups if path != "/")]
    tree = xr.DataTree.from_dict({path: _storable(group) for path, group in groups.items()})
    tree.attrs.setdefault("format_version", FORMAT_VERSION)
    tree.attrs[_ORDER] = json.dumps(order)
    try:
        # Unless told of a scheduler, xarray opens a Dask client in any worker that it writes from.
        # Nothing closes that client, and it ends in a traceback when the worker is stopped.
        with _LOCK, dask.config.set(scheduler="synchronous"):
            image = tree.to_netcdf(engine="netcdf4", encoding=_encoding(tree), auto_complex=True)
    except (TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise AbcgError(
            f"cannot store {path}: NetCDF holds only numbers and text ({error})"
        ) from error
    content = _without_padding(image)
    atomic_write(path, content + _seal(content), overwrite)


def load(path: StrPath) -> xr.DataTree:
    """Read a stored run into memory, after verifying it. Nothing in the file is executed."""
    content = _read_verified(Path(path))
    try:
        with _LOCK:
            groups = _decode(content)
    except (OSError, RuntimeError, ValueError, KeyError, AttributeError) as error:
        raise _damaged(path, "it is cut off or altered") from error
    version = groups["/"].attrs.get("format_version", FORMAT_VERSION)
    if not isinstance(version, int | np.integer) or version > FORMAT_VERSION:
        raise AbcgError(
            f"{path} is in format {version}, and this abcg reads up to format {FORMAT_VERSION}. "
            "Upgrade abcg to read it."
        )
    return _assemble(groups)


def _storable(group: xr.Dataset) -> xr.Dataset:
    """A copy of a group with only such names and text as NetCDF takes."""
    stand_ins = names.stand_ins(group)
    stored = names.rebuild_group(group, stand_ins, names.encode_variable)
    stored.attrs = {key: names.plain_text(value) for key, value in group.attrs.items()}
    if stand_ins:
        stored.attrs[_NAMES] = json.dumps({new: old for old, new in stand_ins.items()})
    return stored


def _encoding(tree: xr.DataTree) -> dict[str, dict[Any, dict[str, bool]]]:
    """Ask for a checksum on each variable that can have one, and for nothing else."""

    def settings(variable: xr.Variable) -> dict[str, bool]:
        is_array_of_numbers = variable.dtype.kind in "biuf" and variable.ndim and variable.size
        return {"fletcher32": True} if is_array_of_numbers else {}

    return {
        node.path: {
            name: settings(variable)
            for name, variable in node.to_dataset(inherit=False).variables.items()
        }
        for node in tree.subtree
    }


def _without_padding(image: memoryview) -> bytes:
    """The file without netCDF-C's padding to a multiple of 64 kB, where a cut would be unseen."""
    import h5py

    with h5py.File(io.BytesIO(image)) as file:
        return file.id.get_file_image()


def _seal(content: bytes | memoryview) -> bytes:
    """The bytes that close a file: a mark, and the SHA-256 of its content."""
    return _SEAL + hashlib.sha256(content).hexdigest().encode()


def _read_verified(path: Path) -> bytes:
    """The bytes of a NetCDF-4 file, checked against its seal if it has one."""
    try:
        with path.open("rb", buffering=0) as file:
            if file.read(len(_SIGNATURE)) != _SIGNATURE:
                raise DamagedFile(
                    f"{path} is not a NetCDF-4 file. Give a run that abcg stored, or make it again."
                )
            file.seek(0)
            content = file.readall()
    except OSError as error:
        raise AbcgError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    # A run that ArviZ or xarray has saved again has no seal, and is still welcome.
    seal = content[-_SEAL_SIZE:]
    if seal.startswith(_SEAL) and seal != _seal(memoryview(content)[:-_SEAL_SIZE]):
        raise _damaged(path, "its checksum does not match")
    return content


def _damaged(path: StrPath, cause: str) -> DamagedFile:
    return DamagedFile(f"{path} is damaged: {cause}. Restore it from a copy, or make it again.")


def _decode(content: bytes) -> dict[str, xr.Dataset]:
    """The groups of a file, by their paths."""
    # A variable whose units are "days" must not turn into time spans.
    groups = xr.open_groups(content, engine="netcdf4", decode_timedelta=False, auto_complex=True)
    with groups["/"]:
        return {name: _in_memory(group) for name, group in groups.items()}


def _in_memory(group: xr.Dataset) -> xr.Dataset:
    """A copy with no tie to the file, and with attributes in Python's own types."""
    originals = json.loads(group.attrs.pop(_NAMES, "{}"))
    restored = {stand_in: tree_name(name) for stand_in, name in originals.items()}
    copy = names.rebuild_group(group, restored, names.decode_variable)
    copy.attrs = {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in group.attrs.items()
    }
    return copy


def _assemble(groups: dict[str, xr.Dataset]) -> xr.DataTree:
    """The tree of these groups, with its members in the order in which they were saved."""
    order = json.loads(groups["/"].attrs.pop(_ORDER, "[]"))
    place = {name: position for position, name in enumerate(order)}
    root = groups["/"]
    ordered = sorted(root.data_vars, key=lambda name: place.get(name, len(place)))
    variables = {name: root.variables[name] for name in ordered}
    groups["/"] = xr.Dataset(variables, root.coords, root.attrs)
    paths = sorted(groups, key=lambda path: place.get(path[1:], len(place)))
    return xr.DataTree.from_dict({path: groups[path] for path in paths})
