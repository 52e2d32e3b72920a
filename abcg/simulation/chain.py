"""The record of one chain, whichever sampler made it, and the choice of starts that lie apart."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.graph.node import Array, Values
from abcg.graph.simulator import Simulator
from abcg.simulation.moments import Moments


@dataclass(slots=True)
class Cost:
    """Simulations spent, counted in groups: of the data, and of parameters (``latent``)."""

    simulations: int = 0
    latent: int = 0
    candidates: int = 0
    non_finite: int = 0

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
    stats: dict[str, Array]
    costs: dict[str, Cost]  # by block
    history: dict[str, Array] | None = None
    notes: tuple[str, ...] = ()
    moments: Mapping[str, Moments] | None = None  # of parameters that were not kept
    remedy: str = "Simulate more"  # if its simulations came too far from the data


def far_apart(simulator: Simulator, states: Sequence[Values], count: int) -> list[int]:
    """The indices of some states, each as far as can be from those before it."""
    names = [node.name for node in simulator.of_kind("parameter")]
    points = np.array([np.hstack([s[n].ravel() for n in names]) for s in states], dtype=float)
    points = np.nan_to_num((points - points.mean(axis=0)) / points.std(axis=0), posinf=0, neginf=0)
    chosen, gap = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        gap = np.minimum(gap, np.linalg.norm(points - points[chosen[-1]], axis=1))
        gap[chosen] = -1
        chosen.append(int(gap.argmax()))
    return chosen
