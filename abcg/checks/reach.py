"""Did each block's candidates come near its target?

The best of a bad table is accepted without a word, and the chain then converges nicely to the
wrong answer. An achieved distance means nothing by itself, so it is set against the simulator's
own noise: the distance between two simulations at the same kept value.
"""

from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from abcg.abc.blocks.block import Block
from abcg.abc.steps import probe
from abcg.abc.steps.scales import parameter_columns
from abcg.abc.steps.step import Stats, Step, TableStep
from abcg.checks import vague, wild
from abcg.checks.skipped import Skipped
from abcg.graph.node import Array, Values
from abcg.graph.wording import first_few
from abcg.simulation.executor import executor_of

REPLICATES = 40  # simulations at a kept value, which show the simulator's own noise
TOO_FAR = 1.5  # times the largest noise among the replicates: about five sd, if Gaussian
GUESSES, HIT = 5, 0.02  # with no noise, a hit is this share of the distance of a good blind guess
TOO_COARSE = 0.2  # a step's error, in sds of its conditional
PROBE_ROWS = 1200  # or four tables' worth, so that resampled tables differ
STATES_FOR_REACH, STATES_FOR_TABLES = 11, 7  # kept draws at which a block is examined
FEW_GROUPS, FEW_CHILDREN = 3, 100  # a block this small is cheap enough to probe at every state
MOST_AMPLIFIED = 4  # a chain slower than this allows for has a warning of its own
PAIRS = 200  # of simulations at the draws of rejection or SMC: enough for a median
DROWNED = 3  # a summary that misses by so many times its noise has had no say
TOO_WIDE, FEWEST_NEAREST = 1.12, 25  # against the nearest quarter of the draws, beyond chance


def block_problems(
    rng: np.random.Generator,
    block: Block,
    step: Step,
    states: Sequence[Values],
    draws: Values,
    stats: Stats,
    skipped: Skipped,
) -> list[str]:
    """``states`` are some kept draws. ``draws`` and the step's ``stats`` have a row for each."""
    if not block.matches or "distance" not in stats:
        return []
    ratios = []
    for state in states[:STATES_FOR_REACH]:
        kept = {node.name: state[node.name].repeat(REPLICATES, axis=0) for node in block.nodes}
        miss, noise = _miss_and_noise(rng, block, kept, state)
        others = block.table(rng, GUESSES, state)
        floor = HIT * np.quantile(others.distance, 0.25, axis=0, method="lower")
        ratios.append(np.median(miss, axis=0) / np.maximum(noise.max(axis=0), floor))
    missed = np.median(np.nan_to_num(ratios), axis=0) > TOO_FAR
    missed |= step.out_of_reach(stats)
    achieved = np.nanmedian(stats["distance"], axis=0)

    found = []
    if missed.any():
        worst_first = [group for group in np.argsort(-achieved) if missed[group]]
        found.append(
            f"no candidate for {block.describe(worst_first)} comes near its target (achieved "
            f"distance {achieved[worst_first[0]]:.3g}), so its draws are wrong. Check those data "
            "and widen the prior; if both are right, use a larger table"
        )
    if step.with_table and not probe.can_regress(block):
        skipped.add(f"the size of the table of '{block.name}'", probe.CANNOT_REGRESS)
    elif step.with_table:
        found += _table_problems(rng, block, step.with_table, states, draws, achieved, missed)
        if not found:
            found = wild.problems(rng, block, draws)
    return found


def whole_problems(
    rng: np.random.Generator,
    block: Block,
    some: Values,
    draws: Values,
    achieved: Array,
    nearer: str,
) -> list[str]:
    """Warnings for rejection and SMC, whose one block holds every parameter.

    ``some`` are shuffled draws. ``nearer`` advises how the sampler could come nearer the data.
    """
    rows = executor_of(block.simulator).ledger.affordable(12 * PAIRS, block.data_groups)
    pairs = max(1, rows // 12)  # a sixth of what a budget has left
    twice = {name: value[:pairs].repeat(2, axis=0) for name, value in some.items()}
    table = block.measure(rng, 2 * pairs, twice, block.simulator.known)
    noise = block.distances([s[1::2] for s in table.summaries], [s[::2] for s in table.summaries])
    noise = [np.nan_to_num(part, posinf=0) for part in noise]
    typical, reached = np.median(sum(noise)), np.median(achieved)
    remedy = f"{nearer}, widen the prior if the data lie outside it, or use ABC-Gibbs"
    if reached > typical > 0:
        names = ", ".join(f"'{node.name}'" for node in block.nodes)
        return [
            f"no simulation comes near the data (achieved distance {reached:.3g}, where two at the "
            f"same parameters differ by {typical:.3g}), so the posterior of {names} is too wide. "
            + remedy
        ]
    misses = block.distances(table.summaries, table.targets)
    for (match, _), miss, own in zip(block.parts, misses, noise, strict=True):
        if len(misses) > 1 and np.median(miss) > DROWNED * np.median(own) > 0:
            return [
                f"the data '{match.node.name}' hardly count in the distance, so the posterior is "
                f"too wide. {nearer}, or give their distance more weight"
            ]
    if wide := _wider_than_the_nearest(draws, achieved):
        return [
            f"the posterior of {first_few(wide)} is too wide: the draws that came nearest the data "
            f"are much closer together than the rest. {nearer}, or use ABC-Gibbs"
        ]
    return []


def _wider_than_the_nearest(draws: Values, achieved: Array) -> list[str]:
    """If the tolerance were small enough, a smaller one would change nothing."""
    rows = np.unique(achieved, return_index=True)[1]  # by distance, with no copy of a particle
    if len(nearest := rows[: len(rows) // 4]) < FEWEST_NEAREST:
        return []
    wide = []
    for name, value in draws.items():
        value = value.reshape(len(value), -1)
        gaps = [np.abs(value[r] - np.median(value[r], axis=0)) for r in (rows, nearest)]
        spread, near = (gap.mean(axis=0) for gap in gaps)
        luck = (1.5 + np.sqrt(2 * np.log(value.shape[1]))) * gaps[1].std(axis=0)
        if (spread > TOO_WIDE * (near + luck / np.sqrt(len(nearest)))).any():
            wide.append(f"'{name}'")
    return wide


def _miss_and_noise(
    rng: np.random.Generator, block: Block, values: Values, state: Values
) -> tuple[Array, Array]:
    """Each row's distance to the target, and to the simulation of the row before."""
    table = block.measure(rng, len(next(iter(values.values()))), values, state)
    noise = block.distance(table.summaries, [np.roll(s, 1, axis=0) for s in table.summaries])
    return table.distance, np.nan_to_num(noise, posinf=0)


def _table_problems(
    rng: np.random.Generator,
    block: Block,
    step: TableStep,
    states: Sequence[Values],
    draws: Values,
    achieved: Array,
    missed: Array,
) -> list[str]:
    groups = probe.some_groups(rng, block.groups, np.where(missed, 0, achieved))
    groups = groups[~missed[groups]]
    if not len(groups):
        return []
    # A block of one group can afford more states, and needs them to meet the rare hard ones.
    few = len(groups) <= FEW_GROUPS and all(match.groups <= FEW_CHILDREN for match in block.matches)
    rows = max(PROBE_ROWS, 4 * step.table_size)
    samples, _ = probe.sample(
        rng, block, states[: None if few else STATES_FOR_TABLES], groups, rows
    )
    tables = probe.Probe(samples, step.scales)
    signed = tables.errors(rng, step)
    kept = parameter_columns(block, draws)[:, groups]
    if sparse := vague.table_problems(rng, step, samples, tables, kept):
        return sparse
    shift, stretch = probe.beyond_chance(signed)
    # A slow chain piles a step's bias up, by the root of its autocorrelation time.
    path = rankdata(kept, axis=0)
    time = np.nan_to_num(4 * path.var(axis=0) / np.square(np.diff(path, axis=0)).mean(axis=0) - 1)
    errors = np.hypot(shift * np.sqrt(np.clip(time, 1, MOST_AMPLIFIED**2)), stretch).max(axis=-1)
    if errors.max() <= TOO_COARSE:
        return []
    worst_first = [groups[i] for i in np.argsort(-errors) if errors[i] > TOO_COARSE]
    return [
        f"a table of {step.table_size:,} is too small for {block.describe(worst_first)}: its draws "
        f"are off by some {errors.max():.0%} of their sd. Raise the table size (or its "
        "maximum, if the pilot chose it)" + ("" if step.scales else ", or use the regression step")
    ]
