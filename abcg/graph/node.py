"""The pieces of a model's graph: nodes, and the plates that repeat them."""

import inspect
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from abcg.errors import AbcgError

if TYPE_CHECKING:
    from abcg.graph.summary import Summary

Array = NDArray[Any]
Function = Callable[..., Any]

# The values of nodes, by name. Each has shape (rows, groups, *shape): a chain's state has one
# row, a table of candidates has many, and a node with no plate has one group.
Values = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Plate:
    """A set of groups. In a nested plate, ``enclosing`` indexes each one's group in ``within``."""

    labels: tuple[Any, ...]
    within: str | None = None
    enclosing: Array | None = None


@dataclass(frozen=True, eq=False)
class Node:
    """One named quantity. ``shape`` is that of one group's value."""

    name: str
    kind: Literal["parameter", "observed", "derived", "covariate"]
    label: str
    plate: str | None = None
    parents: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    function: Function | None = None
    log_density: Function | None = None
    vectorized: bool = True
    # What a parent's block matches: by the parent's name, or else the default.
    summary: "Summary | None" = None
    summary_for: "Mapping[str, Summary]" = field(default_factory=dict)
    # What is matched when all parameters move at once.
    overall: "Summary | None" = None
    # Known values, (groups, *shape). Unequal groups are padded with NaN beyond their `lengths`.
    value: Array | None = None
    lengths: Array | None = None
    # On a table: the columns that its functions see, (groups,) or for data (groups, rows), and
    # those that its own function takes.
    columns: Mapping[str, Array] = field(default_factory=dict)
    reads: tuple[str, ...] = ()
    # Data on a table: the columns that hold them, and each value's row (-1 in the padding).
    # `several` responses have shape (responses, rows); their simulator puts the responses last.
    responses: tuple[str, ...] = ()
    several: bool = False
    rows: Array | None = None

    @property
    def inputs(self) -> tuple[str, ...]:
        """All that its function takes by name."""
        return self.parents + self.reads

    @cached_property
    def missing(self) -> Array | None:
        """Where data are missing within their groups, if they are anywhere."""
        if self.kind != "observed" or self.value is None:
            return None
        gaps = np.isnan(self.value)
        if self.lengths is not None:
            gaps &= np.arange(self.shape[-1]) < self.lengths.reshape(-1, *(1,) * len(self.shape))
        return gaps if gaps.any() else None


def named_arguments(function: Function, skip: int) -> tuple[str, ...]:
    """The arguments after the first ``skip`` that have no default: they name nodes."""
    arguments = list(inspect.signature(function).parameters.values())[skip:]
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return tuple(a.name for a in arguments if a.default is a.empty and a.kind not in variadic)


def call(role: str, name: str, function: Function | None, /, *args: Any, **nodes: Any) -> Any:
    """Call a user's function, and report its failure by the node's name and the user's line."""
    assert function is not None
    try:
        return function(*args, **nodes)
    except (AbcgError, MemoryError):
        raise
    except Exception as error:
        package = Path(__file__).parents[1]
        frames = traceback.extract_tb(error.__traceback__)
        own = [f for f in frames if package not in Path(f.filename).parents]
        where = f" ({Path(own[0].filename).name}, line {own[0].lineno})" if own else ""
        message = f"{role} '{name}' raised {type(error).__name__}: {error}{where}"
        if "broadcast" in str(error) or "shape" in str(error):
            shapes = [f"size is {a}" for a in args if isinstance(a, tuple)]
            shapes += [f"{key} has shape {np.shape(value)}" for key, value in nodes.items()]
            message += f". Check its shapes: {', '.join(shapes)}" if shapes else ""
        raise AbcgError(message) from error
