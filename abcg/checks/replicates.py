"""Does the fitted model reproduce the data? A posterior predictive check.

Beside the model's own summaries, which the fit has tried to match, it looks at four that the fit
may have ignored. The thresholds are far out, because there are many groups and statistics.
Covariates can decide all of those, so data that pass are then held to their bands, value by value.
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from abcg.checks import coverage
from abcg.checks.skipped import Skipped
from abcg.graph.match import Match, summaries_of_the_data
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.summary import ITSELF, Summary
from abcg.graph.summary_names import names_of
from abcg.graph.values import Array
from abcg.graph.wording import first_few


@dataclass(frozen=True)
class ReplicateLimits:
    """When a statistic of the data is unlike those of the replicates."""

    fewest_replicates: int = 50  # the range of fewer says too little
    many_groups: int = 20  # with more, the most extreme group lies further out by chance
    per_tenfold: float = 0.4  # so the margin grows by this, for each tenfold of groups
    pooled_sds: float = 5  # for all groups together; chance gets so far under once in a million


LIMITS = ReplicateLimits()
PLAIN_STATISTICS = ("mean", "sd", "minimum", "maximum")


def problems(simulator: Simulator, node: Node, replicates: Array, skipped: Skipped) -> list[str]:
    """Hold an observed node against its ``replicates``, which are (rows, groups, *shape)."""
    # Named data each have their own units, so their mean or their maximum would say little.
    is_named = bool(node.names) and node.missing is None
    general = ITSELF if is_named else Summary(_plain_statistics)
    summaries = list(dict.fromkeys([general, *summaries_of_the_data(simulator, node)]))
    match = Match(simulator, node, summaries, None)
    parts = match.summarise(replicates, simulator.known)
    simulated = np.concatenate(parts, axis=-1)  # (rows, groups, statistics)
    observed = np.concatenate(match.target(simulator.known), axis=-1)
    simulated = simulated[np.isfinite(simulated).all(axis=(1, 2))]
    if len(simulated) < LIMITS.fewest_replicates:
        what = f"whether the model reproduces '{node.name}'"
        skipped.too_few(what, len(simulated), LIMITS.fewest_replicates)
        return []

    outside = _outside_in_one_group(observed[0], simulated)
    failed = outside.any(axis=0) | _off_in_all_groups(observed, simulated)
    if not failed.any():
        return coverage.problems(node, replicates)
    where = _where(simulator, node, np.flatnonzero(outside.any(axis=1)))
    statistics = first_few(list(dict.fromkeys(_names_of_statistics(match, parts)[failed])))
    return [
        f"the fitted model does not reproduce the data '{node.name}'{where} ({statistics}). "
        "Look at the predictive check, then at those data, the model's constants and its priors"
    ]


def _plain_statistics(values: Array) -> tuple[Array, ...]:
    return values.mean(axis=-1), values.std(axis=-1), values.min(axis=-1), values.max(axis=-1)


def _outside_in_one_group(observed: Array, simulated: Array) -> Array:
    """Which (groups, statistics) lie beyond every replicate, by as much again as those reach."""
    factor = 1 + LIMITS.per_tenfold * max(0, np.log10(len(observed) / LIMITS.many_groups))
    low, middle, high = np.quantile(simulated, [0, 0.5, 1], axis=0)
    rounding = np.where(high > low, 1e-9 * (high - low), np.inf)  # constant replicates say nothing
    # Rare counts mostly sit at one end, so that their reach on that side is no guide.
    is_one_sided = (high == middle) | (low == middle)
    margin = rounding + np.where(is_one_sided, high - low, 0)
    above = observed - high > factor * (high - middle) + margin
    below = low - observed > factor * (middle - low) + margin
    return above | below


def _off_in_all_groups(observed: Array, simulated: Array) -> Array:
    """In which statistics the data's mean rank over the groups is unlike that of any replicate."""
    ranks = rankdata(np.concatenate([observed, simulated]), axis=0).mean(axis=1)
    offset = np.abs(ranks[0] - ranks[1:].mean(axis=0))
    can_tell = np.isfinite(observed).all(axis=(0, 1)) & (observed.shape[1] > 1)
    return can_tell & (offset > LIMITS.pooled_sds * ranks[1:].std(axis=0) + 1e-9)


def _names_of_statistics(match: Match, parts: list[Array]) -> Array:
    """A name for each column of the parts, of which the first is not one of the model's own."""
    names = []
    for summary, part in zip(match.summaries, parts, strict=True):
        count = part.shape[-1]
        if summary.statistic is _plain_statistics:
            names += np.repeat(PLAIN_STATISTICS, count // len(PLAIN_STATISTICS)).tolist()
        else:
            names += [f"'{name}'" for name in names_of(match, summary)] or [""] * count
    unnamed = [index for index, name in enumerate(names) if not name]
    for number, index in enumerate(unnamed, start=1):
        names[index] = "summary" if len(unnamed) == 1 else f"summary {number}"
    return np.array(names)


def _where(simulator: Simulator, node: Node, groups: Array) -> str:
    """The words for the groups at fault. If none is by itself, the fault is in all together."""
    if node.plate is None:
        return ""
    if not len(groups):
        return f" across every {node.plate}"
    labels = simulator.plates[node.plate].labels
    return f" in {node.plate} {first_few([labels[int(group)] for group in groups])}"
