"""How much is spent on each group's estimate, given the variance that was measured.

Every estimate is the mean of two independent halves. If their logarithms differ by a *gap* d, then
d² / 4 estimates the variance of the whole's logarithm, at no further cost.

That variance is about c / n for n particles. For a given sum over the groups, the work Σ n × cost
is least when n is proportional to √(c / cost), as in Neyman's allocation of a stratified sample.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array


@dataclass(frozen=True)
class EffortLimits:
    """The bounds within which an effort is chosen."""

    fewest_particles: int = 8  # in one filter
    most_particles: int = 1 << 20  # which bounds the memory
    fewest_paths: int = 64  # in one pool
    growth: float = 8.0  # from one round to the next; a large variance is known only roughly
    decline: float = 1.5  # likewise; a small one may only have missed the rare large gaps
    lost_gap: float = 4.0  # what the gap counts as, where one half has lost all its particles
    # For a group with parameters, each of whose candidates gets a filter:
    candidates_in_a_set: int = 8  # of which each half has one from the prior
    most_candidates: int = 512
    variance_of_a_filter: float = 0.5  # beyond this, more particles beat more candidates


EFFORT_LIMITS = EffortLimits()


class GroupEffort(NamedTuple):
    """What is spent at one point on the groups of one plate."""

    replicates: int  # of each group's estimate, in both halves together
    particles: Array  # (groups,), in each replicate
    paths: int = 0  # in each replicate of each pool, if pools serve in place of filters


def gaps_of(first: Array, second: Array) -> Array:
    """The differences of two estimates' logarithms. They are finite, and zero if both are −∞."""
    with np.errstate(invalid="ignore"):
        lost = EFFORT_LIMITS.lost_gap
        return np.nan_to_num(first - second, nan=0, posinf=lost, neginf=-lost)


def allocated(present: Array, variances: Array, costs: Array, aim: float) -> Array:
    """The effort in each group that brings the sum of the ``variances`` to the ``aim``."""
    constants = np.maximum(variances * present, np.finfo(float).tiny)
    wanted = np.sqrt(constants / costs) * np.sqrt(constants * costs).sum() / aim
    return limited(wanted, present)


def limited(wanted: Array, present: Array) -> Array:
    """An effort, as far as one round may change it."""
    return np.clip(wanted, present / EFFORT_LIMITS.decline, present * EFFORT_LIMITS.growth)


def in_classes(particles: Array) -> Array:
    """Round the particles to a few numbers, an octave apart, since each needs calls of its own."""
    particles = np.clip(particles, EFFORT_LIMITS.fewest_particles, EFFORT_LIMITS.most_particles)
    middle = np.median(particles)
    rounded = middle * 2 ** np.round(np.log2(particles / middle))
    return np.ceil(np.maximum(rounded, EFFORT_LIMITS.fewest_particles)).astype(int)


def whole_sets(candidates: float) -> int:
    """The nearest number of candidates that can be drawn."""
    size = EFFORT_LIMITS.candidates_in_a_set
    return int(np.clip(size * round(candidates / size), size, EFFORT_LIMITS.most_candidates))
