"""Running means and variances, for the groups whose draws are not kept."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array


class Moments(NamedTuple):
    """The mean and the variance of a parameter in each chain: (chains, groups, *shape)."""

    mean: Array
    variance: Array

    @classmethod
    def joined(cls, parts: Sequence["Moments"], axis: int) -> "Moments":
        """Concatenate the moments of several chains (axis 0), or of several shards (axis 1)."""
        mean = np.concatenate([part.mean for part in parts], axis)
        variance = np.concatenate([part.variance for part in parts], axis)
        return cls(mean, variance)

    def pooled(self) -> Array:
        """The mean and the sd over all chains: (2, groups, *shape)."""
        variance = self.variance.mean(axis=0) + self.mean.var(axis=0)
        return np.stack([self.mean.mean(axis=0), np.sqrt(variance)])

    def r_hat(self) -> Array:
        """Gelman and Rubin's R-hat, √(1 + variance between chains / variance within them).

        Unlike the rank-normalised form, it needs no draws. It is NaN for a single chain.
        """
        if len(self.mean) < 2:
            return np.full(self.mean.shape[1:], np.nan)
        return np.sqrt(1 + self.mean.var(axis=0, ddof=1) / self.variance.mean(axis=0))


class RunningMoments:
    """Accumulates the mean and the variance of draws as they come.

    Sums are taken about the ``first`` draw, so that a large mean costs no digits. That draw counts
    only once it is added too.
    """

    def __init__(self, first: Array) -> None:
        self.first = first.astype(float)
        self.count = 0
        self.total = np.zeros(first.shape)
        self.squares = np.zeros(first.shape)

    def add(self, draw: Array) -> None:
        """Take in one more draw."""
        gap = draw - self.first
        self.count += 1
        self.total += gap
        self.squares += gap * gap

    def moments(self) -> Moments:
        """The mean and the variance of the draws so far."""
        mean = self.total / self.count
        return Moments(self.first + mean, np.maximum(self.squares / self.count - mean**2, 0))
