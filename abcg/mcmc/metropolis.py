"""The Metropolis-Hastings rule, for one proposal or several, in all chains and groups at once.

On a small model, many proposals take hardly longer to weigh than one. If the present point and the
proposals are exchangeable under some reference density q, one is picked by its weight π / q and is
accepted as in the multiple-try sampler (Liu, Liang and Wong, 2000; Tjelmeland, 2004). With one
proposal that is the usual rule.
"""

from typing import NamedTuple, Protocol

import numpy as np

from abcg.graph.node import Array
from abcg.mcmc.state import State
from abcg.mcmc.target import Target

FREE_TERMS = 4000  # of a log density, which take about as long as the interpreter does over a move
MOST_TRIES = 8  # more gain little


class Transition(NamedTuple):
    state: State
    accepted: Array  # (chains, groups)


class Move(Protocol):
    """Leaves the target invariant. States come and go with all their terms and conditionals."""

    def __call__(self, rng: np.random.Generator, state: State) -> Transition: ...


def affordable_tries(cost: float, chains: int) -> int:
    return int(np.clip(FREE_TERMS // (chains * cost), 1, MOST_TRIES))


def accept(
    rng: np.random.Generator,
    target: Target,
    plate: str | None,
    old: State,
    new: State,
    old_weight: Array,
    new_weight: Array,
) -> Transition:
    """``new`` holds the tries one after another, with log weights (tries, chains, groups)."""
    chains, source, weights = len(old), None, np.fmax(new_weight, -np.inf)
    new_weight = weights[0]
    if len(weights) > 1:
        picked = (weights + rng.gumbel(size=weights.shape)).argmax(axis=0)
        others = np.where(np.arange(len(weights))[:, None, None] == picked, old_weight, weights)
        old_weight, new_weight = np.logaddexp.reduce([others, weights], axis=1)
        source = picked * chains + np.arange(chains)[:, None]
    accepted = new_weight - old_weight > -rng.standard_exponential(old_weight.shape)
    return Transition(target.merged(old, new, plate, accepted, source), accepted)
