"""The proposals: Student's t distributions, whose tails are longer than a posterior's.

The top parameters get a mixture, so that a bent ridge or a second mode is followed. A group's own
parameters get one each, whose centre moves with the top parameters.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from abcg.fitting.importance.weights import effective_size, moments
from abcg.graph.values import Array


@dataclass(frozen=True)
class StudentFitting:
    """How a proposal is fitted to weighted points."""

    freedom: float = 6.0  # degrees; in six dimensions, a normal posterior keeps 80% of the points
    most_components: int = 4
    points_per_coordinate: int = 4  # the effective points that a component must have
    iterations: int = 12  # of EM, after a component is split
    jitter: float = 1e-10  # of each variance, which keeps a covariance regular


STUDENT = StudentFitting()


class Student(NamedTuple):
    """Student's t, or many side by side: x = centre + factor ε."""

    centre: Array  # (..., width)
    factor: Array  # (..., width, width), lower triangular

    @classmethod
    def like(cls, mean: Array, covariance: Array) -> "Student":
        """The one whose centre and scale are this mean and this covariance."""
        variances = np.einsum("...ii->...i", covariance)
        jitter = STUDENT.jitter * (variances + STUDENT.jitter * (1 + mean**2))
        return cls(
            mean, np.linalg.cholesky(covariance + jitter[..., None] * np.eye(mean.shape[-1]))
        )

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Draw (*shape, width). The distributions broadcast against that shape."""
        noise = rng.standard_normal((*shape, self.centre.shape[-1]))
        noise /= np.sqrt(rng.chisquare(STUDENT.freedom, (*shape, 1)) / STUDENT.freedom)
        return self.centre + np.einsum("...ij,...j->...i", self.factor, noise)

    def standardised(self, x: Array) -> Array:
        """The ε of some points (..., width)."""
        return np.einsum("...ij,...j->...i", np.linalg.inv(self.factor), x - self.centre)

    @property
    def log_volume(self) -> Array:
        """The logarithm of the factor's determinant."""
        return np.log(np.einsum("...ii->...i", self.factor)).sum(axis=-1)

    def log_density(self, x: Array) -> Array:
        """The log density of some points (..., width)."""
        freedom = STUDENT.freedom
        width = self.centre.shape[-1]
        constant = special.gammaln((freedom + width) / 2) - special.gammaln(freedom / 2)
        constant -= width / 2 * np.log(freedom * np.pi)
        squares = np.square(self.standardised(x)).sum(axis=-1)
        return constant - self.log_volume - (freedom + width) / 2 * np.log1p(squares / freedom)


class TopProposal(NamedTuple):
    """A mixture, whose ``components`` lie side by side on their first axis."""

    shares: Array
    components: Student

    @classmethod
    def fitted(cls, points: Array, weights: Array) -> "TopProposal":
        """Fit a normal mixture by EM, splitting a component while that improves Schwarz's BIC."""
        points = points[weights > 0]
        weights = weights[weights > 0]
        best = _Clustering.of(points, weights[None])
        assert best is not None
        while len(best.memberships) < STUDENT.most_components and points.shape[1]:
            splits = (best.split(points, index) for index in range(len(best.memberships)))
            better = [each for each in splits if each and each.score > best.score]
            if not better:
                break
            best = max(better, key=lambda each: each.score)
        return best.mixture

    def widened(self, ratio: float) -> "TopProposal":
        """The mixture, stretched about its mean by this ratio."""
        centres, factors = self.components
        mean = self.shares @ centres
        return TopProposal(self.shares, Student(mean + ratio * (centres - mean), ratio * factors))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw so many points: (count, width)."""
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        return Student(*(part[chosen] for part in self.components)).draw(rng, (count,))

    def log_density(self, x: Array) -> Array:
        """The log density of some points (count, width)."""
        terms = self.components.log_density(x[:, None]) + np.log(self.shares)
        return np.logaddexp.reduce(terms, axis=1)


class _Clustering(NamedTuple):
    """One step of EM: a mixture, and the weight that each point then gives each component."""

    mixture: TopProposal
    memberships: Array  # (components, points)
    score: float  # the log likelihood, less the penalty for its parameters

    @classmethod
    def of(cls, points: Array, memberships: Array) -> "_Clustering | None":
        """Make a step from these memberships, unless one of several components is too small."""
        count = len(memberships)
        width = points.shape[1]
        shares = memberships.sum(axis=1)
        if count > 1:
            sizes = [effective_size(each / (each.sum() or 1)) for each in memberships]
            if min(sizes) < STUDENT.points_per_coordinate * (width + 1):
                return None
        means, covariances = zip(*(moments(points, each) for each in memberships), strict=True)
        components = Student.like(np.array(means), np.array(covariances))
        squares = np.square(components.standardised(points[:, None])).sum(axis=-1)
        terms = np.log(shares) - components.log_volume - squares / 2
        total = np.logaddexp.reduce(terms, axis=1)
        weights = memberships.sum(axis=0)
        size = effective_size(weights)
        penalty = count * (width + 1) * (width + 2) / 4 * np.log(size)
        mixture = TopProposal(shares / shares.sum(), components)
        return cls(mixture, weights * np.exp(terms.T - total), size * (weights @ total) - penalty)

    def split(self, points: Array, index: int) -> "_Clustering | None":
        """Cut a component across the axis along which it is most like two, and go on with EM."""
        inside = self.memberships[index] / self.memberships[index].sum()
        centre, factor = (part[index] for part in self.mixture.components)
        principal_axes = np.linalg.svd(factor)[0]
        along = (points - centre) @ np.hstack([np.eye(len(centre)), principal_axes])
        kurtosis = inside @ along**4 / np.maximum(inside @ along**2, np.finfo(float).tiny) ** 2
        is_above = along[:, np.argmin(kurtosis)] > 0
        halves = self.memberships[index] * np.array([is_above, ~is_above])
        memberships = np.vstack([np.delete(self.memberships, index, axis=0), halves])
        for _ in range(STUDENT.iterations):
            step = _Clustering.of(points, memberships)
            if step is None:
                return None
            memberships = step.memberships
        return step


class GroupProposal(NamedTuple):
    """A Student's t for each group's parameters, whose centre is linear in the top parameters."""

    top: Student  # standardises the top parameters
    slopes: Array  # (top coordinates, groups, width)
    at_the_centre: Student  # for each group

    @classmethod
    def fitted(cls, top: Array, weights: Array, means: Array, spreads: Array) -> "GroupProposal":
        """Regress each group's conditional ``means`` (points, groups, width) on the ``top`` points.

        ``spreads`` are the conditional covariances, to which the regression's residuals are added.
        """
        kept = weights > 0
        weights = weights[kept]
        scale = Student.like(*moments(top[kept], weights))
        x = scale.standardised(top[kept])
        centre = np.tensordot(weights, means[kept], 1)
        slopes = np.tensordot(weights * x.T, means[kept] - centre, 1)
        residuals = means[kept] - centre - np.tensordot(x, slopes, 1)
        covariance = np.tensordot(weights, spreads[kept], 1)
        covariance += np.einsum("p,pgi,pgj->gij", weights, residuals, residuals)
        return cls(scale, slopes, Student.like(centre, covariance))

    def given(self, top: Array) -> Student:
        """The proposals (points, groups) at these top points."""
        shift = np.tensordot(self.top.standardised(top), self.slopes, 1)
        return Student(self.at_the_centre.centre + shift, self.at_the_centre.factor)
