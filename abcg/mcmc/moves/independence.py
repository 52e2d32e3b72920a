"""The independence sampler (Tierney, 1994), from a mixture of Students fitted to earlier draws.

It is for a level of one group. The mixture can follow a skewed or curved posterior, which a normal
approximation cannot. It is fitted by the EM algorithm, on the scales of ``warp``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from typing_extensions import override

from abcg.graph.values import Array
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.metropolis import Move, Transition, affordable_tries
from abcg.mcmc.moves.warp import Warp
from abcg.mcmc.state import Level, State


@dataclass(frozen=True)
class StudentMixtureSettings:
    """The size of the independence sampler's mixture, and how it is fitted."""

    most_components: int = 12
    draws_for_a_component: int = 30  # times the dimension to the power 1.5
    degrees_of_freedom: int = 6  # of each component, whose tails must outlast the target's
    passes: int = 15  # of the EM algorithm
    even_share: float = 0.2  # of the weight, so that a component with few draws is proposed too
    pseudo_draws: float = 0.1  # for each coordinate, which keep a small component from collapsing


STUDENT_MIXTURE = StudentMixtureSettings()


class _Components(NamedTuple):
    """The components of a mixture, in standardised coordinates."""

    weights: Array  # (components,)
    centres: Array  # (components, width)
    roots: Array  # (components, width, width): the Cholesky factors of their scale matrices
    inverse_roots: Array

    @classmethod
    def fitted(cls, x: Array, membership: Array, covariance: Array) -> "_Components":
        """Make the M step, from each draw's ``membership`` (count, components).

        Each scale matrix is shrunk toward the ``covariance`` of all the draws.
        """
        even_share = STUDENT_MIXTURE.even_share
        pseudo_draws = STUDENT_MIXTURE.pseudo_draws * x.shape[1]
        sizes = membership.sum(axis=0) + 1e-9
        weights = (1 - even_share) * sizes / sizes.sum() + even_share / len(sizes)
        centres = membership.T @ x / sizes[:, None]
        gaps = x - centres[:, None]
        scatter = (gaps * membership.T[..., None]).swapaxes(1, 2) @ gaps + pseudo_draws * covariance
        roots = np.linalg.cholesky(scatter / (sizes + pseudo_draws)[:, None, None])
        return cls(weights, centres, roots, np.linalg.inv(roots))

    def log_densities(self, x: Array) -> Array:
        """Return each weighted component's log density, up to a constant: (components, count)."""
        freedom = STUDENT_MIXTURE.degrees_of_freedom
        whitened = (x - self.centres[:, None]) @ self.inverse_roots.swapaxes(1, 2)
        squared_distance = np.square(whitened).sum(axis=-1)
        peak = np.log(self.weights) - np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return peak[:, None] - (freedom + x.shape[1]) / 2 * np.log1p(squared_distance / freedom)


class StudentMixture:
    """A mixture of Student distributions, fitted to ``draws`` that are (count, width)."""

    def __init__(self, rng: np.random.Generator, draws: Array) -> None:
        self.mean = draws.mean(axis=0)
        self.sd = draws.std(axis=0) + 1e-12
        self.components = _fit_by_em(rng, (draws - self.mean) / self.sd)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw so many points: (count, width)."""
        components = self.components
        freedom = STUDENT_MIXTURE.degrees_of_freedom
        chosen = np.searchsorted(components.weights.cumsum()[:-1], rng.random(count))
        noise = rng.standard_normal((count, len(self.sd), 1))
        noise /= np.sqrt(rng.chisquare(freedom, (count, 1, 1)) / freedom)
        x = components.centres[chosen] + (components.roots[chosen] @ noise)[..., 0]
        return self.mean + self.sd * x

    def log_density(self, points: Array) -> Array:
        """Return the log density of points (count, width), up to a constant."""
        by_component = self.components.log_densities((points - self.mean) / self.sd)
        return np.logaddexp.reduce(by_component, axis=0)


def _fit_by_em(rng: np.random.Generator, x: Array) -> _Components:
    """Fit components to standardised draws, starting from clusters around random ones of them."""
    count, width = x.shape
    affordable = count // (STUDENT_MIXTURE.draws_for_a_component * width**1.5)
    clusters = int(np.clip(affordable, 1, STUDENT_MIXTURE.most_components))
    first_centres = x[rng.choice(count, clusters, replace=False)]
    nearest = np.square(x[:, None] - first_centres).sum(axis=-1).argmin(axis=1)
    covariance = x.T @ x / count + 1e-9 * np.eye(width)
    components = _Components.fitted(x, np.eye(clusters)[nearest], covariance)
    if clusters > 1:
        for _ in range(STUDENT_MIXTURE.passes - 1):
            membership = special.softmax(components.log_densities(x), axis=0).T
            components = _Components.fitted(x, membership, covariance)
    return components


class Independence(Move):
    """Proposes the shared variables afresh, from a fit to ``draws``, and carries the groups."""

    def __init__(
        self, rng: np.random.Generator, approximation: Approximation, level: Level, draws: State
    ) -> None:
        self.approximation = approximation
        self.level = level
        self.warp = Warp(approximation.target, level, draws)
        warped, _ = self.warp(draws.z(level)[:, 0])
        self.mixture = StudentMixture(rng, warped)

    @override
    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        chains = len(state)
        tries = affordable_tries(self.approximation.target.cost, chains)
        old = state.z(self.level)[:, 0]
        new = self.warp.inverse(self.mixture.draw(rng, tries * chains))
        warped, log_jacobian = self.warp(np.concatenate([old, new]))
        # NaN where the warp does not reach: no chain moves to such a point, or from one.
        reference = (self.mixture.log_density(warped) + log_jacobian).reshape(-1, chains, 1)
        new = new.reshape(tries, chains, -1)
        z = np.where(np.isnan(new), old, new)[:, :, None]  # no density is ever given a NaN
        return self.approximation.propose(rng, state, self.level, z, reference)
