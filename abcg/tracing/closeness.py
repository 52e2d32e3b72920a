"""Comparisons of numbers that should be equal, but for the rounding of floating point."""

from typing import Any

import numpy as np

from abcg.graph.values import Array

PRECISION = 1e-9  # the relative error that a map and its inverse may leave


def close(a: Any, b: Any, scale: float = 1e-3) -> Array:
    """Where two arrays are equal to within rounding.

    A number near zero keeps the rounding of the larger ones that made it. ``scale`` is their size.
    """
    a = np.asarray(a, float)
    b = np.asarray(b, float)
    return (a == b) | (np.abs(a - b) < PRECISION * (np.abs(b) + scale))


def alike(a: Array, b: Array, scale: float = 0.0) -> bool:
    """Whether two arrays are ``close`` throughout, and NaN in the same places."""
    return bool((close(a, b, scale) | (np.isnan(a) & np.isnan(b))).all())
