"""The Cholesky factor of one large precision, and the inverse of that factor."""

import numpy as np
from scipy.linalg import lapack

from abcg.graph.values import Array
from abcg.mcmc.quadratic import QUADRATIC

LEAST_RATIO = 1e-12  # of a precision's least curvature to its greatest, which rounding leaves


def root_and_inverse(precision: Array, groups: int, root: Array, inverse: Array) -> None:
    """Write a precision's lower factor and its inverse into two arrays of zeros.

    Its first so many coordinates are those of ``groups``, no two of which meet in a row. Their
    block is diagonal, so only the Schur complement of the others needs to be factored.
    """
    head = slice(groups)
    rest = slice(groups, None)
    diagonal = np.arange(groups)
    pivots = np.sqrt(np.fmax(precision[diagonal, diagonal], QUADRATIC.least_precision))
    root[diagonal, diagonal] = pivots
    root[rest, head] = precision[rest, head] / pivots
    root[rest, rest] = _root(precision[rest, rest] - root[rest, head] @ root[rest, head].T)
    inverse[diagonal, diagonal] = 1 / pivots
    inverse[rest, rest] = lapack.dtrtri(root[rest, rest], lower=True)[0]
    inverse[rest, head] = -inverse[rest, rest] @ (root[rest, head] / pivots)


def _root(precision: Array) -> Array:
    """Return the lower factor, with a floor under any direction that is flat or curves upward."""
    root, failure = lapack.dpotrf(precision, lower=True)
    if not failure and (root.diagonal() ** 2 > QUADRATIC.least_precision).all():
        return root
    curvatures, axes = np.linalg.eigh(np.nan_to_num(precision, posinf=0, neginf=0))
    floor = max(QUADRATIC.least_precision, LEAST_RATIO * curvatures[-1])
    return np.linalg.cholesky((axes * np.maximum(curvatures, floor)) @ axes.T)
