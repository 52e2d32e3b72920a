"""Derivatives by finite differences, and the normal density that they suggest."""

from collections.abc import Callable
from functools import cache
from itertools import combinations

import numpy as np

from abcg.graph.node import Array

FIRST_STEP, GENTLE = 0.2, 0.2  # in sds of the draws; and the nats that a step should change at most
SHORTENINGS = 4
FLATTEST = 0.04  # the least curvature that one pass believes, in the units of the pass before


def gentle_step(change: Callable[[float], Array]) -> float:
    """A step, in sds of the draws, that is short even across a ridge. ``change`` tries one."""
    step = FIRST_STEP
    for _ in range(SHORTENINGS):
        if (size := np.median(np.abs(change(step)))) < 2 * GENTLE:
            break
        step *= max(GENTLE / size, 1e-4) ** 0.75
    return step


def whitening(around: Callable[[Array], Array], root: Array, passes: int = 2) -> Array | None:
    """A root of the inverse curvature, from a guess at one. None if the density ends nearby.

    ``around`` takes steps (count, width), and gives the log density after each from some points:
    (count, points). The columns are scaled first, since that takes far fewer steps.
    """
    width = len(root)
    for _ in range(SHORTENINGS):
        values = around(stencil(width, pairs=False) @ root.T)
        fall = np.mean(2 * values[0] - values[1 : 1 + width] - values[1 + width :], axis=1)
        fall = np.nan_to_num(np.abs(fall), nan=1 / FLATTEST, posinf=1 / FLATTEST)
        root = root / np.sqrt(fall.clip(FLATTEST, 1e6))
        if ((fall > 0.25) & (fall < 4)).all():
            break
    for _ in range(passes):
        if not (curvature := derivatives(around(stencil(width) @ root.T), width)[1]).any():
            return None
        sizes, axes = np.linalg.eigh(curvature.mean(axis=0))
        root = root @ axes / np.sqrt(np.maximum(np.abs(sizes), FLATTEST))
        if sizes.min() > FLATTEST:
            break
    return root


def match_scores(x: Array, gradients: Array, steps: Array) -> tuple[Array, Array]:
    """The gradient at zero and the precision of the normal density nearest in Fisher divergence.

    ``gradients`` are forward differences at the points ``x``, both (count, groups, width). The
    precision P solves P Cov(x) P = Cov(gradient), as in nutpie's adaptation. It is
    exact for a normal density wherever the points lie, and is never negative for any other.
    """
    means = [own.mean(axis=0) for own in (x, gradients)]
    spread, steepness = (
        np.einsum("ngi,ngj->gij", own - mean, own - mean)
        for own, mean in zip((x, gradients), means, strict=True)
    )
    root, inverse = _power(spread, 0.5), _power(spread, -0.5)
    precision = inverse @ _power(root @ steepness @ root, 0.5) @ inverse
    midway = steps / 2 * precision.diagonal(axis1=-2, axis2=-1)
    return means[1] + midway + (precision @ means[0][..., None])[..., 0], precision


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))
    values = np.maximum(values, 1e-15 * values[..., -1:] + 1e-100)
    return (vectors * values[..., None, :] ** exponent) @ vectors.swapaxes(-1, -2)


@cache
def stencil(width: int, pairs: bool = True) -> Array:
    """The origin, a step along each axis in both directions, and one along each pair of axes."""
    axes = np.eye(width)
    diagonals = [a + b for a, b in combinations(axes, 2) if pairs]
    return np.array([np.zeros(width), *axes, *-axes, *diagonals])


def derivatives(values: Array, width: int) -> tuple[Array, Array]:
    """The gradient and minus the Hessian, from values (stencil, ...). Zero if one is not finite."""
    values = (values[1:] - values[0]).transpose(*range(1, values.ndim), 0)
    values = np.where(np.isfinite(values).all(axis=-1, keepdims=True), values, 0)
    up, down = values[..., :width], values[..., width : 2 * width]
    curvature = -(up + down)[..., None] * stencil(width)[1 : width + 1]
    if values.shape[-1] > 2 * width:
        i, j = _pairs(width)
        mixed = up[..., i] + up[..., j] - values[..., 2 * width :]
        curvature[..., i, j] = curvature[..., j, i] = mixed
    return (up - down) / 2, curvature


@cache
def _pairs(width: int) -> tuple[Array, ...]:
    return np.triu_indices(width, 1)
