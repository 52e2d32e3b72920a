"""Do the data lie outside their own predictive bands far too often?

Each value has central bands of several levels, from the replicates and the data together. A data
set's score is how many bands its values lie outside, so a value far out counts more than once. The
data's score is set against the replicates'. Counts that tie, rows that depend on each other and
short tables thus need no formula: the replicates have them too.
"""

from dataclasses import dataclass

import numpy as np

from abcg.graph.node import Node
from abcg.graph.values import Array


@dataclass(frozen=True)
class CoverageLimits:
    """When the data lie outside their bands too often."""

    levels: tuple[float, ...] = (0.9, 0.96, 0.99)  # of the bands; the first is the one reported
    excess: float = 2.0  # the data must lie outside the first so many times as often as a replicate
    tail_share: float = 0.2  # the replicates with the largest scores, whose tail is extended
    chance: float = 1e-3  # of a false alarm, if that tail is as heavy as an exponential's


LIMITS = CoverageLimits()


def problems(node: Node, replicates: Array) -> list[str]:
    """Warnings about each response of an observed node. ``replicates`` are (n, groups, *shape)."""
    assert node.value is not None
    names = node.responses if node.has_response_axis else [node.name]
    found = []
    for index, name in enumerate(names):
        data = node.value[:, index] if node.has_response_axis else node.value
        simulated = replicates[:, :, index] if node.has_response_axis else replicates
        present = np.isfinite(data)
        if not present.any():
            continue
        counts = counts_outside(np.vstack([data[present], simulated[:, present]]))
        scores = counts.sum(axis=0)
        observed = counts[0, 0] / present.sum()
        expected = counts[0, 1:].mean() / present.sum()
        if observed > LIMITS.excess * expected and scores[0] > largest_by_chance(scores[1:]):
            found.append(
                f"the fitted model does not reproduce the data '{name}': {observed:.0%} of them "
                f"lie outside their {LIMITS.levels[0]:.0%} predictive bands, against "
                f"{expected:.0%} of simulated data, so the posterior is likely too narrow. Give "
                "the model more noise, such as overdispersion for counts, or a term that it lacks"
            )
    return found


def counts_outside(data_sets: Array) -> Array:
    """How many values of each of the (data sets, values) lie outside each band: (bands, data sets).

    A value that failed is NaN. It is left out, and its data set's count is scaled up to match.
    """
    by_value = np.sort(data_sets.T, axis=1)  # NaN comes last
    known = ~np.isnan(data_sets)
    count = known.sum(axis=0)
    values = np.arange(len(by_value))
    outside = []
    for level in LIMITS.levels:
        beyond = (count * (1 - level) / 2).round().astype(int)
        low = by_value[values, beyond]
        high = by_value[values, count - 1 - beyond]
        outside.append(((data_sets < low) | (data_sets > high)).sum(axis=1))
    return np.array(outside) * len(values) / np.maximum(known.sum(axis=1), 1)


def largest_by_chance(scores: Array) -> float:
    """The largest score that is no cause for a warning, given those of the replicates.

    An exponential tail is fitted to the largest scores. Its quantile is the predictive one, so it
    lies further out when the replicates are few.
    """
    # Each whole number is spread evenly over a unit, so that ties do not hide the tail.
    _, ties = np.unique(scores, return_counts=True)
    spread = np.sort(np.sort(scores) + np.concatenate([np.arange(1, n + 1) / n for n in ties]))
    size = int(LIMITS.tail_share * len(scores))
    start = spread[-size - 1]
    scale = spread[-size:].mean() - start
    reach = size * ((LIMITS.tail_share / LIMITS.chance) ** (1 / size) - 1)
    return float(max(start + reach * scale, scores.max()))
