"""Running means and variances, for the groups whose draws are not kept."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abcg.graph.node import Array


class Moments(NamedTuple):
    """Of each chain's draws: (chains, groups, *shape)."""

    mean: Array
    variance: Array

    @classmethod
    def joined(cls, parts: Sequence["Moments"], axis: int) -> "Moments":
        return cls(*(np.concatenate(own, axis) for own in zip(*parts, strict=True)))

    def pooled(self) -> Array:
        """The mean and the sd over all chains: (2, groups, *shape)."""
        variance = self.variance.mean(axis=0) + self.mean.var(axis=0)
        return np.stack([self.mean.mean(axis=0), np.sqrt(variance)])

    def r_hat(self) -> Array:
        """Gelman and Rubin's, which needs no more than this. NaN for one chain."""
        if len(self.mean) < 2:
            return np.full(self.mean.shape[1:], np.nan)
        return np.sqrt(1 + self.mean.var(axis=0, ddof=1) / self.variance.mean(axis=0))


class RunningMoments:
    """Sums are taken about the first draw, so that a large mean costs no digits."""

    def __init__(self, first: Array) -> None:
        self.first, self.count = first.astype(float), 0
        self.total, self.squares = np.zeros(first.shape), np.zeros(first.shape)

    def add(self, draw: Array) -> None:
        gap, self.count = draw - self.first, self.count + 1
        self.total += gap
        self.squares += gap * gap

    def moments(self) -> Moments:
        mean = self.total / self.count
        return Moments(self.first + mean, np.maximum(self.squares / self.count - mean**2, 0))
