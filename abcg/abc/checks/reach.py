"""Did each block's candidates come near its target?

The best of a bad table is accepted without a word, and the chain then converges nicely to the
wrong answer. An achieved distance means nothing by itself, so it is set against the simulator's
own noise: the distance between two simulations at the same kept value.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.graph.values import Array, Values


@dataclass(frozen=True)
class ReachLimits:
    """When simulations at a kept value are too far from their target."""

    states: int = 11  # kept draws at which a block is examined
    replicates: int = 40  # simulations at each, which show the simulator's noise
    too_far: float = 1.5  # times the largest noise among those: about five sds, if Gaussian
    guesses: int = 5  # candidates from the prior, which give a scale where there is no noise
    hit: float = 0.02  # the share of a good guess's distance that then counts as noise


LIMITS = ReachLimits()


def missed_groups(rng: np.random.Generator, block: Block, states: Sequence[Values]) -> Array:
    """Whether each group's simulations, at most of these kept states, miss their target."""
    ratios = []
    for state in states[: LIMITS.states]:
        table = block.replicates(rng, LIMITS.replicates, state)
        previous_rows = [np.roll(summary, 1, axis=0) for summary in table.summaries]
        noise = np.nan_to_num(block.distance(table.summaries, previous_rows), posinf=0)
        guesses = block.table(rng, LIMITS.guesses, state)
        least_noise = LIMITS.hit * np.quantile(guesses.distance, 0.25, axis=0, method="lower")
        miss = np.median(table.distance, axis=0)
        ratios.append(miss / np.maximum(noise.max(axis=0), least_noise))
    return np.median(np.nan_to_num(ratios), axis=0) > LIMITS.too_far


def problems(block: Block, missed: Array, achieved: Array) -> list[str]:
    """The warning about any groups that ``missed``, given each one's median achieved distance."""
    worst_first = [group for group in np.argsort(-achieved) if missed[group]]
    if not worst_first:
        return []
    return [
        f"no candidate for {block.describe(worst_first)} comes near its target (achieved "
        f"distance {achieved[worst_first[0]]:.3g}), so its draws are wrong. Check those data "
        "and widen the prior; if both are right, use a larger table"
    ]
