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
_ESCAPED = "abcg_escaped"  # the attribute that marks a variable whose text has escapes
_READABLE_LENGTH = 40  # characters that a stand-in takes from the name
_DIGEST_LENGTH = 8  # characters of the digest that keeps stand-ins apart


def stored_name(name: str, listed: bool = False) -> str:
    """The name itself if NetCDF keeps it as it is, and else a stand-in that ends in its digest.

    A name that is `listed` in an attribute, as a coordinate's is, cannot hold a space.
    """
    unaltered = name.isprintable() and unicodedata.is_normalized("NFC", name)
    allowed = _PLAIN.fullmatch(name) and not (listed and " " in name)
    if unaltered and allowed and len(name.encode()) <= _MOST_BYTES:
        return name
    words = "_".join(re.findall("[A-Za-z0-9]+", name))[:_READABLE_LENGTH]
    digest = hashlib.sha256(name.encode("unicode_escape")).hexdigest()
    return f"{words}_{digest[:_DIGEST_LENGTH]}"


def stand_ins(group: xr.Dataset) -> dict[str, str]:
    """For each name that needs one, its stand-in."""
    listed = set(group.coords) - set(group.dims)
    names = (*group.dims, *group.variables)
    found = {str(name): stored_name(str(name), name in listed) for name in names}
    return {name: stored for name, stored in found.items() if name != stored}


def rebuild_group(
    group: xr.Dataset, names: dict[str, str], convert: Callable[[xr.Variable], xr.Variable]
) -> xr.Dataset:
    """A copy of a group, renamed from the keys of `names` to its values, and converted."""

    def renamed(name: Hashable) -> Hashable:
        return names.get(str(name), name)

    arrays = {}
    for name, variable in group.variables.items():
        variable = convert(variable.to_base_variable())
        arrays[renamed(name)] = ([*map(renamed, variable.dims)], variable.values, variable.attrs)
    coords = {name: arrays.pop(name) for name in map(renamed, group.coords)}
    return xr.Dataset(arrays, coords, group.attrs)


def encode_variable(variable: xr.Variable) -> xr.Variable:
    """A variable in a form that NetCDF can hold: usual floats, and text with escapes."""
    values = variable.values
    if values.dtype in (np.float16, np.longdouble):
        return variable.astype(float)
    if values.dtype.kind in "UO" and any(_NOT_TEXT.search(str(text)) for text in values.flat):
        escaped = np.char.encode(values.astype(str), "unicode_escape").astype(str)
        return xr.Variable(variable.dims, escaped, {**variable.attrs, _ESCAPED: 1})
    return variable


def decode_variable(variable: xr.Variable) -> xr.Variable:
    """A stored variable with its text as it was before `encode_variable`."""
    if variable.attrs.pop(_ESCAPED, None):
        return variable.copy(data=np.char.decode(variable.values.astype(bytes), "unicode_escape"))
    return variable


def plain_text(value: object) -> object:
    """An attribute, with an escape for each character that cannot be stored."""
    if not isinstance(value, str):
        return value
    return _NOT_TEXT.sub(lambda found: ascii(found[0])[1:-1], value)
