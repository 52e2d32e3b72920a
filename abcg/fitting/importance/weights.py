"""Importance weights: their effective number, their tempering, and draws made by them."""

import numpy as np

from abcg.graph.values import Array

POWERS = 0.85 ** np.arange(400)  # of the likelihood, that a round may choose: from 1 down to 1e-28


def normalised(log_weights: Array) -> Array:
    """Weights that sum to one along the last axis, or are all zero."""
    peak = np.nan_to_num(log_weights.max(axis=-1, keepdims=True), neginf=0)
    weights = np.exp(log_weights - peak)
    return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1)


def effective_size(weights: Array) -> float:
    """The number of independent draws that normalised weights are worth (Kish, 1965)."""
    return float(1 / np.square(weights).sum()) if weights.any() else 0.0


def levelled(weights: Array, count: int) -> Array:
    """The weights with the largest ``count`` made equal, so that at least so many have a say."""
    count = min(max(count, 1), int(np.count_nonzero(weights)))
    capped = np.minimum(weights, np.sort(weights)[-count])
    return capped / capped.sum()


def highest_power(log_ratio: Array, log_likelihood: Array, size: float, least: float) -> float:
    """The highest power of the likelihood whose weights have this effective ``size``.

    ``log_ratio`` is that of the prior to the proposal. If no power from the ``least`` up has that
    size, the one that comes nearest is returned.
    """
    sizes = []
    for power in POWERS[least <= POWERS]:
        sizes.append(effective_size(normalised(log_ratio + power * log_likelihood)))
        if sizes[-1] >= size:
            break
    return float(POWERS[np.argmax(sizes)])


def resampled(rng: np.random.Generator, weights: Array, count: int) -> Array:
    """The indices of so many draws, by systematic resampling of the points in a random order.

    The copies of a point stay side by side, as a chain's would. An effective sample size that is
    taken from autocorrelations then counts them once.
    """
    order = rng.permutation(np.flatnonzero(weights))
    edges = np.cumsum(weights[order])
    marks = (rng.random() + np.arange(count)) / count * edges[-1]
    return order[np.searchsorted(edges[:-1], marks, side="right")]


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and the covariance of weighted points (points, width)."""
    mean = weights @ points / weights.sum()
    deviations = points - mean
    return mean, (weights[:, None] * deviations).T @ deviations / weights.sum()
