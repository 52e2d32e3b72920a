"""Did rejection or SMC, whose one block holds every parameter, come near enough to the data?

As in ``reach.py``, the achieved distances are set against the simulator's own noise. If they pass,
the tolerance may still be too large. That shows if the nearest draws are narrower than the rest.
"""

from dataclasses import dataclass

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.graph.values import Array, Values
from abcg.graph.wording import first_few
from abcg.simulation.executor import executor_of


@dataclass(frozen=True)
class WholeLimits:
    """How the noise is measured, and when the posterior is too wide."""

    pairs: int = 200  # of simulations at the same draw: enough for a median
    budget_parts: int = 6  # they take at most one of so many parts of what a budget has left
    drowned: float = 3  # a summary that misses by so many times its noise has had no say
    too_wide: float = 1.12  # the spread of all the draws, over that of their nearest quarter
    standard_errors: float = 1.5  # that are allowed on top of that
    fewest_nearest: int = 25  # draws in that quarter


LIMITS = WholeLimits()


def problems(
    rng: np.random.Generator,
    block: Block,
    shuffled: Values,
    draws: Values,
    achieved: Array,
    remedy: str,
) -> list[str]:
    """The gravest warning about the ``draws``, which have these ``achieved`` distances, if any.

    Simulations are made at the first of the ``shuffled`` draws. The ``remedy`` is the start of a
    sentence, on how the sampler could come nearer the data.
    """
    rows_per_pair = 2 * LIMITS.budget_parts
    ledger = executor_of(block.simulator).ledger
    affordable = ledger.affordable(rows_per_pair * LIMITS.pairs, block.data_groups)
    pairs = max(1, affordable // rows_per_pair)
    twice = {name: value[:pairs].repeat(2, axis=0) for name, value in shuffled.items()}
    table = block.measure(rng, 2 * pairs, twice, block.simulator.known)
    firsts = [summary[::2] for summary in table.summaries]
    seconds = [summary[1::2] for summary in table.summaries]
    noises = [np.nan_to_num(term, posinf=0) for term in block.distances(seconds, firsts)]

    typical = np.median(sum(noises))
    reached = np.median(achieved)
    if reached > typical > 0:
        names = ", ".join(f"'{node.name}'" for node in block.nodes)
        return [
            f"no simulation comes near the data (achieved distance {reached:.3g}, where two at the "
            f"same parameters differ by {typical:.3g}), so the posterior of {names} is too wide. "
            f"{remedy}, widen the prior if the data lie outside it, or use ABC-Gibbs"
        ]
    misses = block.distances(table.summaries, table.targets)
    for (match, _), miss, noise in zip(block.parts, misses, noises, strict=True):
        if len(misses) > 1 and np.median(miss) > LIMITS.drowned * np.median(noise) > 0:
            return [
                f"the data '{match.node.name}' hardly count in the distance, so the posterior is "
                f"too wide. {remedy}, or give their distance more weight"
            ]
    if wide := _wider_than_the_nearest(draws, achieved):
        return [
            f"the posterior of {first_few(wide)} is too wide: the draws that came nearest the data "
            f"are much closer together than the rest. {remedy}, or use ABC-Gibbs"
        ]
    return []


def _wider_than_the_nearest(draws: Values, achieved: Array) -> list[str]:
    """The parameters that a smaller tolerance would narrow, as it would not if it were small."""
    _, by_distance = np.unique(achieved, return_index=True)  # with no copy of a particle
    nearest = by_distance[: len(by_distance) // 4]
    if len(nearest) < LIMITS.fewest_nearest:
        return []
    wide = []
    for name, value in draws.items():
        columns = value.reshape(len(value), -1)
        of_all = _deviations(columns[by_distance])
        of_nearest = _deviations(columns[nearest])
        # The largest of m ratios is too large by about √(2 log m) standard errors.
        errors = LIMITS.standard_errors + np.sqrt(2 * np.log(columns.shape[1]))
        allowance = errors * of_nearest.std(axis=0) / np.sqrt(len(nearest))
        if (of_all.mean(axis=0) > LIMITS.too_wide * (of_nearest.mean(axis=0) + allowance)).any():
            wide.append(f"'{name}'")
    return wide


def _deviations(columns: Array) -> Array:
    return np.abs(columns - np.median(columns, axis=0))
