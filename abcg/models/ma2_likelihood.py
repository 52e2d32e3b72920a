"""The exact likelihood of an MA(2) series.

A series is Gaussian with covariance σ² V, where V has the bands 1 + μ₁² + μ₂², μ₁ (1 + μ₂) and μ₂.
Factoring V as L D Lᵀ, a row at a time, gives each value's error of prediction from the values
before it, and that error's variance. A missing value counts as one of infinite variance, so
nothing is predicted from it.
"""

import numpy as np

from abcg.graph.values import Array
from abcg.models.arithmetic import kernel


def log_density(x: Array, mu: Array, sigma: Array) -> Array:
    """Return the log density of each value of ``x`` given those before it, or NaN if missing.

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


@kernel
def gaussian_terms(mu: Array, x: Array) -> tuple[Array, Array]:
    """Return log |V| and xᵀV⁻¹x, each (chains, series), for series ``x`` with no gaps.

    ``mu`` is (chains, series, 2).
    """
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


@kernel
def _innovations(mu: Array, x: Array) -> tuple[Array, Array]:
    """Return the errors of prediction of ``x`` (series, length), and their variances at σ = 1."""
    errors = np.empty(x.shape)
    variances = np.empty(x.shape)
    for series in range(len(x)):
        mu1, mu2 = mu[series]
        error = 0.0  # of the last value, and then of the one before it
        older_error = 0.0
        precision = 0.0  # of those two errors
        older_precision = 0.0
        weight = 0.0  # of the last error in the prediction
        for t, value in enumerate(x[series]):
            covariance = mu1 * (1 + mu2) - mu2 * weight
            weight = covariance * precision
            older_weight = mu2 * older_precision
            errors[series, t] = value - weight * error - older_weight * older_error
            variance = 1 + mu1**2 + mu2**2 - weight * covariance - older_weight * mu2
            variances[series, t] = variance
            older_error = error
            older_precision = precision
            error = 0.0 if np.isnan(value) else errors[series, t]
            precision = 0.0 if np.isnan(value) else 1 / variance
    return errors, variances
