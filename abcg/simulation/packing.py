"""Nested dicts and lists of arrays, as bytes: a line of JSON, and then the arrays' own bytes.

Nothing in them is ever executed. An array comes back in the memory order that it had, because the
rounding of a sum depends on that.
"""

import json
import math
from typing import Any

import numpy as np

_ARRAY = "\0array"  # the key that marks an array in the JSON; no node can have this name


def pack(value: Any) -> bytes:
    """Turn a nested value into bytes. Equal values give equal bytes, so those can be a key."""
    buffers: list[bytes] = []

    def describe(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: describe(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [describe(part) for part in item]
        if not isinstance(item, np.generic) and isinstance(item, str | int | float | None):
            return item
        array = np.array(item, order="K")
        if array.dtype.hasobject:
            array = array.astype(float)
        axes = sorted(range(array.ndim), key=lambda axis: -array.strides[axis])
        array = array.transpose(axes)
        buffers.append(array.tobytes())
        return {_ARRAY: [array.dtype.str, array.shape, axes, isinstance(item, np.generic)]}

    head = json.dumps(describe(value), separators=(",", ":")).encode()
    return b"".join([head, b"\n", *buffers])


def unpack(packed: bytes) -> Any:
    """Restore the value that ``pack`` was given. Tuples come back as lists."""
    at = packed.index(b"\n") + 1
    head = packed[:at]

    def restore(item: dict[str, Any]) -> Any:
        nonlocal at
        if _ARRAY not in item:
            return item
        dtype, shape, axes, scalar = item[_ARRAY]
        array = np.frombuffer(packed, dtype, math.prod(shape), at).reshape(shape).copy()
        at += array.nbytes
        return array[()] if scalar else array.transpose(np.argsort(axes))

    return json.loads(head, object_hook=restore)
