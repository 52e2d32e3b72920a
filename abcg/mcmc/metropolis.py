"""The Metropolis-Hastings rule, for one proposal or several, in all chains and groups at once.

On a small model, many proposals take hardly longer to weigh than one. If the present point and the
proposals are exchangeable under some reference density q, one is picked by its weight π / q and is
accepted as in the multiple-try sampler (Liu, Liang and Wong, 2000; Tjelmeland, 2004). With one
proposal that is the usual rule.
"""

from typing import NamedTuple, Protocol

import numpy as np

from abcg.graph.values import Array
from abcg.mcmc.state import State
from abcg.mcmc.target import Target

FREE_TERMS = 4000  # so many normal densities take about as long as the interpreter does over a move
MOST_TRIES = 8  # proposals in one move; more gain little


class Transition(NamedTuple):
    """The result of a move: the new state, and which groups accepted their proposal."""

    state: State
    accepted: Array  # (chains, groups)


class Move(Protocol):
    """A Markov transition that leaves the target invariant.

    The simplest draws its tries and hands them to ``Approximation.propose``, which does the rest.
    One that calls ``accept`` itself must then refresh the conditionals that it has outdated.

    A window keeps its records by move, so a move must be hashable (a dataclass needs ``eq=False``).
    Rates are kept by class, so a level has at most one move of each.
    """

    def __call__(self, rng: np.random.Generator, state: State) -> Transition:
        """Move every chain once. The state comes and goes with all its terms and conditionals."""


def affordable_tries(cost: float, chains: int) -> int:
    """Count the proposals that a move can weigh at little more cost than one."""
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
    """Accept one of the tries, or none, in each chain and each group of ``plate``.

    ``new`` holds all the chains of the first try, then those of the second, and so on. The weights
    are log π / q: (chains, groups) at the present point, and (tries, chains, groups) at the tries.
    """
    weights = np.fmax(new_weight, -np.inf)  # NaN is impossible
    tries = len(weights)
    chains = len(old)
    if tries == 1:
        forward = weights[0]
        backward = old_weight
        source = None
    else:
        picked = (weights + rng.gumbel(size=weights.shape)).argmax(axis=0)
        # The reverse move would have the same tries, with the present point for the one picked.
        reverse_weights = np.where(np.arange(tries)[:, None, None] == picked, old_weight, weights)
        backward, forward = np.logaddexp.reduce([reverse_weights, weights], axis=1)
        source = picked * chains + np.arange(chains)[:, None]
    accepted = forward - backward > -rng.standard_exponential(backward.shape)
    return Transition(target.merged(old, new, plate, accepted, source), accepted)
