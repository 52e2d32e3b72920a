"""Name the vague priors of a run that has other trouble, as its likely cause.

A vague prior does no harm by itself, so this is not asked of a sound run.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from abcg.abc.checks.vague import REMEDY
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.graph.wording import first_few


@dataclass(frozen=True)
class Vagueness:
    """A prior is vague if the width of its central 80% exceeds any of these ratios."""

    to_the_draws: float = 50  # over the size of the posterior's draws
    to_the_data: float = 20  # over the range of the data, which wrong draws cannot stretch
    to_the_data_if_astray: float = 5  # the same, if the chains lie further apart than that range
    span: float = 1e8  # or, for a positive parameter, its upper end over its lower


VAGUENESS = Vagueness()


def problems(
    simulator: Simulator, prior: Values, draws: Values, already_blamed: Collection[str]
) -> list[str]:
    """The warning about any vague priors with no parents, but for those ``already_blamed``.

    ``prior`` is (rows, groups, *shape), and ``draws`` are (chains, draws, groups, *shape).
    """
    data = [node.value for node in simulator.of_kind("observed") if node.value is not None]
    data_range = max(np.nanmax(values) - np.nanmin(values) for values in data) or np.inf
    names = []
    for node in simulator.of_kind("parameter"):
        if node.parents or node.name in already_blamed or prior[node.name].dtype.kind == "b":
            continue
        if _is_vague(prior[node.name], draws[node.name], data_range):
            names.append(f"'{node.name}'")
    if not names:
        return []
    return [
        f"the prior of {first_few(names)} is vague: most of its draws are far from the posterior, "
        f"which is a likely cause of this run's other warnings. {REMEDY}"
    ]


def _is_vague(prior: Array, draws: Array, data_range: float) -> bool:
    low, high = np.quantile(prior, [0.1, 0.9], axis=0, method="nearest")
    positive = np.sort(prior[prior > 0])  # the lowest draws may have underflowed to zero
    is_positive = (low >= 0).all() and len(positive) > 0
    if is_positive and high.max() > VAGUENESS.span * positive[len(positive) // 10]:
        return True
    width = high - low
    astray = np.ptp(np.median(draws, axis=1), axis=0) > data_range
    ratio = np.where(astray, VAGUENESS.to_the_data_if_astray, VAGUENESS.to_the_data)
    if (width > ratio * data_range).any():
        return True
    size = np.quantile(np.abs(draws), 0.9, axis=(0, 1), method="nearest")
    return bool(((width > VAGUENESS.to_the_draws * size) & (size > 0)).any())
