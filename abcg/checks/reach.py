"""Did each block's candidates come near its target?

The best of a bad table is accepted without a word, and the chain then converges nicely to the
wrong answer. An achieved distance means nothing by itself, so it is set against the simulator's
own noise: the distance between two simulations at the same kept value.
"""

from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from abcg.block import Block, Cost, Step
from abcg.node import Array, Values
from abcg.samplers import probe
from abcg.samplers.best import Best
from abcg.samplers.regression import Regression
from abcg.samplers.regression_kernel import OUT_OF_REACH
from abcg.samplers.scales import parameter_columns

REPLICATES = 40
TOO_FAR = 1.5  # times the largest noise among the replicates: about five sd, if Gaussian
OFTEN = 0.25  # the share of draws whose target may lie outside the regression's reach
TOO_COARSE = 0.2  # a step's error, in sds of its conditional
PROBE_ROWS, STATES_FOR_REACH = 1200, 11
MOST_AMPLIFIED = 4


def block_problems(
    rng: np.random.Generator,
    block: Block,
    step: Step,
    states: Sequence[Values],
    draws: Values,
    stats: dict[str, Array],
) -> tuple[list[str], Cost]:
    """``states`` are some kept draws. ``draws`` and the step's ``stats`` have a row for each."""
    if not block.matches or "distance" not in stats:
        return [], Cost()
    ratios, cost = [], Cost()
    for state in states[:STATES_FOR_REACH]:
        kept = {node.name: state[node.name].repeat(REPLICATES, axis=0) for node in block.nodes}
        miss, noise, spent = _miss_and_noise(rng, block, kept, state)
        others = block.table(rng, 5, state)
        # A simulator may have no noise; a hit is then anything far closer than a blind guess.
        floor = 0.02 * np.quantile(others.distance, 0.25, axis=0, method="lower")
        ratios.append(np.median(miss, axis=0) / np.maximum(noise.max(axis=0), floor))
        cost += spent + others.cost
    missed = np.median(np.nan_to_num(ratios), axis=0) > TOO_FAR
    if "outcome" in stats:
        missed |= (stats["outcome"] == OUT_OF_REACH).mean(axis=0) > OFTEN
    achieved = np.nanmedian(stats["distance"], axis=0)

    found = []
    if missed.any():
        worst_first = [group for group in np.argsort(-achieved) if missed[group]]
        found.append(
            f"no candidate for {block.describe(worst_first)} comes near its target (achieved "
            f"distance {achieved[worst_first[0]]:.3g}), so its draws are wrong. Check those data "
            "and widen the prior; if both are right, use a larger table"
        )
    if isinstance(step, Best | Regression) and probe.can_regress(block):
        coarse, spent = _table_problems(rng, block, step, states, draws, achieved, missed)
        found, cost = found + coarse, cost + spent
    return found, cost


def whole_problems(
    rng: np.random.Generator, block: Block, draws: Values, achieved: Array
) -> tuple[list[str], Cost]:
    """For rejection and SMC, whose one block holds every parameter."""
    twice = {name: value[:200].repeat(2, axis=0) for name, value in draws.items()}
    _, noise, cost = _miss_and_noise(rng, block, twice, block.simulator.known)
    typical, reached = np.median(noise[1::2]), np.median(achieved)
    if not reached > typical > 0:
        return [], cost
    names = ", ".join(f"'{node.name}'" for node in block.nodes)
    return [
        f"no simulation comes near the data (achieved distance {reached:.3g}, where two at the "
        f"same parameters differ by {typical:.3g}), so the posterior of {names} is too wide. "
        "Simulate more, widen the prior if the data lie outside it, or use ABC-Gibbs"
    ], cost


def _miss_and_noise(
    rng: np.random.Generator, block: Block, values: Values, state: Values
) -> tuple[Array, Array, Cost]:
    """Each row's distance to the target, and to the simulation of the row before."""
    table = block.measure(rng, len(next(iter(values.values()))), values, state)
    noise = block.distance(table.summaries, [np.roll(s, 1, axis=0) for s in table.summaries])
    return table.distance, np.nan_to_num(noise, posinf=0), table.cost


def _table_problems(
    rng: np.random.Generator,
    block: Block,
    step: Best | Regression,
    states: Sequence[Values],
    draws: Values,
    achieved: Array,
    missed: Array,
) -> tuple[list[str], Cost]:
    groups = probe.some_groups(rng, block.groups, np.where(missed, 0, achieved))
    groups = groups[~missed[groups]]
    if not len(groups):
        return [], Cost()
    # A block of one group can afford more states, and needs them to meet the rare hard ones.
    few = len(groups) <= 3 and all(match.groups <= 100 for match in block.matches)
    rows = max(PROBE_ROWS, 4 * step.table_size)
    samples, cost = probe.sample(rng, block, states if few else states[:7], groups, rows)
    scales = step._scales if isinstance(step, Regression) else None
    signed = probe.Probe(samples, scales).errors(rng, step.table_size, regression=bool(scales))
    shift, stretch = probe.beyond_chance(signed)
    # A slow chain piles a step's bias up, by the root of its autocorrelation time.
    path = rankdata(parameter_columns(block, draws)[:, groups], axis=0)
    time = np.nan_to_num(4 * path.var(axis=0) / np.square(np.diff(path, axis=0)).mean(axis=0) - 1)
    errors = np.hypot(shift * np.sqrt(np.clip(time, 1, MOST_AMPLIFIED**2)), stretch).max(axis=-1)
    if errors.max() <= TOO_COARSE:
        return [], cost
    worst_first = [groups[i] for i in np.argsort(-errors) if errors[i] > TOO_COARSE]
    return [
        f"a table of {step.table_size:,} is too small for {block.describe(worst_first)}: its draws "
        f"are off by some {errors.max():.0%} of their sd. Raise the table size (or its "
        "maximum, if the pilot chose it)" + ("" if scales else ", or use the regression step")
    ], cost
