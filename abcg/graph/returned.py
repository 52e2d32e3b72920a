"""Check what a user's function has returned, and say how to mend it if it has the wrong form."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.cases import Size
from abcg.graph.functions import Raised
from abcg.graph.node import Node
from abcg.graph.values import Array

_FOR_VARYING_LENGTH = (
    "For output of varying length, let the function return its summaries, as in "
    "[len(times), times.sum()], and give observed() the same summaries of the data, with "
    "summary=lambda s: s"
)


def as_numbers(name: str, result: Any) -> Array:
    """Convert the result of the node ``name``'s function to an array. Masked values are NaN."""
    if type(result) is not np.ndarray:
        if isinstance(result, Mapping):
            raise AbcgError(
                f"node '{name}' returned a dict, which only the simulator of data with names may. "
                "Return an array, or give observed() its data as a dict with the same names"
            )
        if np.ma.is_masked(result):
            return np.asarray(result.astype(float).filled(np.nan))
        try:
            result = np.array(result)
        except ValueError:
            raise varying_length(name) from None
    if result.dtype.kind not in "fiub":
        if result.size and np.ndim(result.flat[0]):
            raise varying_length(name)
        raise Raised(f"node '{name}' must return an array of numbers; is a return missing?")
    return result


def varying_length(name: str) -> AbcgError:
    """The error for a node whose draws differ in shape."""
    return AbcgError(
        f"the draws of '{name}' must all have one shape, and do not. {_FOR_VARYING_LENGTH}"
    )


def as_draws(node: Node, drawn: Array, size: Size, expected: Size) -> Array:
    """Check that a function which was called with ``size`` has returned the ``expected`` shape.

    A single NaN is also allowed, as a way to fail.
    """
    if drawn.shape == expected:
        return drawn
    if not drawn.ndim and np.isnan(drawn):
        cases = size[:1] if node.plate is None else size[:2]
        if math.prod(cases) == 1:
            return np.full(expected, np.nan)
        raise Raised(f"node '{node.name}' returned one NaN")  # halving finds the cases it meant
    if node.has_response_axis:
        remedy = "stack the responses on a last axis, with np.stack([...], axis=-1)"
    elif node.kind == "observed" and drawn.shape[:-1] == expected[:-1]:
        remedy = f"it must return as many values as the data have. {_FOR_VARYING_LENGTH}"
    elif node.kind == "parameter" and drawn.shape[: len(size)] == size:
        remedy = f"if it is a vector, declare it with shape={drawn.shape[len(size) :]}"
    else:
        remedy = "pass size to the generator, or use vectorized=False for one draw at a time"
    raise AbcgError(f"node '{node.name}' returned shape {drawn.shape}, not {expected}; {remedy}")


def as_derived(node: Node, result: Array, cases: Size) -> Array:
    """Check the result of a derived node's function, and shape it as (rows, groups, *shape)."""
    if result.shape[:1] != cases[:1] or result.shape[1 : len(cases)] not in (cases[1:], (1,)):
        raise AbcgError(
            f"derived '{node.name}' returned shape {result.shape}, which should begin with "
            f"{cases}; index a vector's components with [..., i]"
        )
    if node.plate is None:
        return result[:, None]
    shape = (*cases, *result.shape[2:])
    return result if result.shape == shape else np.broadcast_to(result, shape)
