"""A smooth surface through noisy estimates of the log likelihood.

Noise of variance s² costs importance weights a factor exp(s²) of their effective size, but costs a
regression only 1 + s². So where the noise adds up over many groups, it is better to weigh the
points by a polynomial that is fitted to their estimates.

The regression is weighted much as the posterior is. Its residuals are then uncorrelated with z and
z², so what the polynomial misses moves no mean and no variance to first order (Salimans and
Knowles, 2013). The noise is known, so that misfit can be measured. Its share of each residual is
kept, and a large one sends the sampler back to the plain weights.
"""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e

from abcg.fitting.importance.student import Student
from abcg.fitting.importance.weights import effective_size, levelled, moments, normalised
from abcg.graph.values import Array


@dataclass(frozen=True)
class Smoothing:
    """How a surface is fitted, and when it does not fit."""

    highest_degree: int = 6
    most_terms: int = 250
    points_per_term: int = 3  # effective ones, at the least
    level_share: float = 2 / 3  # of the points, the heaviest, which count alike in the regression
    passes: int = 4  # each with the weights that the last one gave
    shrinkage_steps: int = 10  # which find the variance of each degree's coefficients
    furthest: float = 4.0  # in sds of the noise: the surface is never further from an estimate
    doubt_about_noise: float = 0.15  # the share by which halves may understate it
    tolerated_misfit: float = 0.2  # a variance, beyond what that doubt and chance explain
    most_unlike_normal: float = 2.0  # the variance that a quadratic may leave, to give a proposal
    least_curvature: float = 0.5  # in the sds of the points; a flatter one would extrapolate
    widening: float = 1.2  # of that proposal's covariance, since it is itself uncertain


SMOOTHING = Smoothing()


class Smoothed(NamedTuple):
    """Estimates after smoothing."""

    log_likelihood: Array  # (points,)
    errors: Array  # (points, terms): independent errors of the surface, each of one sd
    fits: bool


def quadratic_terms(width: int) -> int:
    """The number of terms in the simplest surface."""
    return math.comb(width + 2, 2)


def smoothed(z: Array, estimates: Array, noise: Array, offset: Array, power: float) -> Smoothed:
    """Smooth the ``estimates`` at the points z, where the weights offset + power × those lie.

    ``noise`` is the variance of each estimate. With too few points, they stay as they are.
    """
    result = Smoothed(estimates, np.zeros((len(z), 0)), fits=False)
    usable = np.isfinite(offset + estimates)
    z = z[usable]
    y = estimates[usable]
    noise = np.maximum(noise[usable], np.finfo(float).eps)
    reach = SMOOTHING.furthest * np.sqrt(noise)
    best = y
    for _ in range(SMOOTHING.passes if usable.any() else 0):
        posterior = normalised(offset[usable] + power * best)
        weights = levelled(posterior, int(SMOOTHING.level_share * len(y)))
        size = effective_size(weights)
        if size < SMOOTHING.points_per_term * quadratic_terms(z.shape[1]):
            return result
        terms, degrees = _hermite_terms(Student.like(*moments(z, weights)).standardised(z), size)
        precision = weights / noise
        fitted, errors, freedom = _regression(terms, degrees, y, precision / precision.sum())

        residuals = y - fitted
        typical_noise = 1 / precision.sum()
        unexplained = typical_noise * (precision @ residuals**2) / (1 - freedom / size)
        doubt = SMOOTHING.doubt_about_noise + 2 * np.sqrt(2 / size)
        misfit = max(unexplained - (1 + doubt) * typical_noise, 0)
        best = np.clip(fitted + misfit / (misfit + noise) * residuals, y - reach, y + reach)
        fits = misfit < SMOOTHING.tolerated_misfit
        result = Smoothed(estimates.copy(), np.zeros((len(usable), errors.shape[1])), bool(fits))
        result.log_likelihood[usable] = best
        result.errors[usable] = errors
    return result


def normal_approximation(z: Array, log_density: Array, weights: Array) -> Student | None:
    """The proposal that a quadratic through a smoothed log density gives, if that fits and peaks.

    It learns from most of the points, where their moments would rest on the few that have weight.
    """
    weights = levelled(weights, int(SMOOTHING.level_share * len(z)))
    kept = weights > 0
    width = z.shape[1]
    if effective_size(weights) < SMOOTHING.points_per_term * quadratic_terms(width):
        return None
    scale = Student.like(*moments(z[kept], weights[kept]))
    x = scale.standardised(z[kept])
    first, second = np.triu_indices(width)
    root = np.sqrt(weights[kept])
    terms = root[:, None] * np.column_stack([np.ones(len(x)), x, x[:, first] * x[:, second]])
    coefficients = np.linalg.lstsq(terms, root * log_density[kept])[0]
    unexplained = np.square(root * log_density[kept] - terms @ coefficients).sum()
    precision = np.zeros((width, width))
    precision[first, second] = -coefficients[1 + width :]
    precision += precision.T.copy()
    peaks = np.linalg.eigvalsh(precision)[0] > SMOOTHING.least_curvature
    if unexplained > SMOOTHING.most_unlike_normal or not peaks:
        return None
    covariance = np.linalg.inv(precision)
    centre = scale.centre + scale.factor @ covariance @ coefficients[1 : 1 + width]
    return Student.like(centre, SMOOTHING.widening * scale.factor @ covariance @ scale.factor.T)


def _hermite_terms(x: Array, size: float) -> tuple[Array, Array]:
    """The orthonormal polynomials that so many points allow, (points, terms), and their degrees."""
    width = x.shape[1]
    most = min(SMOOTHING.most_terms, size / SMOOTHING.points_per_term)
    degrees = range(2, SMOOTHING.highest_degree + 1)
    degree = max((each for each in degrees if math.comb(width + each, each) <= most), default=2)
    exponents = _exponents(width, degree)
    norms = np.sqrt([math.factorial(each) for each in range(degree + 1)])
    terms = np.ones((len(x), len(exponents)))
    for axis in range(width):
        terms *= (hermite_e.hermevander(x[:, axis], degree) / norms)[:, exponents[:, axis]]
    return terms, exponents.sum(axis=1)


@cache
def _exponents(width: int, degree: int) -> Array:
    """The exponents (terms, width) of all the products of up to this degree."""
    products = combinations_with_replacement(range(width + 1), degree)
    return np.array([np.bincount(each, minlength=width + 1)[1:] for each in products])


def _regression(
    terms: Array, degrees: Array, y: Array, weights: Array
) -> tuple[Array, Array, float]:
    """Fit by weighted least squares: the fitted values, their errors, and the degrees of freedom.

    The terms of each degree above two are shrunk together, as far as the data suggest (MacKay,
    1992). The errors come from the residuals, by a sandwich, so they allow for uneven noise.
    """
    size = effective_size(weights)
    level = weights @ y
    weighted = size * weights[:, None] * terms
    gram = weighted.T @ terms
    right = weighted.T @ (y - level)
    penalties = np.where(degrees > 2, 1.0, 1e-6)
    for _ in range(SMOOTHING.shrinkage_steps):
        inverse = np.linalg.inv(gram + np.diag(penalties))
        coefficients = inverse @ right
        determined = 1 - penalties * inverse.diagonal()
        residuals = y - level - terms @ coefficients
        inflation = 1 / (1 - determined.sum() / max(size, 2 * len(degrees)))
        variance = inflation * (weights @ residuals**2) + np.finfo(float).eps
        for degree in range(3, degrees.max() + 1):
            among = degrees == degree
            squares = np.square(coefficients[among]).sum() + variance / size**2
            penalties[among] = variance * max(determined[among].sum(), 1e-3) / squares
    scores = weighted * residuals[:, None]
    middle = inflation * scores.T @ scores + variance * np.diag(penalties)
    variances, axes = np.linalg.eigh(inverse @ middle @ inverse)
    errors = terms @ (axes * np.sqrt(np.maximum(variances, 0)))
    return y - residuals, errors, float(determined.sum())
