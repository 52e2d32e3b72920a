"""Derivatives by finite differences, and the normal density that they suggest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from abcg.graph.values import Array


@dataclass(frozen=True)
class DifferenceSettings:
    """How the steps of finite differences are chosen."""

    first_step: float = 0.2  # in sds of the draws
    gentle_change: float = 0.2  # the nats by which a step should change the log density
    shortening_power: float = 0.75  # between what a linear (1) and a quadratic (0.5) change needs
    least_ratio: float = 1e-4  # of the wanted change to the measured one, that is believed
    most_rescalings: int = 4  # of one step
    # The curvatures that one pass believes, in the units of the pass before.
    least_curvature: float = 0.04
    most_curvature: float = 1e6
    unit_tolerance: float = 4.0  # an axis is scaled once its curvature is within this factor of 1


DIFFERENCES = DifferenceSettings()


def gentle_step(change: Callable[[float], Array]) -> float:
    """Choose a step, in sds of the draws, that is short even across a narrow ridge.

    ``change(step)`` tries one, and returns the changes of the log density at some points.
    """
    step = DIFFERENCES.first_step
    for _ in range(DIFFERENCES.most_rescalings):
        typical_change = np.median(np.abs(change(step)))
        if typical_change < 2 * DIFFERENCES.gentle_change:
            break
        ratio = max(DIFFERENCES.gentle_change / typical_change, DIFFERENCES.least_ratio)
        step *= ratio**DIFFERENCES.shortening_power
    return step


def whitening(around: Callable[[Array], Array], root: Array, passes: int = 2) -> Array | None:
    """Improve a guess at a matrix R such that RRᵀ is the inverse curvature of a log density.

    ``around`` takes steps (count, width), and gives the log density after each from some points:
    (count, points). The result is None if the density ends nearby.
    """
    width = len(root)
    root = _with_scaled_columns(around, root)
    for _ in range(passes):
        _, curvature = derivatives(around(stencil(width) @ root.T), width)
        if not curvature.any():
            return None
        eigenvalues, axes = np.linalg.eigh(curvature.mean(axis=0))
        root = root @ axes / np.sqrt(np.maximum(np.abs(eigenvalues), DIFFERENCES.least_curvature))
        if eigenvalues.min() > DIFFERENCES.least_curvature:
            break
    return root


def _with_scaled_columns(around: Callable[[Array], Array], root: Array) -> Array:
    """Scale each column to a curvature near one, which takes far fewer steps than a Hessian."""
    width = len(root)
    least = DIFFERENCES.least_curvature
    tolerance = DIFFERENCES.unit_tolerance
    for _ in range(DIFFERENCES.most_rescalings):
        values = around(stencil(width, pairs=False) @ root.T)
        curvature = np.mean(2 * values[0] - values[1 : 1 + width] - values[1 + width :], axis=1)
        # A step that leaves the support is shortened.
        curvature = np.nan_to_num(np.abs(curvature), nan=1 / least, posinf=1 / least)
        root = root / np.sqrt(curvature.clip(least, DIFFERENCES.most_curvature))
        if ((curvature > 1 / tolerance) & (curvature < tolerance)).all():
            break
    return root


def match_scores(x: Array, gradients: Array, steps: Array) -> tuple[Array, Array]:
    """Fit each group's normal density to gradients, and return its gradient at 0 and its precision.

    ``gradients`` are forward differences at the points ``x``, both (count, groups, width), over
    ``steps`` that are (groups, width). The fit is the nearest in Fisher divergence: the precision
    P solves P Cov(x) P = Cov(gradient), as in nutpie's adaptation. It is exact for a normal density
    wherever the points lie, and is never negative for any other.
    """
    mean_x = x.mean(axis=0)
    mean_gradient = gradients.mean(axis=0)
    x_scatter = _scatter(x - mean_x)
    gradient_scatter = _scatter(gradients - mean_gradient)
    root = _matrix_power(x_scatter, 0.5)
    inverse_root = _matrix_power(x_scatter, -0.5)
    precision = inverse_root @ _matrix_power(root @ gradient_scatter @ root, 0.5) @ inverse_root
    # A forward difference is the gradient half a step further on.
    half_step = steps / 2 * precision.diagonal(axis1=-2, axis2=-1)
    return mean_gradient + half_step + (precision @ mean_x[..., None])[..., 0], precision


def _scatter(centred: Array) -> Array:
    return np.einsum("ngi,ngj->gij", centred, centred)


def _matrix_power(matrix: Array, exponent: float) -> Array:
    """Raise symmetric matrices to a power, with their eigenvalues kept above rounding."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))
    values = np.maximum(values, 1e-15 * values[..., -1:] + 1e-100)
    return (vectors * values[..., None, :] ** exponent) @ vectors.swapaxes(-1, -2)


@cache
def stencil(width: int, pairs: bool = True) -> Array:
    """Return the points at which ``derivatives`` needs a function: (points, width).

    They are the origin, a unit step up each axis, one down each, and then, for mixed derivatives,
    one along each of the ``pairs`` of axes.
    """
    axes = np.eye(width)
    diagonals = [first + second for first, second in combinations(axes, 2)] if pairs else []
    return np.array([np.zeros(width), *axes, *-axes, *diagonals])


def derivatives(values: Array, width: int) -> tuple[Array, Array]:
    """Return the gradient and minus the Hessian, from a function's values (stencil, ...).

    They are (..., width) and (..., width, width), and zero wherever some value is not finite.
    """
    changes = (values[1:] - values[0]).transpose(*range(1, values.ndim), 0)
    changes = np.where(np.isfinite(changes).all(axis=-1, keepdims=True), changes, 0)
    up = changes[..., :width]
    down = changes[..., width : 2 * width]
    identity = stencil(width, pairs=False)[1 : width + 1]
    curvature = -(up + down)[..., None] * identity
    if changes.shape[-1] > 2 * width:
        i, j = _pairs_of_axes(width)
        mixed = up[..., i] + up[..., j] - changes[..., 2 * width :]
        curvature[..., i, j] = mixed
        curvature[..., j, i] = mixed
    return (up - down) / 2, curvature


@cache
def _pairs_of_axes(width: int) -> tuple[Array, ...]:
    return np.triu_indices(width, 1)
