"""Does the fitted model reproduce the data? A posterior predictive check.

Beside the model's own summaries, which the fit has tried to match, it looks at four that the fit
may have ignored. The thresholds are far out, because there are many groups and statistics.
Covariates can decide all of those, so data that pass are then held to their bands, value by value.
"""

import numpy as np
from scipy.stats import rankdata

from abcg.checks import coverage
from abcg.checks.skipped import Skipped
from abcg.graph.match import Match, summaries_of_the_data
from abcg.graph.node import Array, Node
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.graph.wording import first_few

PLAIN = ("mean", "sd", "minimum", "maximum")
FEWEST_REPLICATES = 50  # the range of fewer says too little
POOLED_SDS = 5  # chance alone gets this far less than once in a million
MANY_GROUPS, PER_TENFOLD = 20, 0.4  # the most extreme group lies further out when there are more


def _plain(x: Array) -> tuple[Array, ...]:
    return x.mean(axis=-1), x.std(axis=-1), x.min(axis=-1), x.max(axis=-1)


def problems(simulator: Simulator, node: Node, replicates: Array, skipped: Skipped) -> list[str]:
    """``replicates`` of an observed node are (rows, groups, *shape)."""
    own = summaries_of_the_data(simulator, node)
    match, known = Match(simulator, node, [Summary(_plain), *own], None), simulator.known
    parts = match.summarise(replicates, known)
    names = list(np.repeat(PLAIN, parts[0].shape[-1] // len(PLAIN)))
    count = sum(part.shape[-1] for part in parts[1:])
    names += [f"summary {i + 1}" if count > 1 else "summary" for i in range(count)]

    simulated, observed = np.concatenate(parts, -1), np.concatenate(match.target(known), -1)
    simulated = simulated[np.isfinite(simulated).all(axis=(1, 2))]
    if len(simulated) < FEWEST_REPLICATES:
        what = f"whether the model reproduces '{node.name}'"
        skipped.too_few(what, len(simulated), FEWEST_REPLICATES)
        return []
    # In one group: beyond every replicate by as much again as they reach, or more if many could be.
    again = 1 + PER_TENFOLD * max(0, np.log10(match.groups / MANY_GROUPS))
    low, middle, high = np.quantile(simulated, [0, 0.5, 1], axis=0)
    slack = np.where(high > low, 1e-9 * (high - low), np.inf)  # constant replicates say nothing
    one_sided = (high - low) * ((high == middle) | (low == middle))  # as with rare counts
    margin = slack + one_sided
    outside = (observed[0] - high > again * (high - middle) + margin) | (
        low - observed[0] > again * (middle - low) + margin
    )
    # In all groups together: the sum of the data's ranks is unlike that of any replicate.
    ranks = rankdata(np.concatenate([observed, simulated]), axis=0).mean(axis=1)
    drifting = np.abs(ranks[0] - ranks[1:].mean(axis=0)) > POOLED_SDS * ranks[1:].std(axis=0) + 1e-9
    drifting &= np.isfinite(observed).all(axis=(0, 1)) & (match.groups > 1)

    failed = outside.any(axis=0) | drifting
    if not failed.any():
        return coverage.problems(node, replicates)
    where = ""
    if node.plate is not None:
        labels = [
            simulator.plates[node.plate].labels[int(g)] for g in np.flatnonzero(outside.any(axis=1))
        ]
        where = f" in {node.plate} {first_few(labels)}" if labels else f" across every {node.plate}"
    statistics = first_few(list(dict.fromkeys(np.array(names)[failed])))
    return [
        f"the fitted model does not reproduce the data '{node.name}'{where} ({statistics}). "
        "Look at the predictive check, then at those data, the model's constants and its priors"
    ]
