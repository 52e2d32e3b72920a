"""A mixture of Student distributions fitted to draws: a proposal that can leap between modes."""

import numpy as np
from scipy import special

from abcg.graph.node import Array

MOST_COMPONENTS, DRAWS_PER_NUMBER = 12, 30  # a component needs so many draws for each coordinate
FREEDOM, PASSES = 6, 15


class Mixture:
    def __init__(self, rng: np.random.Generator, draws: Array) -> None:
        """``draws`` is (n, width)."""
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
            # Even a mode that few chains are in should be proposed often enough to be weighed.
            self.shares = 0.8 * sizes / sizes.sum() + 0.2 / components
            self.centres = owned.T @ x / sizes[:, None]
            gaps = x - self.centres[:, None]
            scatter = (gaps * owned.T[..., None]).swapaxes(1, 2) @ gaps + 0.1 * width * whole
            self.roots = np.linalg.cholesky(scatter / (sizes + 0.1 * width)[:, None, None])
            self.inverses = np.linalg.inv(self.roots)
            owned = special.softmax(self._each(x), axis=0).T

    def draw(self, rng: np.random.Generator, rows: int) -> Array:
        which = rng.choice(len(self.shares), rows, p=self.shares)
        noise = rng.standard_normal((rows, len(self.unit), 1))
        noise /= np.sqrt(rng.chisquare(FREEDOM, (rows, 1, 1)) / FREEDOM)
        return self.offset + self.unit * (self.centres[which] + (self.roots[which] @ noise)[..., 0])

    def log_density(self, z: Array) -> Array:
        """Up to a constant."""
        return np.logaddexp.reduce(self._each((z - self.offset) / self.unit), axis=0)

    def _each(self, x: Array) -> Array:
        far = np.square((x - self.centres[:, None]) @ self.inverses.swapaxes(1, 2)).sum(axis=-1)
        height = np.log(self.shares) - np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return height[:, None] - (FREEDOM + x.shape[1]) / 2 * np.log1p(far / FREEDOM)
