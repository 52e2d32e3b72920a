"""Is a table large enough for its step to draw from the block's conditional?

A probe measures the step's error at kept states, as it does in the pilot. The limit is far looser
than the pilot's, so that a table which the pilot sized passes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from abcg.abc.blocks.block import Block
from abcg.abc.steps.probe import Probe, tables_at, without_selection_bias
from abcg.abc.steps.step import TableStep
from abcg.graph.values import Array, Values


@dataclass(frozen=True)
class PrecisionLimits:
    """How a block is probed, and which error is too large."""

    too_coarse: float = 0.2  # a step's error, in sds of its conditional
    most_amplified: float = 4  # by a slow chain; a slower one has a warning of its own
    probe_rows: int = 1200
    probe_tables: int = 4  # or as many rows as so many tables, so that resampled ones differ
    states: int = 7  # kept draws at which a block is probed, unless it is small
    few_groups: int = 3  # a small block has at most so many groups
    few_children: int = 100  # and no child with more groups than this


LIMITS = PrecisionLimits()


def probe_of(
    rng: np.random.Generator, block: Block, step: TableStep, states: Sequence[Values], groups: Array
) -> Probe:
    """Simulate large tables in some groups, at as many of the kept states as is cheap."""
    has_few_children = all(match.groups <= LIMITS.few_children for match in block.matches)
    # A small block can afford every state, and needs them to meet the rare hard ones.
    if not (len(groups) <= LIMITS.few_groups and has_few_children):
        states = states[: LIMITS.states]
    rows = max(LIMITS.probe_rows, LIMITS.probe_tables * step.table_size)
    return Probe(tables_at(rng, block, states, groups, rows), step.scales)


def problems(block: Block, step: TableStep, groups: Array, errors: Array, kept: Array) -> list[str]:
    """The warning about any of these groups whose table is too small.

    ``errors`` are those of their probe, and ``kept`` are the run's (draws, groups, parameters).
    """
    shift, stretch = without_selection_bias(errors)
    # A slow chain piles a step's bias up, by the root of its autocorrelation time.
    amplified = shift * np.sqrt(np.clip(_autocorrelation_time(kept), 1, LIMITS.most_amplified**2))
    by_group = np.hypot(amplified, stretch).max(axis=-1)
    if by_group.max() <= LIMITS.too_coarse:
        return []
    worst_first = [groups[i] for i in np.argsort(-by_group) if by_group[i] > LIMITS.too_coarse]
    remedy = "Raise the table size (or its maximum, if the pilot chose it)"
    if not step.scales:
        remedy += ", or use the regression step"
    return [
        f"a table of {step.table_size:,} is too small for {block.describe(worst_first)}: its draws "
        f"are off by some {by_group.max():.0%} of their sd. {remedy}"
    ]


def _autocorrelation_time(draws: Array) -> Array:
    """(1 + ρ) / (1 − ρ), for the correlation ρ between the ranks of successive draws."""
    ranks = rankdata(draws, axis=0)
    mean_squared_jump = np.square(np.diff(ranks, axis=0)).mean(axis=0)
    return np.nan_to_num(4 * ranks.var(axis=0) / mean_squared_jump - 1)
