"""Name a datum that no state can give, where a filter would otherwise give way to learning.

A learned likelihood gives any value some density, so it would turn a slip in the data into a
posterior. Simulations from the prior show what the model can give. A value is *suspect* until one
of them has been like it, which for most data is the first.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array
from abcg.likelihood.exact.rectangle import Rectangle, by_length
from abcg.likelihood.filtered.declared import simulate
from abcg.likelihood.filtered.running import responses_last
from abcg.simulation.ledger import BudgetSpent

# Given data (lines, rows, responses), and simulations of them with a first axis of draws and NaN
# where they failed: the mask of the data that are unlike all of those.
Unlike = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class ReachTrials:
    """How much is simulated before a value is taken to be out of reach."""

    draws_at_once: int = 50
    batches: int = 40  # few beside the simulations of a filter


REACH = ReachTrials()


def require_counts(simulator: Simulator, node: Node) -> None:
    """Stop at a fraction where the model gives whole numbers, or at a negative count."""

    def is_stray_fraction(data: Array, simulated: Array) -> Array:
        return (data % 1 > 0) & ~(simulated % 1 > 0).any(axis=(0, 1, 2))

    def is_negative_count(data: Array, simulated: Array) -> Array:
        return (data < 0) & ~((simulated < 0) | (simulated % 1 > 0)).any(axis=(0, 1, 2))

    _require_some_like(simulator, node, is_stray_fraction, "gave only whole numbers")
    _require_some_like(simulator, node, is_negative_count, "gave no negative count")


def require_sign_within_reach(simulator: Simulator, node: Node) -> None:
    """Stop at a value of zero or less, unless a rare path gives one, as when a state dies out."""

    def is_below(data: Array, simulated: Array) -> Array:
        return (data <= 0) & (data < np.fmin.reduce(simulated, axis=(0, 1, 2), initial=np.inf))

    _require_some_like(simulator, node, is_below, "gave nothing so small")


def require_within_reach(simulator: Simulator, node: Node) -> None:
    """Stop at a value beyond all that its series is seen to give, at any time.

    A rare path may give such a value, so this is only for data that no filter could follow.
    """

    def is_above(data: Array, simulated: Array) -> Array:
        return data > np.fmax.reduce(simulated, axis=(0, 2), initial=-np.inf)[:, None]

    def is_below(data: Array, simulated: Array) -> Array:
        return data < np.fmin.reduce(simulated, axis=(0, 2), initial=np.inf)[:, None]

    _require_some_like(simulator, node, is_above, "gave nothing so large")
    _require_some_like(simulator, node, is_below, "gave nothing so small")


def _require_some_like(simulator: Simulator, node: Node, unlike: Unlike, finding: str) -> None:
    """Raise ``AbcgError`` at the first value that is unlike every simulation."""
    rng = np.random.default_rng(0)  # so the verdict is the same for every seed
    with suppress(BudgetSpent), simulator.executor.recording():
        for rectangle in by_length(simulator, node):
            suspects = _suspects(rng, rectangle, unlike)
            if suspects.any():
                line, row, response = np.argwhere(suspects)[0]
                value = responses_last(rectangle)[line, row, response]
                raise AbcgError(
                    f"'{node.name}' cannot give the value observed in {rectangle.place(line, row)}"
                    f", which is {value:.15g}: {REACH.batches * REACH.draws_at_once:,} simulations "
                    f"from the prior {finding}. Correct that value or leave it empty, or else "
                    "change the model. If both are right, ask for likelihood='learned'"
                )


def _suspects(rng: np.random.Generator, rectangle: Rectangle, unlike: Unlike) -> Array:
    """The mask of the data that are unlike every simulation, in series that could be simulated."""
    data = responses_last(rectangle)
    suspects = unlike(data, np.empty((0, *data.shape)))
    has_worked = np.zeros(data.shape, bool)
    for _ in range(REACH.batches):
        if not suspects.any():
            break
        draws = rectangle.simulator.prior(rng, REACH.draws_at_once)
        simulated = simulate(rng, rectangle.call(draws)).reshape(-1, *data.shape)
        suspects &= unlike(data, simulated)
        has_worked |= np.isfinite(simulated).any(axis=0)
    return suspects & has_worked
