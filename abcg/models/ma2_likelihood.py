"""The exact likelihood of an MA(2) series.

A series is Gaussian with covariance σ² V, where V has the bands 1 + μ₁² + μ₂², μ₁ (1 + μ₂) and μ₂.
Factoring V as L D Lᵀ, a row at a time, gives each value's error of prediction from the values
before it, and that error's variance. A missing value counts as one of infinite variance, so
nothing is predicted from it.
"""

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.node import Array


def log_density(x: Array, mu: Array, sigma: Array) -> Array:
    """The log density of each value of ``x`` given those before it, or NaN where it is missing.

    ``x`` is (..., length). ``mu`` (..., 1, 2) and ``sigma`` (..., 1) broadcast against it.
    """
    length = x.shape[-1]
    coefficients = np.broadcast_to(mu, (*x.shape[:-1], 1, 2))
    errors, variances = _innovations(
        np.array(coefficients, dtype=float, order="C").reshape(-1, 2),
        np.array(x / sigma, dtype=float, order="C").reshape(-1, length),
    )
    deviance = np.log(2 * np.pi * variances) + errors**2 / variances
    return -deviance.reshape(x.shape) / 2 - np.log(sigma)


@njit(cache=True)
def gaussian_terms(mu: Array, x: Array) -> tuple[Array, Array]:
    """log |V| and xᵀV⁻¹x, each (chains, series), for ``mu`` (chains, series, 2) and no gaps."""
    log_determinant = np.zeros(mu.shape[:2])
    squares = np.zeros(mu.shape[:2])
    for chain in range(len(mu)):
        errors, variances = _innovations(mu[chain], x)
        for series in range(len(x)):
            determinant = 1.0  # at most of the order of T⁴, on the edge of the triangle
            for t in range(x.shape[1]):
                determinant *= variances[series, t]
                squares[chain, series] += errors[series, t] ** 2 * (1 / variances[series, t])
            log_determinant[chain, series] = np.log(determinant)
    return log_determinant, squares


@njit(cache=True, error_model="numpy")
def _innovations(mu: Array, x: Array) -> tuple[Array, Array]:
    """The errors of prediction of ``x`` (series, length), and their variances if σ is one."""
    errors = np.empty(x.shape)
    variances = np.empty(x.shape)
    for series in range(len(x)):
        first, second = mu[series]
        error = older_error = precision = older_precision = weight = 0.0
        for t, value in enumerate(x[series]):
            covariance = first * (1 + second) - second * weight
            weight = covariance * precision
            older_weight = second * older_precision
            errors[series, t] = value - weight * error - older_weight * older_error
            variance = 1 + first**2 + second**2 - weight * covariance - older_weight * second
            variances[series, t] = variance
            older_error = error
            older_precision = precision
            error = 0.0 if np.isnan(value) else errors[series, t]
            precision = 0.0 if np.isnan(value) else 1 / variance
    return errors, variances
