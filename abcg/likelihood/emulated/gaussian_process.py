"""Gaussian-process regression of a smooth function that is seen without noise.

The kernel is the squared exponential, with a length scale for each input, chosen by marginal
likelihood (Rasmussen and Williams, 2006, section 5.4). The mean is a sum over a few of the points
(their section 8.3.1), so that it is cheap to evaluate.

Accuracy matters near the posterior alone. So a point has a *remoteness* r, and the nugget a + b r⁴:
a far point then shows the trend, and does not bend the fit where that is needed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from abcg.graph.node import Array

LOG_LENGTHS, LOG_NUGGETS = (-3.0, 7.0), (-25.0, 0.0)  # bounds; the last, as rounding allows
USUAL_LOG_LENGTH, ITS_SD = 1.5, 2.0  # a weak prior, for inputs of unit size
FIRST_LOG_NUGGET = -8.0


class Points(NamedTuple):
    x: Array  # (n, inputs)
    y: Array  # (n, outputs), about zero
    remoteness: Array  # (n,)

    def where(self, kept: Array | slice) -> "Points":
        return Points(*(part[kept] for part in self))


class Covariance(NamedTuple):
    lengths: Array
    nuggets: Array  # a and b

    def nugget(self, remoteness: Array) -> Array:
        return self.nuggets[0] + self.nuggets[1] * remoteness**4


def correlation(a: Array, b: Array) -> Array:
    """Between (..., n, inputs) and (..., m, inputs), both in units of the length scales."""
    exponent = a @ b.swapaxes(-1, -2)
    exponent -= 0.5 * np.square(a).sum(axis=-1)[..., None]
    exponent -= 0.5 * np.square(b).sum(axis=-1)[..., None, :]
    return np.exp(exponent, out=exponent)


def fit_kernel(sets: Sequence[Points], start: Covariance | None, steps: int) -> Covariance:
    """One kernel for several functions, each with an amplitude of its own."""
    inputs = sets[0].x.shape[1]
    sets = [points for points in sets if len(points.y) > 1 and points.y.any()]
    squares = [points.y @ points.y.T for points in sets]

    def loss(logs: Array) -> tuple[float, Array]:
        kernel, slope = Covariance(*np.split(np.exp(logs), [inputs])), np.zeros_like(logs)
        unusual = (logs[:inputs] - USUAL_LOG_LENGTH) / ITS_SD
        total, slope[:inputs] = float(unusual @ unusual) / 2, unusual / ITS_SD
        for points, square in zip(sets, squares, strict=True):
            value, own = _marginal_loss(kernel, points, square)
            total, slope = total + value, slope + own
        return total, slope

    first = np.array([*[USUAL_LOG_LENGTH] * inputs, *[FIRST_LOG_NUGGET] * 2])
    if start is not None:
        first = min(first, np.log(np.concatenate(start)), key=lambda logs: loss(logs)[0])
    found = optimize.minimize(
        loss,
        first,
        jac=True,
        method="L-BFGS-B",
        bounds=[*[LOG_LENGTHS] * inputs, *[LOG_NUGGETS] * 2],
        options={"maxfun": steps, "maxiter": steps, "ftol": 1e-4},
    )
    return Covariance(*np.split(np.exp(found.x), [inputs]))


def _marginal_loss(kernel: Covariance, points: Points, square: Array) -> tuple[float, Array]:
    """Minus the log likelihood at the best amplitude, and its slope in the kernel's logarithms."""
    x, count = points.x / kernel.lengths, len(points.x)
    smooth = correlation(x, x)
    np.fill_diagonal(smooth, 1)
    factor, failed = linalg.lapack.dpotrf(smooth + np.diag(kernel.nugget(points.remoteness)))
    if failed:
        return 1e6, np.zeros(x.shape[1] + 2)
    root = linalg.lapack.dtrtri(factor)[0]
    inverse = root @ root.T
    solved = inverse @ square
    misfit = max(solved.trace(), 1e-300)
    weight = 0.5 * (inverse - count / misfit * solved @ inverse)
    own, weight = weight.diagonal(), weight * smooth
    by_length = 2 * (weight.sum(axis=1) @ x**2 - (x * (weight @ x)).sum(axis=0))
    by_nugget = kernel.nuggets * [own.sum(), own @ points.remoteness**4]
    value = 0.5 * count * np.log(misfit) + np.log(factor.diagonal()).sum()
    return value, np.append(by_length, by_nugget)


def regress(kernel: Covariance, points: Points, most: int) -> tuple[Array, Array]:
    """The ``most`` centres, in units of the length scales, and their weights (centres, outputs).

    Each centre is the point that those before it predict worst: a pivoted Cholesky factorisation.
    """
    x, precision = points.x / kernel.lengths, 1 / kernel.nugget(points.remoteness)
    factor, left = np.empty((min(most, len(x)), len(x))), np.ones(len(x))
    chosen: list[int] = []
    for step, row in enumerate(factor):
        best = int((left * precision).argmax())
        if step and left[best] < 0.01 * kernel.nuggets[0]:
            break
        row[:] = np.exp(-0.5 * np.square(x - x[best]).sum(axis=1))
        row[:] = (row - factor[:step, best] @ factor[:step]) / np.sqrt(left[best])
        left -= row**2
        left[best] = 0
        chosen.append(best)
    factor = factor[: len(chosen)]
    weighted = factor * precision
    gram = weighted @ factor.T + np.eye(len(chosen))
    whitened = np.linalg.solve(gram, weighted @ points.y)
    return x[chosen], linalg.solve_triangular(factor[:, chosen], whitened)
