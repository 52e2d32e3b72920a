"""Summary statistics, as a user declares them."""

import inspect
from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import reductions
from abcg.graph.distances import euclidean, l1
from abcg.graph.functions import named_arguments, optional_arguments
from abcg.graph.values import Array, Function

DISTANCES = {"l1": l1, "euclidean": euclidean}


class _Unstated(str):
    """The name of the default distance. Its type tells it from the same name given by a user."""


@dataclass(frozen=True, eq=False)
class Summary:
    """A summary statistic with its distance. A plain function is short for ``Summary(function)``.

    statistic
        ``statistic(value, ...)`` reduces the last axis, which holds a group's observations or a
        parameter's groups. It returns one array, with any components last, or a tuple of arrays,
        or a dict of them by name. Further arguments name nodes, which come at their present
        values. A function with an ``axis`` argument, such as ``np.mean``, gets ``axis=-1``.
    distance
        ``"l1"``, ``"euclidean"``, or ``distance(simulated, target)``, which reduces the last axis
        of arrays shaped (candidates, groups, components). If none is given, it is L1, and
        rejection and SMC first put the components on one scale.
    simulate
        A faster way to the same thing: it takes the node's own arguments and returns the
        statistic of a fresh simulation, without keeping the simulation.
    lossy
        It is meant to ignore some of what the data say, so a run should not warn of that.
    """

    statistic: Function
    distance: str | Function = _Unstated("l1")  # noqa: RUF009
    simulate: Function | None = None
    lossy: bool = False

    def __post_init__(self) -> None:
        if not callable(self.statistic):
            raise AbcgError(f"a summary must be a function, such as np.mean: {self.statistic!r}")
        if not callable(self.distance) and self.distance not in DISTANCES:
            raise AbcgError(
                f"unknown distance {self.distance!r}; use 'l1', 'euclidean' or a function"
            )

    # What follows is for the package's use. It is private only to keep it out of users' sight.

    @cached_property
    def _reduce(self) -> Function:
        """The statistic, set to reduce the last axis."""
        if self.statistic is np.mean:
            return reductions.mean
        try:
            takes_axis = "axis" in inspect.signature(self.statistic).parameters
        except ValueError:  # a built-in with no signature
            takes_axis = False
        return partial(self.statistic, axis=-1) if takes_axis else self.statistic

    @cached_property
    def _arguments(self) -> tuple[str, ...]:
        """The names of the nodes and columns that the statistic needs beside its value."""
        try:
            return named_arguments(self._reduce, skip=1)
        except ValueError:  # a built-in with no signature
            return ()

    @cached_property
    def _optional(self) -> tuple[str, ...]:
        """The names of the statistic's arguments that have a default."""
        try:
            return optional_arguments(self._reduce, skip=1)
        except ValueError:
            return ()

    def _inputs(self, available: Container[str]) -> tuple[str, ...]:
        """The names that the statistic is given: those it needs, and those that it can have."""
        return (*self._arguments, *(name for name in self._optional if name in available))

    @cached_property
    def _orders(self) -> dict[frozenset[str], list[str]]:
        """For each set of names that it has returned, the order in which they first came."""
        return {}

    @property
    def _stated(self) -> bool:
        """Whether the user chose the distance."""
        return not isinstance(self.distance, _Unstated)

    @cached_property
    def _metric(self) -> Function:
        """The distance, as a function."""
        return DISTANCES[self.distance] if isinstance(self.distance, str) else self.distance


def _itself(values: Array) -> Array:
    return values


ITSELF = Summary(_itself)  # for values that are few enough to be matched whole


def as_summary(summary: Summary | Function) -> Summary:
    """Wrap a plain function as a summary with the default distance."""
    return summary if isinstance(summary, Summary) else Summary(summary)
