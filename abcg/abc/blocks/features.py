"""Generic features that stand in for a summary where a model has none.

ABC-Gibbs learns a summary from them (``steps/learning.py``). Rejection and SMC match them as they
are. Each function reduces the last axis of its values.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from abcg.graph.node import Node
from abcg.graph.reductions import bounded
from abcg.graph.summary import ITSELF, Summary
from abcg.graph.values import Array, Function

QUANTILES = (0, 0.1, 0.25, 0.5, 0.75, 0.9, 1)
LAGS = (1, 2)  # of a series' autocorrelations
SEGMENTS = 4  # of a series, whose means show a trend
MOST_COLUMNS = 8  # of data in which every pair of columns gets its correlation
FEATURE_NAMES = (  # of a plain series, as a reference table heads their columns
    "mean",
    "sd",
    *(f"q{100 * share:.0f}" for share in QUANTILES),
    *(f"acf{lag}" for lag in LAGS),
    *(f"part{index + 1}" for index in range(SEGMENTS)),
)


def parameter_features(varying: Sequence[str], leading_axes: int) -> Summary:
    """Features of a parameter's groups, and its covariances with the nodes ``varying`` over them.

    The values that it is given have so many ``leading_axes`` before their components.
    """

    def centred(value: Array) -> Array:
        value = value.reshape(*value.shape[:leading_axes], -1, value.shape[-1])
        return value - value.mean(axis=-1, keepdims=True)

    def features(values: Array, /, **others: Array) -> tuple[Array, ...]:
        covariances = [
            np.einsum("...im,...jm->...ij", centred(values), centred(bounded(other)))
            / values.shape[-1]
            for other in others.values()
        ]
        return *_exchangeable_features(values), *covariances

    return _summary_taking(features, varying)


def data_features(node: Node) -> Summary:
    """Features of a group's observations, and their covariances with the columns of their rows.

    Data with several columns, on either of two axes, also have their correlations.
    """
    covariates = node.reads if node.responses else ()
    if not covariates and len(node.shape) != 2:
        return DATA_FEATURES
    with_components = set(node.components)
    columns_last = _has_columns_last(node)
    has_several_columns = len(node.shape) == 2 and node.shape[1 if columns_last else 0] > 1

    def features(values: Array, /, **others: Array) -> tuple[Array, ...]:
        if columns_last:
            values = values.swapaxes(-1, -2)
        found = list(_series_features(values))
        for name, covariate in others.items():
            if covariate.dtype.kind == "U":
                continue
            columns = np.moveaxis(covariate, -1, 0) if name in with_components else [covariate]
            for column in columns:
                numbers = bounded(column.astype(float))
                centred = numbers - numbers.mean(axis=-1, keepdims=True)
                found.append((values * centred).mean(axis=-1))
        if has_several_columns:
            found += _correlations(values)
        return tuple(found)

    return _summary_taking(features, covariates)


def is_default(summary: Summary) -> bool:
    """Whether a summary is one of abcg's, and not one that the model declares."""
    statistic = summary.statistic
    return statistic is ITSELF.statistic or getattr(statistic, "__module__", None) == __name__


def _has_columns_last(node: Node) -> bool:
    """Whether each group's data look like a table of many rows and a few columns."""
    if len(node.shape) != 2 or node.responses or node.lengths is not None:
        return False
    rows, columns = node.shape
    return columns <= MOST_COLUMNS and columns < rows


def _exchangeable_features(values: Array) -> tuple[Array, ...]:
    """The mean, the sd and some quantiles, none of which depends on the values' order."""
    ordered = np.sort(values, axis=-1)
    last = values.shape[-1] - 1
    quantiles = [ordered[..., round(share * last)] for share in QUANTILES]
    return values.mean(axis=-1), values.std(axis=-1), *quantiles


def _series_features(values: Array) -> tuple[Array, ...]:
    """The exchangeable features, the first autocorrelations, and the mean of each segment."""
    centred = values - values.mean(axis=-1, keepdims=True)
    squares = np.maximum(np.einsum("...t,...t->...", centred, centred), np.finfo(float).tiny)
    autocorrelations = [
        np.einsum("...t,...t->...", centred[..., lag:], centred[..., :-lag]) / squares
        for lag in LAGS
    ]
    edges = [index * values.shape[-1] // SEGMENTS for index in range(SEGMENTS + 1)]
    means = [values[..., start : max(end, start + 1)].mean(-1) for start, end in pairwise(edges)]
    return *_exchangeable_features(values), *autocorrelations, *means


def _correlations(series: Array) -> list[Array]:
    """Correlate the columns of (..., columns, length): all pairs, or if many, the neighbours."""
    centred = series - series.mean(axis=-1, keepdims=True)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=-1, keepdims=True), 1e-300)
    offsets = range(1, series.shape[-2]) if series.shape[-2] <= MOST_COLUMNS else (1,)
    return [np.einsum("...t,...t->...", unit[..., k:, :], unit[..., :-k, :]) for k in offsets]


def _summary_taking(statistic: Function, arguments: Sequence[str]) -> Summary:
    """A summary that is passed these nodes, which its signature of ``**others`` cannot name."""
    summary = Summary(statistic)
    vars(summary)["_arguments"] = tuple(arguments)
    return summary


DATA_FEATURES = Summary(_series_features)
