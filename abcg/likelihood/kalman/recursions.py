"""The Kalman filter in its square-root form, compiled. ``system.py`` describes the arrays.

At each stage the filter holds the *joint* normal distribution of the state and the row's responses.
That is a matrix with a row for each. Its first column is the mean, and the rest are a factor F
of the covariance F Fᵀ. Taking in a response projects its row out of the others, as in
Gram-Schmidt. No variances are subtracted, so a vague start beside precise data loses half as many
digits as in the usual form, and noise of exactly zero is allowed.

The matrices are tiny, so a block of lines goes side by side. Each has a *lane* on the last axis of
every array, and the innermost loops, over those, take vector instructions.
"""

import math

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.values import Array

LOG_TWO_PI = math.log(2 * math.pi)
LANES = 64  # in a block, whose arrays stay in the processor's cache
ROUNDING = 1e-13  # a row of the factor that shrinks to this share of its length is all rounding
SAME_VALUE = 1e-9  # the relative gap within which a response with no noise equals its mean

kernel = njit(cache=True, nogil=True, error_model="numpy")
stage = njit(no_cpython_wrapper=True, error_model="numpy")  # is called only from compiled code


@stage
def covariance(joint: Array, first: int, second: int, out: Array) -> None:
    """Work out the covariance of two rows, in each lane."""
    for lane in range(len(out)):
        out[lane] = 0.0
    for column in range(1, joint.shape[1]):
        for lane in range(len(out)):
            out[lane] += joint[first, column, lane] * joint[second, column, lane]


@stage
def apply(matrix: Array, source: Array, columns: int, joint: Array, first_row: int) -> None:
    """Put a linear function of the state into the joint, from ``first_row`` on.

    The state has so many ``columns`` of the first rows of ``source``. New noise takes the next.
    """
    size = first_row or len(matrix)
    lanes = joint.shape[2]
    for output in range(len(matrix)):
        row = first_row + output
        for column in range(joint.shape[1]):
            given = column - columns + 1 + size if column >= columns else 0
            is_given = column == 0 or 0 < given < matrix.shape[1]
            for lane in range(lanes):
                joint[row, column, lane] = matrix[output, given, lane] if is_given else 0.0
        for inner in range(size):
            for column in range(columns):
                for lane in range(lanes):
                    slope = matrix[output, 1 + inner, lane]
                    joint[row, column, lane] += slope * source[inner, column, lane]


@stage
def _project_out(joint: Array, row: int, pivot: int, variance: Array, slope: Array) -> None:
    """Take from a row its regression on the pivot's, in the lanes where that has a ``variance``."""
    covariance(joint, row, pivot, slope)
    for lane in range(len(slope)):
        slope[lane] = slope[lane] / variance[lane] if variance[lane] > 0 else 0.0
    for column in range(joint.shape[1]):
        for lane in range(len(slope)):
            removed = slope[lane] * joint[pivot, column, lane] if slope[lane] != 0 else 0.0
            left = joint[row, column, lane] - removed
            joint[row, column, lane] = 0.0 if abs(left) < ROUNDING * abs(removed) else left


@stage
def take_in(
    values: Array, joint: Array, innovations: Array, variances: Array, gains: Array
) -> None:
    """Condition the joint on a row's ``values`` (responses, lanes), which may be NaN, in turn.

    It notes each one's innovation and variance, and its ``gains`` (responses, joint, lanes).
    """
    size = len(joint) - len(values)
    for response in range(len(values)):
        pivot = size + response
        variance = variances[response]
        covariance(joint, pivot, pivot, variance)
        for lane in range(len(variance)):
            value = values[response, lane]
            innovations[response, lane] = value - joint[pivot, 0, lane]
            variance[lane] = 0.0 if math.isnan(value) else variance[lane]
            joint[pivot, 0, lane] -= 0.0 if math.isnan(value) else value
        for row in range(len(joint)):
            if row < size or row > pivot:
                _project_out(joint, row, pivot, variance, gains[response, row])


@stage
def make_triangular(joint: Array, state: Array, variance: Array, slope: Array) -> None:
    """Copy the ``state`` out of the joint, with a square factor. The last two are for its work."""
    for row in range(len(state)):
        for lane in range(len(slope)):
            state[row, 0, lane] = joint[row, 0, lane]
    for pivot in range(len(state)):
        covariance(joint, pivot, pivot, variance)
        for lane in range(len(slope)):
            state[pivot, 1 + pivot, lane] = np.sqrt(variance[lane])
        for row in range(pivot + 1, len(state)):
            _project_out(joint, row, pivot, variance, slope)
            for lane in range(len(slope)):
                state[row, 1 + pivot, lane] = slope[lane] * state[pivot, 1 + pivot, lane]


@stage
def log_density(value: float, innovation: float, variance: float) -> float:
    """The log density of a value that has been taken in. A missing or a certain one has zero."""
    if variance != 0:
        return -0.5 * (LOG_TWO_PI + np.log(variance) + innovation * innovation / variance)
    return 0.0 if math.isnan(value) or abs(innovation) <= SAME_VALUE * abs(value) else -np.inf


@stage
def values_at(data: Array, row_at: Array, first: int, number: int, rows: Array, out: Array) -> int:
    """Find the ``rows`` and their values at a stage, in the lines from ``first``, and count them.

    A line with no row there gets its first one, with NaN for its values.
    """
    count = 0
    for lane in range(len(rows)):
        row = row_at[first + lane, number]
        rows[lane] = max(row, 0)
        count += row >= 0
        for response in range(len(out)):
            out[response, lane] = data[first + lane, row, response] if row >= 0 else np.nan
    return count


@stage
def gather(matrices: Array, first: int, places: Array, matrix: Array) -> None:
    """Put into its lane the matrix that each line from ``first`` has at its place."""
    for lane in range(len(places)):
        for row in range(matrix.shape[0]):
            for column in range(matrix.shape[1]):
                matrix[row, column, lane] = matrices[first + lane, places[lane], row, column]


@kernel
def forward(
    steps: Array, responses: Array, row_at: Array, data: Array
) -> tuple[Array, Array, Array]:
    """Run the filter along each line.

    It returns the log density of each value given those before it, which is shaped like ``data``;
    the state's mean at each stage, given the data so far; and the updates, for the smoother. An
    update has the gains, the innovation over its variance, and the precision.
    """
    lines, stages, size, step_columns = steps.shape
    _, rows, count, row_columns = responses.shape
    terms = np.zeros((lines, rows, count))
    path = np.zeros((lines, stages, size))
    updates = np.zeros((lines, rows, count, size + count + 2))
    for first in range(0, lines, LANES):
        lanes = min(LANES, lines - first)
        step = np.zeros((size, step_columns, lanes))
        measure = np.zeros((count, row_columns, lanes))
        state = np.zeros((size, 1 + size, lanes))
        joint = np.zeros((size + count, step_columns + row_columns - 1 - size, lanes))
        gains = np.zeros((count, size + count, lanes))
        notes = np.zeros((3, count, lanes))
        values = notes[0]
        innovations = notes[1]
        variances = notes[2]
        places = np.zeros(lanes, np.int64)
        for number in range(stages):
            places.fill(number)
            gather(steps, first, places, step)
            apply(step, state, 1 + size, joint, 0)
            if values_at(data, row_at, first, number, places, values):
                gather(responses, first, places, measure)
                apply(measure, joint, step_columns, joint, size)
                take_in(values, joint, innovations, variances, gains)
                _note_row(notes, gains, first, places, terms, updates)
            make_triangular(joint, state, innovations[0], variances[0])
            for lane in range(lanes):
                for row in range(size):
                    path[first + lane, number, row] = state[row, 0, lane]
    return terms, path, updates


@stage
def _note_row(
    notes: Array, gains: Array, first: int, rows: Array, terms: Array, updates: Array
) -> None:
    """Store the terms and the updates, from the values, innovations and variances in ``notes``."""
    count, joint, lanes = gains.shape
    for response in range(count):
        for lane in range(lanes):
            line = first + lane
            row = rows[lane]
            innovation = notes[1, response, lane]
            variance = notes[2, response, lane]
            terms[line, row, response] += log_density(
                notes[0, response, lane], innovation, variance
            )
            if variance > 0:
                for other in range(joint):
                    updates[line, row, response, other] = gains[response, other, lane]
                updates[line, row, response, joint - count + response] = 1.0
                updates[line, row, response, joint] = innovation / variance
                updates[line, row, response, joint + 1] = 1 / variance
