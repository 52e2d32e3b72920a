"""The loop of the Kalman smoother, back over time, compiled. ``system.py`` describes the arrays."""

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.values import Array

kernel = njit(cache=True, nogil=True, error_model="numpy")
inlined = njit(forceinline=True, no_cpython_wrapper=True, error_model="numpy")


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
