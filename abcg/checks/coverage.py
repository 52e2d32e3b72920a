"""Do the data lie outside their own predictive bands far too often?

Each value has a central 90% band, from the replicates and the data together. The data's count of
values outside their bands is set against the same count in each replicate. Counts that tie, rows
that depend on each other and short tables thus need no formula: the replicates have them too.
"""

from dataclasses import dataclass

import numpy as np

from abcg.graph.node import Array, Node


@dataclass(frozen=True)
class Limits:
    """When a count of values outside their bands is too large."""

    level: float = 0.9  # of a band
    excess: float = 2.0  # the data must lie outside so many times as often as a replicate does
    tail_share: float = 0.2  # the replicates with the largest counts, whose tail is extended
    chance: float = 1e-3  # of passing the limit, if that tail is as heavy as an exponential's


LIMITS = Limits()


def problems(node: Node, replicates: Array) -> list[str]:
    """Warnings about each response of an observed node. ``replicates`` are (n, groups, *shape)."""
    assert node.value is not None
    names = node.responses if node.several else [node.name]
    found = []
    for index, name in enumerate(names):
        data = node.value[:, index] if node.several else node.value
        simulated = replicates[:, :, index] if node.several else replicates
        present = np.isfinite(data)
        if not present.any():
            continue
        observed, *expected = counts_outside(np.vstack([data[present], simulated[:, present]]))
        if observed > largest_by_chance(np.array(expected)):
            found.append(
                f"the fitted model does not reproduce the data '{name}': "
                f"{observed / present.sum():.0%} of them lie outside their {LIMITS.level:.0%} "
                f"predictive bands, against {np.mean(expected) / present.sum():.0%} of simulated "
                "data, so the posterior is likely too narrow. Give the model more noise, such as "
                "overdispersion for counts, or a term that it lacks"
            )
    return found


def counts_outside(data_sets: Array) -> Array:
    """For each of the (data sets, values), how many values lie strictly outside their bands.

    A value that failed is NaN. It is left out, and its data set's count is scaled up to match.
    """
    by_value = np.sort(data_sets.T, axis=1)  # NaN comes last
    known = ~np.isnan(data_sets)
    count = known.sum(axis=0)
    beyond = (count * (1 - LIMITS.level) / 2).round().astype(int)
    values = np.arange(len(by_value))
    low = by_value[values, beyond]
    high = by_value[values, count - 1 - beyond]
    outside = ((data_sets < low) | (data_sets > high)).sum(axis=1)
    return outside * len(values) / np.maximum(known.sum(axis=1), 1)


def largest_by_chance(counts: Array) -> float:
    """The largest count that is no cause for a warning, given those of the replicates.

    An exponential tail is fitted to the largest counts. Its quantile is the predictive one, so it
    lies further out when the replicates are few.
    """
    # Each whole count is spread evenly over a unit, so that ties do not hide the tail.
    _, ties = np.unique(counts, return_counts=True)
    spread = np.sort(np.sort(counts) + np.concatenate([np.arange(1, n + 1) / n for n in ties]))
    size = int(LIMITS.tail_share * len(counts))
    start = spread[-size - 1]
    scale = spread[-size:].mean() - start
    reach = size * ((LIMITS.tail_share / LIMITS.chance) ** (1 / size) - 1)
    return float(max(start + reach * scale, counts.max(), LIMITS.excess * counts.mean()))
