"""The record of one chain, whichever sampler made it, and the choice of starts that lie apart."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.simulation.moments import Moments


@dataclass(slots=True)
class Cost:
    """What a sampler has spent on a block, counted in groups."""

    simulations: int = 0  # of data
    latent: int = 0  # of parameters, simulated as the children of another
    candidates: int = 0  # that were compared with their target
    non_finite: int = 0  # of those, whose distance was not finite

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.simulations + other.simulations,
            self.latent + other.latent,
            self.candidates + other.candidates,
            self.non_finite + other.non_finite,
        )


class Chain(NamedTuple):
    """What any sampler returns for one chain. Arrays are (draws, groups, ...)."""

    draws: Values
    stats: dict[str, Array]  # for the run's `sample_stats`, such as the distances achieved
    costs: dict[str, Cost]  # by block
    history: dict[str, Array] | None = None  # of SMC, with an entry for each of its steps
    notes: tuple[str, ...] = ()  # warnings for the run
    moments: Mapping[str, Moments] | None = None  # of parameters that were not kept
    remedy: str = "Simulate more"  # if its simulations came too far from the data


def far_apart(simulator: Simulator, states: Sequence[Values], count: int) -> list[int]:
    """Choose ``count`` of the states, each as far as can be from those chosen before it.

    Returns their indices, of which the first is 0. Each parameter is measured in its own sds.
    """
    names = [node.name for node in simulator.of_kind("parameter")]
    points = np.array([np.hstack([s[n].ravel() for n in names]) for s in states], dtype=float)
    points = np.nan_to_num((points - points.mean(axis=0)) / points.std(axis=0), posinf=0, neginf=0)
    chosen = [0]
    gap = np.full(len(points), np.inf)  # from each state to the nearest chosen one
    while len(chosen) < count:
        gap = np.minimum(gap, np.linalg.norm(points - points[chosen[-1]], axis=1))
        gap[chosen] = -1
        chosen.append(int(gap.argmax()))
    return chosen
