"""NumPy's functions that a tape has no instruction for, in terms of those that it has.

Each is found by its name, and gets the operands of the call. A truth value is zero or one.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np


def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low = min if a_min is None else a_min
    high = max if a_max is None else a_max
    floored = x if low is None else np.maximum(x, low)
    return floored if high is None else np.minimum(floored, high)


def _matmul(a: Any, b: Any) -> Any:
    if np.ndim(b) == 1:
        return (a * b).sum(axis=-1)
    if isinstance(b, np.ndarray) and b.ndim == 2:
        return (a[..., None] * b).sum(axis=-2)
    return (a[..., None] * b[..., None, :, :]).sum(axis=-2)


def _filled(x: Any, value: Any) -> Any:
    return np.where(True, value, x)


COMPOSED: dict[str, Callable[..., Any]] = {
    "positive": lambda x: x + 0,
    "negative": lambda x: 0 - x,
    "absolute": lambda x: np.maximum(x, -x),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "minimum": lambda x, y: -np.maximum(-x, -y),
    "hypot": lambda x, y: np.sqrt(x * x + y * y),
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "logaddexp": lambda x, y: np.maximum(x, y) + np.log1p(np.exp(-abs(x - y))),
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "logit": lambda x: np.log(x / (1 - x)),
    "greater": lambda x, y: np.less(y, x),
    "less_equal": lambda x, y: 1 - np.less(y, x),
    "greater_equal": lambda x, y: 1 - np.less(x, y),
    "bitwise_and": lambda x, y: x * y,
    "bitwise_or": lambda x, y: np.maximum(x, y),
    "invert": lambda x: 1 - x,
    "clip": _clip,
    "matmul": _matmul,
    "matvec": lambda a, x: (a * x[..., None, :]).sum(axis=-1),
    "sum": lambda x, axis, keepdims=False: x.sum(axis, keepdims),
    "broadcast_to": lambda x, shape: x + np.zeros(shape),
    "zeros_like": lambda x: _filled(x, 0),
    "empty_like": lambda x: _filled(x, 0),
    "ones_like": lambda x: _filled(x, 1),
    "full_like": _filled,
    "shape": lambda x: x.shape,
    "ndim": lambda x: x.ndim,
}
