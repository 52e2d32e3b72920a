"""The distributions of a vector, which lies along the last axis of a draw."""

from typing import Any

import numpy as np
from scipy import special
from typing_extensions import override

from abcg.graph.cases import Size
from abcg.graph.values import Array
from abcg.tracing.distributions.base import LOG_SQRT_2PI, Distribution, nonnegative
from abcg.tracing.distributions.continuous import Gamma

SINGULAR = 1e-12  # a covariance is, if others leave less than this share of a component's variance
SUBSPACE_SDS = 10  # of the largest negligible variance; a point so near a subspace lies in it
SHARES_ERROR = 0.02  # by which observed shares may miss a sum of one, since tables round them
UNDERFLOW = 1e-290  # a gamma's quantile below this is worked out in logarithms
NO_REMAINDER = 1e-12  # probabilities that leave less than this over are taken to sum to one


class Vector(Distribution):
    """A distribution whose components depend on one another.

    Its log density has a term for each component, like any other, but only their sum has a meaning.
    Its last number has an entry for each component.
    """

    elementwise = False

    @override
    def shape(self, size: Size | None) -> Size:
        last = np.shape(self.numbers[-1])
        return last if size is None else size + last[-1:]


class MultivariateNormal(Vector):
    """A normal vector. Its numbers are the covariance, which all cases share, and the mean.

    With a singular covariance it has draws, but no density.
    """

    @override
    def log_density(self, x: Array) -> Array:
        _, mean = self.numbers
        factor = self._cholesky_factor()
        if factor is None:
            return np.full(x.shape, np.nan)
        z = (x - mean) @ np.linalg.inv(factor).T
        return -0.5 * z * z - (np.log(np.diagonal(factor)) + LOG_SQRT_2PI)

    @override
    def is_degenerate_at(self, x: Array) -> Any:
        covariance, mean = self.numbers
        if self._cholesky_factor() is not None or not np.isfinite(covariance).all():
            return False
        variances, axes = np.linalg.eigh(covariance)
        negligible = SINGULAR * variances.max()
        off_subspace = (x - mean) @ axes[:, variances <= negligible]
        return (np.square(off_subspace) <= SUBSPACE_SDS**2 * negligible).all(axis=-1, keepdims=True)

    @override
    def from_normal(self, z: Array) -> Array:
        # The symmetric root moves smoothly with a covariance that becomes singular.
        covariance, mean = self.numbers
        variances, axes = np.linalg.eigh(covariance)
        # NumPy too takes the absolute value of an eigenvalue that is negative.
        return mean + z @ (axes * np.sqrt(np.abs(variances))) @ axes.T

    def _cholesky_factor(self) -> Array | None:
        """The covariance's lower factor, or None if it is singular or is no covariance."""
        covariance, _ = self.numbers
        try:
            factor = np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            return None
        regular = np.diagonal(factor) ** 2 > SINGULAR * np.diagonal(covariance)
        return factor if regular.all() else None


class Dirichlet(Vector):
    """Shares of a whole. Its number is the vector of concentrations."""

    @override
    def log_density(self, x: Array) -> Array:
        alpha = nonnegative(self.numbers[0]) + np.zeros_like(x)
        shared_constant = special.gammaln(alpha.sum(axis=-1, keepdims=True)) / x.shape[-1]
        terms = shared_constant + special.xlogy(alpha - 1, x) - special.gammaln(alpha)
        not_a_whole = np.abs(x.sum(axis=-1, keepdims=True) - 1) > SHARES_ERROR
        return np.where((x < 0) | not_a_whole, -np.inf, terms)

    @override
    def from_normal(self, z: Array) -> Array:
        (alpha,) = self.numbers
        gammas = Gamma(alpha).from_normal(z)
        underflowed = gammas < UNDERFLOW
        if underflowed.any():  # near zero, P(X < x) = x^α / Γ(α + 1)
            small_logs = (special.log_ndtr(z) + special.gammaln(alpha + 1)) / alpha
            logs = np.where(underflowed, small_logs, np.log(np.maximum(gammas, UNDERFLOW)))
            return special.softmax(logs, axis=-1)
        return gammas / gammas.sum(axis=-1, keepdims=True)


class Multinomial(Vector):
    """Counts in categories. Its numbers are their total, and the vector of probabilities."""

    discrete = True
    has_quantile = False

    @override
    def shape(self, size: Size | None) -> Size:
        n, p = self.numbers
        return super().shape(np.broadcast(n, p[..., 0]).shape if size is None else size)

    @override
    def log_density(self, x: Array) -> Array:
        n, p = self.numbers
        n = np.expand_dims(n, -1)
        # NumPy ignores the last probability, and takes what the others leave.
        remainder = 1 - p[..., :-1].sum(axis=-1, keepdims=True)
        remainder = np.where(abs(remainder) < NO_REMAINDER, 0, remainder)
        p = nonnegative(np.concatenate([p[..., :-1], remainder], -1))
        terms = special.gammaln(n + 1) / x.shape[-1] + special.xlogy(x, p) - special.gammaln(x + 1)
        return np.where(x.sum(axis=-1, keepdims=True) == n, terms, -np.inf)

    @override
    def sample(self, rng: np.random.Generator, shape: Size) -> Array:
        n, p = self.numbers
        return rng.multinomial(n, p, shape[:-1])
