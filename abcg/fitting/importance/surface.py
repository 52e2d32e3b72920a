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


SMOOTHING = Smoothing()


class Polynomial(NamedTuple):
    """A fitted surface, and the region in which its points have tested it."""

    scale: Student  # standardises the coordinates
    exponents: Array  # (terms, width), of the Hermite polynomials
    coefficients: Array  # (terms,)
    errors: Array  # (terms, terms): independent errors of those, each of one sd
    radius: float  # of the furthest point that counted in full
    highest: float  # of its values at those points

    def at(self, z: Array) -> "Smoothed":
        """Its values at other points, with −∞ where it has not been tested."""
        x = self.scale.standardised(z)
        terms = _hermite_terms(x, self.exponents)
        errors = terms @ self.errors
        # An error would raise the weights on average, and most where the surface is least known.
        values = np.minimum(terms @ self.coefficients, self.highest)
        values -= np.square(errors).sum(axis=1) / 2
        is_tested = np.linalg.norm(x, axis=1) <= self.radius
        return Smoothed(np.where(is_tested, values, -np.inf), errors, fits=True)


class Smoothed(NamedTuple):
    """Estimates after smoothing."""

    log_likelihood: Array  # (points,)
    errors: Array  # (points, terms): independent errors of the surface, each of one sd
    fits: bool
    polynomial: Polynomial | None = None  # if it shows no misfit, and no point was impossible


def quadratic_terms(width: int) -> int:
    """The number of terms in the simplest surface."""
    return math.comb(width + 2, 2)


def smoothed(
    z: Array, estimates: Array, noise: Array, offset: Array, power: float, measured: Array
) -> Smoothed:
    """Smooth the ``estimates`` at the points z, where the weights offset + power × those lie.

    ``noise`` is the variance that is typical of each estimate's round. ``measured`` is what its own
    halves show, which is rough but unbiased. With too few points, the estimates stay as they are.
    """
    result = Smoothed(estimates, np.zeros((len(z), 0)), fits=False)
    usable = np.isfinite(offset + estimates)
    impossible = z[np.isfinite(offset) & ~usable]  # the surface knows nothing of these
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
        scale = Student.like(*moments(z, weights))
        x = scale.standardised(z)
        exponents = _exponents(z.shape[1], _degree(z.shape[1], size))
        terms = _hermite_terms(x, exponents)
        precision = weights / noise
        coefficients, errors, freedom = _regression(
            terms, exponents.sum(axis=1), y, precision / precision.sum()
        )

        fitted = terms @ coefficients
        residuals = y - fitted
        misfit = _misfit(residuals**2 / (1 - freedom / size), measured[usable], precision)
        best = np.clip(fitted + misfit / (misfit + noise) * residuals, y - reach, y + reach)
        in_full = weights == weights.max()
        radius = np.linalg.norm(x[in_full], axis=1).max()
        polynomial = Polynomial(scale, exponents, coefficients, errors, radius, best[in_full].max())
        has_holes = (np.linalg.norm(scale.standardised(impossible), axis=1) <= radius).any()
        result = Smoothed(
            estimates.copy(),
            np.zeros((len(usable), len(exponents))),
            fits=bool(misfit < SMOOTHING.tolerated_misfit),
            polynomial=None if misfit or has_holes else polynomial,
        )
        result.log_likelihood[usable] = best
        result.errors[usable] = terms @ errors
    return result


def _misfit(squares: Array, measured: Array, weights: Array) -> float:
    """The part of the residuals' mean square that neither the noise nor chance explains."""
    weights = weights / weights.sum()
    excess = squares - (1 + SMOOTHING.doubt_about_noise) * measured
    mean = weights @ excess
    return max(float(mean - 2 * np.linalg.norm(weights * (excess - mean))), 0)


def _degree(width: int, size: float) -> int:
    """The highest degree that so many effective points allow."""
    most = min(SMOOTHING.most_terms, size / SMOOTHING.points_per_term)
    degrees = range(2, SMOOTHING.highest_degree + 1)
    return max((each for each in degrees if math.comb(width + each, each) <= most), default=2)


def _hermite_terms(x: Array, exponents: Array) -> Array:
    """The orthonormal polynomials with these exponents, at some points: (points, terms)."""
    degree = exponents.max()
    norms = np.sqrt([math.factorial(each) for each in range(degree + 1)])
    terms = np.ones((len(x), len(exponents)))
    for axis in range(x.shape[1]):
        terms *= (hermite_e.hermevander(x[:, axis], degree) / norms)[:, exponents[:, axis]]
    return terms


@cache
def _exponents(width: int, degree: int) -> Array:
    """The exponents (terms, width) of all the products of up to this degree."""
    products = combinations_with_replacement(range(width + 1), degree)
    return np.array([np.bincount(each, minlength=width + 1)[1:] for each in products])


def _regression(
    terms: Array, degrees: Array, y: Array, weights: Array
) -> tuple[Array, Array, float]:
    """Fit by weighted least squares: the coefficients, their errors, and the degrees of freedom.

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
    coefficients[degrees == 0] += level
    return coefficients, axes * np.sqrt(np.maximum(variances, 0)), float(determined.sum())
