"""The pieces of a model's graph: nodes, and the plates that repeat them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from abcg.graph.hidden.parts import Clock
from abcg.graph.hidden.process import HiddenProcess
from abcg.graph.values import Array, Function

if TYPE_CHECKING:  # a summary needs Numba, which a supervised process should not wait for
    from abcg.graph.summary import Summary


@dataclass(frozen=True, eq=False)
class Plate:
    """A set of groups, such as the schools of a study.

    ``outer`` names the plates that this one lies in. For each, it gives the index there of every
    group of this plate. There are several if those plates cross, and the finest comes first.
    """

    labels: Sequence[Any]
    outer: Mapping[str, Array] = field(default_factory=dict)

    @property
    def within(self) -> str | None:
        """The name of the finest plate that this one lies in, if any."""
        return next(iter(self.outer), None)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """What a state has beside the function that moves it on."""

    clock: Clock
    initial: Function
    reset: Array | None  # a mask of the components that return to zero after each row
    supplied: tuple[str, ...]  # the arguments that are no parents: its last value, and ``dt``


@dataclass(frozen=True, eq=False)
class Node:
    """One named quantity of a model, with the function that makes it from its parents."""

    name: str
    kind: Literal["parameter", "observed", "derived", "covariate", "state"]
    label: str  # its name in pictures
    plate: str | None = None
    parents: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()  # of its value in one group
    function: Function | None = None  # a prior, a simulator or a formula; a covariate has none
    log_density: Function | None = None
    vectorized: bool = True  # whether the function takes many cases in one call
    dynamics: Dynamics | None = None  # of a state, which only a model has: see `hidden/`

    # The summaries that ABC matches.
    summary: "Summary | None" = None  # in the block of any parent
    summary_for: Mapping[str, "Summary"] = field(default_factory=dict)  # in that of a named one
    overall: "Summary | None" = None  # when all parameters move at once

    # The values of data and covariates.
    value: Array | None = None  # (groups, *shape), with NaN beyond the end of a short group
    lengths: Array | None = None  # (groups,), if they differ in length
    names: tuple[str, ...] = ()  # of the values on the last axis, for data that came with names

    # What it takes from the table of a model that has one.
    # The columns that any of its functions sees: (groups,), or for data (groups, observations).
    columns: Mapping[str, Array] = field(default_factory=dict)
    # Those that are made of several of the table's have a last axis more, for these components.
    components: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    reads: tuple[str, ...] = ()  # those of the columns that `function` takes
    responses: tuple[str, ...] = ()  # the columns that hold its data
    # Whether `shape` is (responses, observations). The simulator puts the responses last.
    has_response_axis: bool = False
    rows: Array | None = None  # (groups, observations): the row in the table, or -1 in the padding
    # For each parent whose groups cross this node's, its group in each of those rows.
    crossed: Mapping[str, Array] = field(default_factory=dict)

    # The function's arguments with a default. Those that name a node or a column become parents.
    optional: tuple[str, ...] = ()
    # An emulator wraps a simulator in a *recorder*, which returns so many numbers for each
    # observation in place of data. For any other function this is 0.
    recorded: int = 0

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of all the nodes and columns that its function takes."""
        return self.parents + self.reads

    @property
    def process(self) -> HiddenProcess | None:
        """The function of data into which states or derived nodes are folded, if any are."""
        return self.function if isinstance(self.function, HiddenProcess) else None

    @property
    def has_states(self) -> bool:
        """Whether its data depend on a hidden state."""
        return self.process is not None and bool(self.process.states)

    @property
    def row_inputs(self) -> tuple[str, ...]:
        """The inputs that have a value for each row of the table."""
        return (*self.reads, *self.crossed) if self.responses else ()

    def with_components(self, names: Iterable[str]) -> list[str]:
        """Replace each of these covariates that is made of several columns by those."""
        return [column for name in names for column in self.components.get(name, (name,))]

    @property
    def data_shape(self) -> tuple[int, ...]:
        """The axes of one group's data that end a simulator's ``size``: all but the responses'."""
        return self.shape[1:] if self.has_response_axis else self.shape

    @cached_property
    def missing(self) -> Array | None:
        """A mask of the missing data, (groups, *shape), or None if there are none.

        The padding of a short group does not count as missing.
        """
        if self.kind != "observed" or self.value is None:
            return None
        gaps = np.isnan(self.value)
        if self.lengths is not None:
            gaps &= np.arange(self.shape[-1]) < self.lengths.reshape(-1, *(1,) * len(self.shape))
        return gaps if gaps.any() else None


def flat(value: Array) -> Array:
    """Reshape a value from (rows, groups, *shape) to (rows, groups, components)."""
    return value.reshape(*value.shape[:2], -1)
