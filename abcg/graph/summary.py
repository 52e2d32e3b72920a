"""Summary statistics: those that a user declares, and the features that stand in for none."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import reductions
from abcg.graph.distances import euclidean, l1
from abcg.graph.node import Array, Function, Node, named_arguments, optional_arguments

DISTANCES = {"l1": l1, "euclidean": euclidean}
MOST_COLUMNS = 8  # of data whose correlations are among their features


class _Unstated(str):
    """A distance that the model did not ask for."""


@dataclass(frozen=True, eq=False)
class Summary:
    """A summary statistic with its distance. A plain function is short for ``Summary(function)``.

    statistic
        ``statistic(value, ...)`` reduces the last axis, which holds a group's observations or a
        parameter's groups. It returns one array, with any components last, or a tuple of arrays.
        Further arguments name nodes, which come at their present values. A function with an
        ``axis`` argument, such as ``np.mean``, gets ``axis=-1``.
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

    @cached_property
    def _reduce(self) -> Function:
        if self.statistic is np.mean:
            return reductions.mean
        try:
            takes_axis = "axis" in inspect.signature(self.statistic).parameters
        except ValueError:
            takes_axis = False
        return partial(self.statistic, axis=-1) if takes_axis else self.statistic

    @cached_property
    def _arguments(self) -> tuple[str, ...]:
        try:
            return named_arguments(self._reduce, skip=1)
        except ValueError:  # a built-in with no signature
            return ()

    @cached_property
    def _optional(self) -> tuple[str, ...]:
        try:
            return optional_arguments(self._reduce, skip=1)
        except ValueError:
            return ()

    @property
    def _stated(self) -> bool:
        return not isinstance(self.distance, _Unstated)

    @cached_property
    def _metric(self) -> Function:
        return DISTANCES[self.distance] if isinstance(self.distance, str) else self.distance


def as_summary(summary: Summary | Function) -> Summary:
    return summary if isinstance(summary, Summary) else Summary(summary)


def _exchangeable_features(x: Array) -> tuple[Array, ...]:
    ordered = np.sort(x, axis=-1)
    last = x.shape[-1] - 1
    quantiles = [ordered[..., round(p * last)] for p in (0, 0.1, 0.25, 0.5, 0.75, 0.9, 1)]
    return x.mean(axis=-1), x.std(axis=-1), *quantiles


def _series_features(x: Array) -> tuple[Array, ...]:
    count = x.shape[-1]
    centred = x - x.mean(axis=-1, keepdims=True)
    power = np.maximum(np.einsum("...t,...t->...", centred, centred), np.finfo(float).tiny)
    correlations = [
        np.einsum("...t,...t->...", centred[..., lag:], centred[..., :-lag]) / power
        for lag in (1, 2)
    ]
    starts = [quarter * count // 4 for quarter in range(5)]
    quarters = [x[..., starts[q] : max(starts[q + 1], starts[q] + 1)].mean(-1) for q in range(4)]
    return *_exchangeable_features(x), *correlations, *quarters


def parameter_features(beside: Sequence[str], lead: int) -> Summary:
    """Features of a parameter's groups, and how it varies with the nodes ``beside`` it."""

    def features(x: Array, /, **others: Array) -> tuple[Array, ...]:
        def centred(value: Array) -> Array:
            value = value.reshape(*value.shape[:lead], -1, value.shape[-1])
            return value - value.mean(axis=-1, keepdims=True)

        slopes = [np.einsum("...im,...jm->...ij", centred(x), centred(z)) for z in others.values()]
        return *_exchangeable_features(x), *(slope / x.shape[-1] for slope in slopes)

    return _taking(features, beside)


def data_features(node: Node) -> Summary:
    """Features of a group's observations, and how they vary with the columns of their rows.

    Data with several columns, on either of two axes, also have their correlations.
    """
    columns, shape = node.reads if node.responses else (), node.shape
    tall = len(shape) == 2 and not node.responses and node.lengths is None
    tall = tall and shape[1] <= MOST_COLUMNS and shape[1] < shape[0]
    several = shape[tall] if len(shape) == 2 else 1

    def features(x: Array, /, **others: Array) -> tuple[Array, ...]:
        x = x.swapaxes(-1, -2) if tall else x
        numeric = [z.astype(float) for z in others.values() if z.dtype.kind != "U"]
        slopes = [(x * (z - z.mean(axis=-1, keepdims=True))).mean(axis=-1) for z in numeric]
        return *_series_features(x), *slopes, *(_correlations(x) if several > 1 else ())

    return _taking(features, columns) if columns or len(shape) == 2 else DATA_FEATURES


def _correlations(x: Array) -> list[Array]:
    """Of the series (..., columns, length): each pair, or with many columns each with the next."""
    centred = x - x.mean(axis=-1, keepdims=True)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=-1, keepdims=True), 1e-300)
    lags = range(1, x.shape[-2]) if x.shape[-2] <= MOST_COLUMNS else (1,)
    return [np.einsum("...t,...t->...", unit[..., lag:, :], unit[..., :-lag, :]) for lag in lags]


def is_default(summary: Summary) -> bool:
    """Whether it is one of these, which stand in for a summary that the model lacks."""
    return getattr(summary.statistic, "__module__", None) == __name__


def _taking(statistic: Function, arguments: Sequence[str]) -> Summary:
    summary = Summary(statistic)
    vars(summary)["_arguments"] = tuple(arguments)
    return summary


# Where a node has no summary, features are the raw material from which one is learned.
DATA_FEATURES = Summary(_series_features)
ITSELF = Summary(lambda x: x)
