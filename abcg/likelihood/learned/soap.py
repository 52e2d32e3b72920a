"""The optimiser SOAP (Vyas et al., 2024).

It is Adam, run in the eigenvectors of the second moments of each matrix's gradient G: those of GGᵀ
on the left, and of GᵀG on the right. On networks this small it needs several times fewer steps
than Adam itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.values import Array
from abcg.likelihood.learned.elementary import ONE, ZERO, Single, kernel, single

CALLED = "7ed2921d"  # see `elementary.py`

MOMENTUM = Single(0.95)  # Adam's β₁
FORGETTING = Single(0.99)  # and its β₂
EPSILON = Single(1e-8)  # keeps its division finite
LONGEST_GRADIENT = 2.0  # a longer one is shortened to this, over all the weights
KEPT_MOMENTS = 0.6  # the share of the old second moments that is kept when the axes turn

Matrices = tuple[Array, ...]  # one for each matrix of weights


class _Adam(NamedTuple):
    """The axes, and the running moments of the gradients along them."""

    left: Matrices
    right: Matrices
    means: Matrices
    squares: Matrices


class Soap:
    """Moves ``weights`` in place, against the ``gradients`` that its caller fills before each step.

    ``decay`` pulls them towards zero, but for the biases and the last matrix, the straight path.
    """

    def __init__(self, weights: Matrices, decay: float) -> None:
        self.weights = weights
        self.gradients = _zeros_like(weights)
        self._decay = decay
        self._steps = 0
        self._adam = _Adam(
            left=tuple(np.eye(matrix.shape[0], dtype=Single) for matrix in weights),
            right=tuple(np.eye(matrix.shape[1], dtype=Single) for matrix in weights),
            means=_zeros_like(weights),
            squares=_zeros_like(weights),
        )
        self._left_moments = [np.zeros(axes.shape) for axes in self._adam.left]
        self._right_moments = [np.zeros(axes.shape) for axes in self._adam.right]

    def step(self, rate: float) -> None:
        """Take one step at this learning rate. The gradients are left shortened."""
        self._steps += 1
        _step(self.weights, self.gradients, self._adam, self._steps, rate, self._decay)

    def turn(self, recent: Sequence[Sequence[Array]]) -> None:
        """Update the axes from the gradients of some steps, and carry Adam's state over to them."""
        for index, gradients in enumerate(zip(*recent, strict=True)):
            left, right, means, squares = (part[index] for part in self._adam)
            left_turn = _turn(left, self._left_moments[index], np.hstack(gradients))
            right_turn = _turn(right, self._right_moments[index], np.vstack(gradients).T)
            means[:] = left_turn @ means @ right_turn.T
            squares[:] = left_turn**2 @ squares @ (right_turn**2).T


def _zeros_like(weights: Matrices) -> Matrices:
    return tuple(np.zeros_like(matrix) for matrix in weights)


def _turn(axes: Array, moments: Array, vectors: Array) -> Array:
    """Add columns to the moments, renew the axes in place, and return the map from old to new."""
    moments *= KEPT_MOMENTS
    moments += vectors @ vectors.T
    new_axes = single(np.linalg.eigh(moments)[1])
    rotation = new_axes.T @ axes
    axes[:] = new_axes
    return rotation


@njit(fastmath={"contract", "reassoc"})  # so that the sum can be spread over a vector's lanes
def _sum_of_squares(vector: Array) -> Single:
    total = ZERO
    for i in range(len(vector)):
        total += vector[i] * vector[i]
    return total


@kernel
def _step(
    weights: Matrices, gradients: Matrices, adam: _Adam, steps: int, rate: float, decay: float
) -> None:
    squared_length = 0.0
    for gradient in gradients:
        squared_length += _sum_of_squares(gradient.ravel())
    overflowed = not np.isfinite(squared_length)
    shortening = Single(min(1.0, LONGEST_GRADIENT / np.sqrt(squared_length)))
    # Adam's moments start at zero, and these undo that bias.
    mean_factor = Single(1 / (1 - MOMENTUM ** float(steps)))
    square_factor = Single(1 / (1 - FORGETTING ** float(steps)))
    for index in range(len(weights)):
        flat = gradients[index].ravel()
        for i in range(len(flat)):
            flat[i] = ZERO if overflowed else shortening * flat[i]
        rows, columns = gradients[index].shape
        halfway = np.empty((rows, columns), np.float32)
        move = np.empty((rows, columns), np.float32)
        np.dot(adam.left[index].T, gradients[index], halfway)
        np.dot(halfway, adam.right[index], move)

        means = adam.means[index].ravel()
        squares = adam.squares[index].ravel()
        flat = move.ravel()
        for i in range(len(flat)):
            means[i] = MOMENTUM * means[i] + (ONE - MOMENTUM) * flat[i]
            squares[i] = FORGETTING * squares[i] + (ONE - FORGETTING) * flat[i] * flat[i]
            flat[i] = mean_factor * means[i] / (np.sqrt(square_factor * squares[i]) + EPSILON)

        np.dot(adam.left[index], move, halfway)
        np.dot(halfway, adam.right[index].T, move)
        matrix = weights[index].ravel()
        decayed = 0 if index == len(weights) - 1 else len(flat) - columns
        for i in range(len(flat)):
            pull = Single(decay) * matrix[i] if i < decayed else ZERO
            matrix[i] -= Single(rate) * (flat[i] + pull)
