"""The loops over time of the Kalman filter and its smoother, compiled.

At each stage the filter holds the joint normal distribution of the state and the row's responses,
as a mean and a *factor* F whose product F Fᵀ is the covariance. Taking in a response projects its
row of F out of the others, as in Gram-Schmidt. No variances are subtracted, so a vague start beside
precise data loses half as many digits as in the usual form, and noise of exactly zero is allowed.

``system.py`` describes the arrays.
"""

import math

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.values import Array

LOG_TWO_PI = math.log(2 * math.pi)
ROUNDING = 1e-13  # a row of the factor that shrinks to this share of its length is all rounding
SAME_VALUE = 1e-9  # the relative gap within which a response with no noise equals its mean

kernel = njit(cache=True, nogil=True, error_model="numpy")
inlined = njit(forceinline=True, no_cpython_wrapper=True, error_model="numpy")


@inlined
def _inner_product(factor: Array, first: int, second: int) -> float:
    total = 0.0
    for column in range(factor.shape[1]):
        total += factor[first, column] * factor[second, column]
    return total


@inlined
def _project_out(factor: Array, row: int, pivot: int, variance: float) -> float:
    """Make one row of the factor orthogonal to the pivot's, and return the regression's slope."""
    slope = _inner_product(factor, row, pivot) / variance
    removed = slope * slope * variance
    for column in range(factor.shape[1]):
        factor[row, column] -= slope * factor[pivot, column]
    if _inner_product(factor, row, row) < ROUNDING**2 * removed:
        for column in range(factor.shape[1]):
            factor[row, column] = 0.0
    return slope


@inlined
def _apply(matrix: Array, mean: Array, root: Array, joint_mean: Array, factor: Array) -> None:
    """Take a step from the state's ``mean`` and ``root``, into the first rows of the joint."""
    size = len(root)
    for row in range(size):
        total = matrix[row, 0]
        for column in range(factor.shape[1]):
            is_noise = size <= column < matrix.shape[1] - 1
            factor[row, column] = matrix[row, 1 + column] if is_noise else 0.0
        for inner in range(size):
            slope = matrix[row, 1 + inner]
            total += slope * mean[inner]
            for column in range(inner + 1):
                factor[row, column] += slope * root[inner, column]
        joint_mean[row] = total


@inlined
def _predict_responses(matrix: Array, size: int, joint_mean: Array, factor: Array) -> None:
    """Fill the last rows of the joint. The responses' noise has the last columns of the factor."""
    shift = factor.shape[1] - matrix.shape[1]
    first_noise = 1 + size + shift
    for response in range(len(matrix)):
        row = size + response
        total = matrix[response, 0]
        for column in range(factor.shape[1]):
            factor[row, column] = matrix[response, column - shift] if column >= first_noise else 0.0
        for inner in range(size):
            slope = matrix[response, 1 + inner]
            total += slope * joint_mean[inner]
            for column in range(first_noise):
                factor[row, column] += slope * factor[inner, column]
        joint_mean[row] = total


@inlined
def _take_in(value: float, pivot: int, joint_mean: Array, factor: Array, update: Array) -> float:
    """Condition the joint on one response, note that ``update``, and return its log density."""
    variance = _inner_product(factor, pivot, pivot)
    innovation = value - joint_mean[pivot]
    if variance == 0:
        return 0.0 if abs(innovation) <= SAME_VALUE * abs(value) else -np.inf
    for row in range(len(factor)):
        gain = 1.0 if row == pivot else _project_out(factor, row, pivot, variance)
        joint_mean[row] += gain * innovation
        update[row] = gain
    for column in range(factor.shape[1]):
        factor[pivot, column] = 0.0
    update[-2] = innovation / variance
    update[-1] = 1 / variance
    return -0.5 * (LOG_TWO_PI + math.log(variance) + innovation * innovation / variance)


@inlined
def _make_triangular(factor: Array, root: Array) -> None:
    """Find the lower triangular ``root`` with the covariance of the factor's first rows."""
    for pivot in range(len(root)):
        variance = _inner_product(factor, pivot, pivot)
        sd = math.sqrt(variance)
        root[pivot, pivot] = sd
        for row in range(pivot + 1, len(root)):
            root[row, pivot] = sd * _project_out(factor, row, pivot, variance) if sd > 0 else 0.0


@kernel
def forward(
    steps: Array, responses: Array, row_at: Array, data: Array
) -> tuple[Array, Array, Array]:
    """Run the filter along each line.

    It returns the log density of each value given those before it, which is shaped like ``data``;
    the mean of the state and the responses at each stage, given the data so far; and the updates,
    for ``backward``. An update has the gains, the innovation over its variance, and the precision.
    """
    lines, stages, size, step_columns = steps.shape
    _, rows, count, response_columns = responses.shape
    terms = np.zeros((lines, rows, count))
    means = np.zeros((lines, stages, size + count))
    updates = np.zeros((lines, rows, count, size + count + 2))
    factor = np.zeros((size + count, step_columns + response_columns - size - 2))
    root = np.zeros((size, size))
    for line in range(lines):
        root.fill(0.0)
        for stage in range(stages):
            joint_mean = means[line, stage]
            # The start has slopes of zero, so the mean before it does not matter.
            _apply(steps[line, stage], means[line, stage - 1], root, joint_mean, factor)
            row = row_at[line, stage]
            if row >= 0:
                _predict_responses(responses[line, row], size, joint_mean, factor)
                for response in range(count):
                    value = data[line, row, response]
                    if not math.isnan(value):
                        update = updates[line, row, response]
                        term = _take_in(value, size + response, joint_mean, factor, update)
                        terms[line, row, response] = term
            _make_triangular(factor, root)
    return terms, means, updates


@inlined
def _undo_update(update: Array, pivot: int, score: Array, information: Array) -> None:
    """Add what one response says to the score and the information of those after it."""
    joint = len(score)
    total = update[-2]
    for row in range(joint):
        total -= update[row] * score[row]
    score[pivot] += total
    for row in range(joint):
        total = 0.0
        for column in range(joint):
            total += information[row, column] * update[column]
        information[row, pivot] -= total
    for column in range(joint):
        total = 0.0
        for row in range(joint):
            total += update[row] * information[row, column]
        information[pivot, column] -= total
    information[pivot, pivot] += update[-1]


@inlined
def _pull_back(
    slopes: Array, score: Array, information: Array, new_score: Array, new_information: Array
) -> None:
    """Add to a score and an information of the state, from those of a linear function of it."""
    for row in range(slopes.shape[0]):
        for first in range(slopes.shape[1]):
            new_score[first] += slopes[row, first] * score[row]
            for column in range(slopes.shape[0]):
                weight = slopes[row, first] * information[row, column]
                for second in range(slopes.shape[1]):
                    new_information[first, second] += weight * slopes[column, second]


@kernel
def backward(slopes: Array, row_at: Array, updates: Array) -> tuple[Array, Array]:
    """Run the smoother of de Jong (1989) back along each line.

    At each stage, it returns the gradient of the log likelihood in a shift of the state and the
    responses, and minus its curvature. ``slopes`` (lines, stages, joint, components) say how those
    two move with the state of the stage before.
    """
    lines, stages, joint, size = slopes.shape
    scores = np.zeros((lines, stages, joint))
    informations = np.zeros((lines, stages, joint, joint))
    for line in range(lines):
        for stage in range(stages - 1, -1, -1):
            score = scores[line, stage]
            information = informations[line, stage]
            row = row_at[line, stage]
            if row >= 0:
                for response in range(joint - size - 1, -1, -1):
                    _undo_update(updates[line, row, response], size + response, score, information)
            if stage > 0:
                before = (scores[line, stage - 1], informations[line, stage - 1])
                _pull_back(slopes[line, stage], score, information, *before)
    return scores, informations


@kernel
def difference(results: Array, points: Array, moves: Array, noise: float, matrices: Array) -> None:
    """Fill ``matrices`` from a function's ``results`` (1 + arguments, lines, places, outputs).

    The first result is at the ``points`` (lines, places, components) with no noise. Each other has
    one component moved by its entry in ``moves``, or one draw set to ``noise``. Where a result is
    not finite, the matrix stays as it was. The places are the last ones of ``matrices``.
    """
    count, lines, places, outputs = results.shape
    first = matrices.shape[1] - places
    for line in range(lines):
        for place in range(places):
            total = 0.0
            for probe in range(count):
                for output in range(outputs):
                    total += results[probe, line, place, output]
            if not math.isfinite(total):
                continue
            for output in range(outputs):
                centre = results[0, line, place, output]
                offset = centre
                for argument in range(count - 1):
                    change = results[1 + argument, line, place, output] - centre
                    if argument < points.shape[2]:
                        slope = change / moves[line, place, argument]
                        offset -= slope * points[line, place, argument]
                    else:
                        slope = change / noise
                    matrices[line, first + place, output, 1 + argument] = slope
                matrices[line, first + place, output, 0] = offset


@kernel
def sizes(points: Array, least: float) -> Array:
    """The size of each component at each of the points (lines, places, components).

    It is at least the share ``least`` of the largest along its line, or one if all are zero.
    """
    lines, places, components = points.shape
    found = np.empty((lines, places, components))
    for line in range(lines):
        for component in range(components):
            largest = 0.0
            for place in range(places):
                if abs(points[line, place, component]) > largest:
                    largest = abs(points[line, place, component])
            floor = least * largest if largest > 0 else 1.0
            for place in range(places):
                found[line, place, component] = abs(points[line, place, component]) + floor
    return found
