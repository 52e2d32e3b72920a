"""The rows of a reference table that repeat others, as those of jobs with one seed do.

A copy would pass for a held-out row, and so flatter the narrowest windows. But rows may also be
equal by chance, and then their number is their weight. So a row is a copy only if a continuous
parameter shows it, and if the rows that have copies are a fair sample of the table.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from abcg.graph.values import Array


@dataclass(frozen=True)
class RepeatEvidence:
    """What tells copies from rows that are equal by chance."""

    fewest_values: int = 30  # of a continuous parameter
    most_atoms: int = 9  # its commonest values may have a mass of their own, as a spike at zero has
    # The unevenness of a value is |a − b| / (a + b), for the gaps a and b to its neighbours.
    least_unevenness: float = 0.25  # of the median value: a grid has none, and random draws 1/2
    rounded_unevenness: float = 0.01  # below this, a value's neighbours are the next possible ones
    times_chance: int = 3  # copies are so many times as common as chance would make them
    unfair_p_value: float = 1e-4  # of a test that the rows with most copies are like the others


EVIDENCE = RepeatEvidence()


def copied_rows(
    rng: np.random.Generator, parameters: Sequence[Array], others: Sequence[Array] = ()
) -> Array:
    """A mask of the rows to leave out, so that those equal in all these columns count once."""
    columns = [*parameters, *others]
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = pd.util.hash_array(hashes) + pd.util.hash_array(column)
    _, originals, counts = np.unique(hashes, return_index=True, return_counts=True)
    is_repeat = np.ones(len(hashes), bool)
    is_repeat[originals] = False
    if not is_repeat.any():
        return is_repeat

    for parameter in parameters:
        is_continuous, rounded_repeats = _continuous_values(parameter)
        is_copy = is_repeat & is_continuous
        telling = is_continuous[originals]
        repeats_in_unlike_rows = telling.sum() - len(np.unique(parameter[originals[telling]]))
        if is_copy.sum() <= EVIDENCE.times_chance * max(rounded_repeats, repeats_in_unlike_rows):
            continue
        if all(_is_fair(column[originals[telling]], counts[telling]) for column in columns):
            # Copies cannot be told among the other rows, which must keep their share of the table.
            rest = np.flatnonzero(~is_continuous)
            surplus = round(len(rest) * is_copy.sum() / is_continuous.sum())
            is_copy[rng.choice(rest, surplus, replace=False)] = True
            return is_copy
    return np.zeros(len(hashes), bool)


def _continuous_values(column: Array) -> tuple[Array, int]:
    """The rows whose value is a continuous draw, and about how many of them rounding repeats."""
    finite = np.isfinite(column)
    values, counts = np.unique(column[finite], return_counts=True)
    if len(values) < EVIDENCE.fewest_values:
        return np.zeros(len(column), bool), 0
    gaps = np.diff(values)
    unevenness = np.abs(np.diff(gaps)) / (gaps[1:] + gaps[:-1])
    if np.median(unevenness) < EVIDENCE.least_unevenness:
        return np.zeros(len(column), bool), 0
    is_atom = counts > np.sort(counts)[-EVIDENCE.most_atoms - 1]
    is_crowded = (unevenness < EVIDENCE.rounded_unevenness) & ~is_atom[1:-1]
    return finite & ~np.isin(column, values[is_atom]), int(counts[1:-1][is_crowded].sum())


def _is_fair(values: Array, counts: Array) -> bool:
    """Whether the distinct rows with most copies have such values as the others have."""
    finite = np.isfinite(values)
    values, counts = values[finite], counts[finite]
    if not counts.size or counts.min() == counts.max():
        return True
    has_many = counts > counts.mean()
    test = stats.ks_2samp(values[has_many], values[~has_many], method="asymp")
    return bool(test.pvalue > EVIDENCE.unfair_p_value)
