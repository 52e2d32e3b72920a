"""Subsets of the draws of a model's parameters, which lie along the first axis of each array."""

from typing import Any

import numpy as np

from abcg.graph.values import Values


def count_rows(values: Values) -> int:
    """How many draws the values hold. Known values have one row, which all draws share."""
    return max(map(len, values.values()))


def some_rows(values: Values, rows: Any) -> Values:
    """The draws at the index ``rows``. Known values, which have one row, stay as they are."""
    return {name: value if len(value) == 1 else value[rows] for name, value in values.items()}


def thinned(rng: np.random.Generator, values: Values, most: int) -> tuple[int, Values]:
    """A random subset of at ``most`` so many draws, but never of just one, and their number."""
    kept = np.sort(rng.permutation(count_rows(values))[: max(most, 2)])
    return len(kept), some_rows(values, kept)
