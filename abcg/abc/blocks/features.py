"""Features that stand in for a summary where a model has none. One is then learned from them."""

from collections.abc import Sequence

import numpy as np

from abcg.graph.node import Array, Function, Node
from abcg.graph.reductions import bounded
from abcg.graph.summary import Summary

MOST_COLUMNS = 8  # of data whose correlations are among their features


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

        slopes = [
            np.einsum("...im,...jm->...ij", centred(x), centred(z))
            for z in map(bounded, others.values())
        ]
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
        numeric = [bounded(z.astype(float)) for z in others.values() if z.dtype.kind != "U"]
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


DATA_FEATURES = Summary(_series_features)
ITSELF = Summary(lambda x: x)
