"""The pieces of a model's graph: nodes, and the plates that repeat them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from abcg.graph.summary import Summary

Array = NDArray[Any]
Function = Callable[..., Any]

# The values of nodes, by name. Each has shape (rows, groups, *shape): a chain's state has one
# row, a table of candidates has many, and a node with no plate has one group.
Values = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Plate:
    """A set of groups. For each plate that it lies in, ``outer`` has each group's place there.

    There are several if those cross, as schools and districts may. The finest comes first.
    """

    labels: Sequence[Any]
    outer: Mapping[str, Array] = field(default_factory=dict)

    @property
    def within(self) -> str | None:
        return next(iter(self.outer), None)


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
    summary_for: Mapping[str, "Summary"] = field(default_factory=dict)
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
    has_response_axis: bool = False
    rows: Array | None = None
    # The parents whose groups cross its own, each with every row's group: (groups, rows).
    crossed: Mapping[str, Array] = field(default_factory=dict)
    # Arguments with a default. Those that name a node or a column join the parents.
    optional: tuple[str, ...] = ()
    # If its function is a recorder: how many numbers that gives for each row, in place of data.
    recorded: int = 0

    @property
    def inputs(self) -> tuple[str, ...]:
        """All that its function takes by name."""
        return self.parents + self.reads

    @property
    def row_inputs(self) -> tuple[str, ...]:
        """The inputs that have a value for each row."""
        return (*self.reads, *self.crossed) if self.responses else ()

    @cached_property
    def missing(self) -> Array | None:
        """Where data are missing within their groups, if they are anywhere."""
        if self.kind != "observed" or self.value is None:
            return None
        gaps = np.isnan(self.value)
        if self.lengths is not None:
            gaps &= np.arange(self.shape[-1]) < self.lengths.reshape(-1, *(1,) * len(self.shape))
        return gaps if gaps.any() else None


def flat(value: Array) -> Array:
    """(rows, groups, *shape) as (rows, groups, components)."""
    return value.reshape(*value.shape[:2], -1)
