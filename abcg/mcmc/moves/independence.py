"""The independence sampler (Tierney, 1994), from a mixture of Students fitted to earlier draws.

It is for a level of one group. The mixture can follow a skewed or curved posterior, which a normal
approximation cannot. It is fitted by the EM algorithm, on the scales of :mod:`abcg.mcmc.warp`.
"""

import numpy as np
from scipy import special

from abcg.graph.node import Array
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.metropolis import Transition, affordable_tries
from abcg.mcmc.state import Level, State
from abcg.mcmc.warp import Warp

MOST_COMPONENTS, DRAWS_PER_NUMBER = 12, 30  # a component needs so many draws for each coordinate
DEGREES_OF_FREEDOM, PASSES = 6, 15
EVEN_SHARE = 0.2  # so that a component with few draws is proposed often enough to be weighed


class StudentMixture:
    def __init__(self, rng: np.random.Generator, draws: Array) -> None:
        """``draws`` is (count, width)."""
        count, width = draws.shape
        self.offset, self.unit = draws.mean(axis=0), draws.std(axis=0) + 1e-12
        x = (draws - self.offset) / self.unit
        components = int(np.clip(count // (DRAWS_PER_NUMBER * width**1.5), 1, MOST_COMPONENTS))
        seeds = x[rng.choice(count, components, replace=False)]
        nearest = np.square(x[:, None] - seeds).sum(axis=-1).argmin(axis=1)
        owned = np.eye(components)[nearest]
        whole = x.T @ x / count + 1e-9 * np.eye(width)
        for _ in range(PASSES if components > 1 else 1):
            sizes = owned.sum(axis=0) + 1e-9
            self.shares = (1 - EVEN_SHARE) * sizes / sizes.sum() + EVEN_SHARE / components
            self.centres = owned.T @ x / sizes[:, None]
            gaps = x - self.centres[:, None]
            scatter = (gaps * owned.T[..., None]).swapaxes(1, 2) @ gaps + 0.1 * width * whole
            self.roots = np.linalg.cholesky(scatter / (sizes + 0.1 * width)[:, None, None])
            self.inverses = np.linalg.inv(self.roots)
            owned = special.softmax(self._each(x), axis=0).T

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        which = np.searchsorted(self.shares.cumsum()[:-1], rng.random(count))
        noise = rng.standard_normal((count, len(self.unit), 1))
        noise /= np.sqrt(rng.chisquare(DEGREES_OF_FREEDOM, (count, 1, 1)) / DEGREES_OF_FREEDOM)
        return self.offset + self.unit * (self.centres[which] + (self.roots[which] @ noise)[..., 0])

    def log_density(self, z: Array) -> Array:
        """Up to a constant."""
        return np.logaddexp.reduce(self._each((z - self.offset) / self.unit), axis=0)

    def _each(self, x: Array) -> Array:
        far = np.square((x - self.centres[:, None]) @ self.inverses.swapaxes(1, 2)).sum(axis=-1)
        peak = np.log(self.shares) - np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        power = (DEGREES_OF_FREEDOM + x.shape[1]) / 2
        return peak[:, None] - power * np.log1p(far / DEGREES_OF_FREEDOM)


class Independence:
    def __init__(
        self, rng: np.random.Generator, approximation: Approximation, level: Level, draws: State
    ) -> None:
        self.approximation, self.level = approximation, level
        self.warp = Warp(approximation.target, level, draws)
        self.mixture = StudentMixture(rng, self.warp(draws.z(level)[:, 0])[0])

    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        chains, old = len(state), state.z(self.level)[:, 0]
        tries = affordable_tries(self.approximation.target.cost, chains)
        z = np.concatenate([old, self.warp.inverse(self.mixture.draw(rng, tries * chains))])
        y, log_jacobian = self.warp(z)
        # NaN where the warp does not reach: no chain moves to such a point, or from one.
        reference = (self.mixture.log_density(y) + log_jacobian).reshape(-1, chains, 1)
        new = z[chains:].reshape(tries, chains, -1)
        new = np.where(np.isnan(new), old, new)[:, :, None]
        return self.approximation.propose(rng, state, self.level, new, reference)
