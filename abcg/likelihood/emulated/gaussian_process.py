"""Gaussian-process regression of a smooth function that is seen without noise.

The kernel is the squared exponential, with a length scale for each input, chosen by marginal
likelihood (Rasmussen and Williams, 2006, section 5.4). The mean is a sum over all the points, or
over a few of them (their section 8.3.1), which is cheaper to evaluate.

Accuracy matters near the posterior alone. So a point has a *remoteness* r, and the nugget a + b r⁴:
a far point then shows the trend, and does not bend the fit where that is needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from abcg.graph.values import Array


@dataclass(frozen=True)
class CovarianceSearch:
    """The bounds and the prior of a kernel's parameters, for inputs of unit size."""

    log_lengths: tuple[float, float] = (-3.0, 7.0)  # the bounds of each length scale's logarithm
    log_nuggets: tuple[float, float] = (-25.0, 0.0)  # of log a and log b; rounding sets the lower
    usual_log_length: float = 1.5  # the mean of a weak normal prior, and where the search starts
    log_length_sd: float = 2.0  # that prior's sd
    first_log_nugget: float = -8.0
    tolerance: float = 1e-4  # the relative gain in likelihood at which the search stops
    singular_loss: float = 1e6  # where the covariance cannot be factorised; it must be finite
    explained: float = 0.01  # a point needs no centre once its variance is this share of nugget a
    jitter: float = 1e-10  # a variance so small is lost to rounding among thousands of points


COVARIANCES = CovarianceSearch()


class Points(NamedTuple):
    """The points of a regression, whose outputs all share their inputs and their kernel."""

    x: Array  # (n, inputs)
    y: Array  # (n, outputs), with a mean near zero
    remoteness: Array  # (n,)

    def where(self, kept: Array | slice) -> "Points":
        """Select some of the points."""
        return Points(*(part[kept] for part in self))


class Covariance(NamedTuple):
    """The parameters of a squared exponential kernel of unit amplitude."""

    lengths: Array  # (inputs,)
    nuggets: Array  # a and b

    @classmethod
    def from_logs(cls, logs: Array) -> "Covariance":
        """Make one from the logarithms of the length scales, and then of a and b."""
        parameters = np.exp(logs)
        return cls(parameters[:-2], parameters[-2:])

    def nugget(self, remoteness: Array) -> Array:
        """Return the variance that is added to each point's own."""
        return self.nuggets[0] + self.nuggets[1] * remoteness**4


def correlation(first: Array, second: Array) -> Array:
    """Return the kernel between points (..., n, inputs) and (..., m, inputs): (..., n, m).

    Both are in units of the length scales.
    """
    exponent = first @ second.swapaxes(-1, -2)
    exponent -= 0.5 * np.square(first).sum(axis=-1)[..., None]
    exponent -= 0.5 * np.square(second).sum(axis=-1)[..., None, :]
    return np.exp(exponent, out=exponent)


def fit_kernel(sets: Sequence[Points], start: Covariance | None, steps: int) -> Covariance:
    """Fit one kernel to several functions, each with an amplitude of its own.

    The optimiser takes at most so many ``steps``, from ``start`` if that beats its usual start.
    """
    inputs = sets[0].x.shape[1]
    sets = [points for points in sets if len(points.y) > 1 and points.y.any()]
    # The loss depends only on yyᵀ, which needs no more outputs than there are points.
    sets = [points._replace(y=np.linalg.qr(points.y.T).R.T) for points in sets]

    def loss_and_gradient(logs: Array) -> tuple[float, Array]:
        from_usual = (logs[:inputs] - COVARIANCES.usual_log_length) / COVARIANCES.log_length_sd
        total = float(from_usual @ from_usual) / 2
        gradient = np.append(from_usual / COVARIANCES.log_length_sd, [0, 0])
        kernel = Covariance.from_logs(logs)
        for points in sets:
            loss, slope = _marginal_loss(kernel, points)
            total += loss
            gradient += slope
        return total, gradient

    first = np.repeat([COVARIANCES.usual_log_length, COVARIANCES.first_log_nugget], [inputs, 2])
    if start is not None:
        first = min(
            first, np.log(np.concatenate(start)), key=lambda logs: loss_and_gradient(logs)[0]
        )
    result = optimize.minimize(
        loss_and_gradient,
        first,
        jac=True,
        method="L-BFGS-B",
        bounds=np.repeat([COVARIANCES.log_lengths, COVARIANCES.log_nuggets], [inputs, 2], axis=0),
        options={"maxfun": steps, "maxiter": steps, "ftol": COVARIANCES.tolerance},
    )
    return Covariance.from_logs(result.x)


def _marginal_loss(kernel: Covariance, points: Points) -> tuple[float, Array]:
    """Return minus the log likelihood at the best amplitude, and its gradient in the kernel's logs.

    The loss is (n log tr(yᵀK⁻¹y) + log |K|) / 2.
    """
    x = points.x / kernel.lengths
    count, inputs = x.shape
    smooth = correlation(x, x)
    np.fill_diagonal(smooth, 1)
    factor, failed = linalg.lapack.dpotrf(smooth + np.diag(kernel.nugget(points.remoteness)))
    if failed:
        return COVARIANCES.singular_loss, np.zeros(inputs + 2)
    inverse_factor = linalg.lapack.dtrtri(factor)[0]
    inverse = inverse_factor @ inverse_factor.T
    solved = inverse @ points.y
    misfit = max(np.sum(points.y * solved), 1e-300)
    loss = 0.5 * count * np.log(misfit) + np.log(factor.diagonal()).sum()

    by_entry = 0.5 * (inverse - count / misfit * solved @ solved.T)  # ∂ loss / ∂K
    by_variance = by_entry.diagonal()
    weight = by_entry * smooth
    by_length = 2 * (weight.sum(axis=1) @ x**2 - (x * (weight @ x)).sum(axis=0))
    by_nugget = kernel.nuggets * np.array([by_variance.sum(), by_variance @ points.remoteness**4])
    return loss, np.append(by_length, by_nugget)


def exact_weights(kernel: Covariance, points: Points) -> Array:
    """Fit the mean as a sum of kernels around all the points, and return their weights."""
    x = points.x / kernel.lengths
    # The rounding of `correlation` could leave this matrix with no Cholesky factor.
    covariance = cdist(x, x, "sqeuclidean")
    covariance *= -0.5
    np.exp(covariance, out=covariance)
    np.fill_diagonal(covariance, 1 + COVARIANCES.jitter + kernel.nugget(points.remoteness))
    return linalg.cho_solve(linalg.cho_factor(covariance.T, overwrite_a=True), points.y)


def choose_knots(x: Array, precision: Array, most: int) -> Array:
    """Choose among points, in length scales, those whose values best fix a function at the rest."""
    chosen, _ = _pivoted_cholesky(x, precision, most, COVARIANCES.jitter)
    return x[chosen]


def regress(kernel: Covariance, points: Points, most: int) -> tuple[Array, Array]:
    """Fit the mean as a weighted sum of kernels, around at ``most`` so many centres.

    Returns the centres, in units of the length scales, and their weights (centres, outputs).
    """
    x = points.x / kernel.lengths
    precision = 1 / kernel.nugget(points.remoteness)
    centres, factor = _pivoted_cholesky(
        x, precision, most, COVARIANCES.explained * kernel.nuggets[0]
    )
    weighted = factor * precision
    gram = weighted @ factor.T + np.eye(len(centres))
    whitened = np.linalg.solve(gram, weighted @ points.y)
    return x[centres], linalg.solve_triangular(factor[:, centres], whitened)


def _pivoted_cholesky(
    x: Array, precision: Array, most: int, least_variance: float
) -> tuple[list[int], Array]:
    """Choose centres one by one, each the point that those before it predict worst for its nugget.

    Also returns the factor F, (centres, points), for which FᵀF approximates the correlations.
    """
    factor = np.empty((min(most, len(x)), len(x)))
    variance = np.ones(len(x))  # of each point, given the centres so far
    centres: list[int] = []
    for step in range(len(factor)):
        worst = int((variance * precision).argmax())
        if centres and variance[worst] < least_variance:
            break
        correlations = np.exp(-0.5 * np.square(x - x[worst]).sum(axis=1))
        explained = factor[:step, worst] @ factor[:step]
        factor[step] = (correlations - explained) / np.sqrt(variance[worst])
        variance -= factor[step] ** 2
        variance[worst] = 0
        centres.append(worst)
    return centres, factor[: len(centres)]
