"""Any name and any text in a NetCDF file, which takes only some of each.

A name that NetCDF would refuse or alter is stored under a stand-in, and the file lists the names
as they were given. Text that it cannot hold is stored with Python's escapes.
"""

import hashlib
import re
import unicodedata
from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr

_PLAIN = re.compile(r"[\w\x80-\U0010ffff]([^/]*[^/ ])?")
_MOST_BYTES = 200  # NetCDF's limit is 256, which HDF5's own prefixes count against
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")  # It ends a string at NUL, and takes only UTF-8.
_ESCAPED = "abcg_escaped"


def stored_name(name: str, listed: bool = False) -> str:
    """The name in the file. One that is `listed` in an attribute cannot hold a space."""
    if (
        _PLAIN.fullmatch(name)
        and name.isprintable()
        and unicodedata.is_normalized("NFC", name)
        and len(name.encode()) <= _MOST_BYTES
        and not (listed and " " in name)
    ):
        return name
    words = "_".join(re.findall("[A-Za-z0-9]+", name))[:40]
    return f"{words}_{hashlib.sha256(name.encode('unicode_escape')).hexdigest()[:8]}"


def stand_ins(group: xr.Dataset) -> dict[str, str]:
    """For each name that needs one, its stand-in."""
    listed = set(group.coords) - set(group.dims)
    found = {str(n): stored_name(str(n), n in listed) for n in (*group.dims, *group.variables)}
    return {name: stored for name, stored in found.items() if name != stored}


def rebuilt(
    group: xr.Dataset, names: dict[str, str], convert: Callable[[xr.Variable], xr.Variable]
) -> xr.Dataset:
    """A copy with other `names`, and with each variable converted."""

    def renamed(name: Hashable) -> Hashable:
        return names.get(str(name), name)

    arrays = {}
    for name, variable in group.variables.items():
        variable = convert(variable.to_base_variable())
        arrays[renamed(name)] = ([*map(renamed, variable.dims)], variable.values, variable.attrs)
    coords = {name: arrays.pop(name) for name in map(renamed, group.coords)}
    return xr.Dataset(arrays, coords, group.attrs)


def encoded(variable: xr.Variable) -> xr.Variable:
    """The values in a form that NetCDF has."""
    values = variable.values
    if values.dtype in (np.float16, np.longdouble):
        return variable.astype(float)
    if values.dtype.kind in "UO" and any(_NOT_TEXT.search(str(text)) for text in values.flat):
        escaped = np.char.encode(values.astype(str), "unicode_escape").astype(str)
        return xr.Variable(variable.dims, escaped, {**variable.attrs, _ESCAPED: 1})
    return variable


def decoded(variable: xr.Variable) -> xr.Variable:
    if variable.attrs.pop(_ESCAPED, None):
        return variable.copy(data=np.char.decode(variable.values.astype(bytes), "unicode_escape"))
    return variable


def plain_text(value: object) -> object:
    """An attribute, with an escape for each character that cannot be stored."""
    if not isinstance(value, str):
        return value
    return _NOT_TEXT.sub(lambda found: ascii(found[0])[1:-1], value)
