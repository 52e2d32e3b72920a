"""Is a prior so vague that few candidates fall where the posterior lies?"""

from collections.abc import Sequence

import numpy as np

from abcg.abc.steps.closeup import CloseUp
from abcg.abc.steps.probe import Probe, Sample
from abcg.abc.steps.step import TableStep
from abcg.graph.node import Array, Values
from abcg.graph.simulator import Simulator
from abcg.graph.wording import first_few

# A prior is called vague if it is so many times as wide as the draws are large, or spans so much.
WIDER, SPAN = 50, 1e8
WIDER_THAN_THE_DATA = 20  # their range, which wrong draws cannot stretch
WIDER_IF_ASTRAY = 5  # the same, if the chains lie further apart than that range
FEWEST_KEPT = 20  # draws for each state, if the kept draws are to be judged themselves
REMEDY = "Narrow it to the values that are plausible"


def table_problems(
    rng: np.random.Generator, step: TableStep, samples: Sequence[Sample], probe: Probe, kept: Array
) -> list[str]:
    """``probe`` was made of ``samples``; ``kept`` are the run's (draws, groups, parameters)."""
    block, each = samples[0][0], len(kept) // len(samples)
    alone = len(block.nodes) == len(block.simulator.of_kind("parameter"))
    if alone and block.spec.component is None and each >= FEWEST_KEPT:  # its conditional is fixed
        drawn = kept[: each * len(samples)].reshape(each, len(samples), *kept.shape[1:])
    else:
        drawn = probe.draws(rng, step)
    close = CloseUp(rng, samples, drawn)
    if not (faults := close.faults(drawn)):
        return []
    group, fault = next(iter(faults.items()))
    whose = "its draws" if block.plate is None else f"the draws of {block.describe([group])}"
    return [
        f"the prior of '{block.name}' is too vague for a table of {step.table_size:,}: few "
        f"candidates fall where the posterior lies, and {whose} are {fault}. {REMEDY}, raise the "
        "table size, or use the surrogate step (step='surrogate')"
    ]


def suspects(simulator: Simulator, prior: Values, draws: Values, found: Sequence[str]) -> list[str]:
    """Name the vague priors of a run that has ``found`` other trouble, as its likely cause.

    ``draws`` are (chains, draws, groups, *shape).
    """
    ranges = [
        np.nanmax(v) - np.nanmin(v)
        for n in simulator.of_kind("observed")
        if (v := n.value) is not None
    ]
    names, extent = [], max(ranges) or np.inf
    for node in simulator.of_kind("parameter") if found else ():
        named = any(text.startswith(f"the prior of '{node.name}'") for text in found)
        if node.parents or named or prior[node.name].dtype.kind == "b":
            continue
        low, high = np.quantile(prior[node.name], [0.1, 0.9], axis=0, method="nearest")
        size = np.quantile(np.abs(draws[node.name]), 0.9, axis=(0, 1), method="nearest")
        astray = np.ptp(np.median(draws[node.name], axis=1), axis=0) > extent
        limit = extent * np.where(astray, WIDER_IF_ASTRAY, WIDER_THAN_THE_DATA)
        positive = np.sort(prior[node.name][prior[node.name] > 0])
        spans = (
            (low >= 0).all() and len(positive) and high.max() > SPAN * positive[len(positive) // 10]
        )
        if spans or (high - low > limit).any() or ((high - low > WIDER * size) & (size > 0)).any():
            names.append(f"'{node.name}'")
    if not names:
        return []
    return [
        f"the prior of {first_few(names)} is vague: most of its draws are far from the posterior, "
        f"which is a likely cause of this run's other warnings. {REMEDY}"
    ]
