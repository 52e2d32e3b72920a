"""Generic features that stand in for a summary where a model has none.

ABC-Gibbs learns a summary from them (``steps/learning.py``). Rejection and SMC match them as they
are. Each function reduces the last axis of its values.
"""

import math
from collections.abc import Sequence

import numpy as np

from abcg.graph.compiled import njit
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

inlined = njit(error_model="numpy", inline="always")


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
    if not covariates and len(node.shape) < 2:
        return DATA_FEATURES
    with_components = set(node.components)
    columns_last = _has_columns_last(node)
    has_several_columns = len(node.shape) == 2 and node.shape[1 if columns_last else 0] > 1

    def features(values: Array, /, **others: Array) -> tuple[Array, ...]:
        if columns_last:
            values = values.swapaxes(-1, -2)
        of_series = _series_features(values)
        # Several series have their features one kind after another. One has them in one piece.
        found = list(np.moveaxis(of_series, -1, 0)) if len(node.shape) > 1 else [of_series]
        for name, covariate in others.items():
            if covariate.dtype.kind == "U":
                continue
            columns = np.moveaxis(covariate, -1, 0) if name in with_components else [covariate]
            for column in columns:
                numbers = bounded(column.astype(float))
                centred = numbers - numbers.mean(axis=-1, keepdims=True)
                found.append(np.einsum("...t,...t->...", values, centred) / values.shape[-1])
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
    quantiles = [ordered[..., place] for place in _quantile_places(values.shape[-1])]
    return values.mean(axis=-1), values.std(axis=-1), *quantiles


def _quantile_places(length: int) -> list[int]:
    """Where the ``QUANTILES`` lie among so many values in order."""
    return [round(share * (length - 1)) for share in QUANTILES]


def _series_features(values: Array) -> Array:
    """The features of ``FEATURE_NAMES``, on a last axis in place of the series."""
    length = values.shape[-1]
    series = np.require(values, float, ["C", "A", "W", "E"]).reshape(-1, length)
    features = _features_of_rows(series, np.sort(series), np.array(_quantile_places(length)))
    return features.reshape(*values.shape[:-1], len(FEATURE_NAMES))


@njit(cache=True, error_model="numpy")
def _features_of_rows(series: Array, ordered: Array, quantile_places: Array) -> Array:
    """The features of each row. It is compiled, because NumPy is slow along short rows."""
    rows, length = series.shape
    first_lag = 2 + len(quantile_places)
    first_segment = first_lag + len(LAGS)
    features = np.empty((rows, first_segment + SEGMENTS))
    for row in range(rows):
        mean = _mean_between(series, row, 0, length)
        squares = _lagged_products(series, row, mean, 0)
        features[row, 0] = mean
        features[row, 1] = math.sqrt(squares / length)
        for index, place in enumerate(quantile_places):
            features[row, 2 + index] = ordered[row, place]
        for index, lag in enumerate(LAGS):
            products = _lagged_products(series, row, mean, lag)
            features[row, first_lag + index] = products / squares if squares else 0.0
        for index in range(SEGMENTS):
            start = index * length // SEGMENTS
            end = max((index + 1) * length // SEGMENTS, start + 1)
            features[row, first_segment + index] = _mean_between(series, row, start, end)
    return features


@inlined
def _mean_between(series: Array, row: int, start: int, end: int) -> float:
    total = 0.0
    for at in range(start, end):
        total += series[row, at]
    return total / (end - start)


@inlined
def _lagged_products(series: Array, row: int, mean: float, lag: int) -> float:
    """The sum of the products of a row's deviations from its mean, ``lag`` places apart."""
    total = 0.0
    for at in range(lag, series.shape[1]):
        total += (series[row, at] - mean) * (series[row, at - lag] - mean)
    return total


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
