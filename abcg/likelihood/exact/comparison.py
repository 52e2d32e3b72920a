"""Compare a log density that the user wrote with the one that is traced from their simulator.

Both are evaluated on simulated data: at the parameters that made them, at some nearby, and at
another draw's. They may differ by a term that depends on the data alone, which changes no
posterior. Arrays are (draws, lines, values), unless they are shaped for a call.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array, Values
from abcg.likelihood.exact.rectangle import Rectangle
from abcg.tracing.calls import TracedCall
from abcg.tracing.declared import parameters_above
from abcg.tracing.density import log_density
from abcg.tracing.replay import FILLER
from abcg.tracing.routing import Routing


@dataclass(frozen=True)
class Agreement:
    """Where two log densities are compared, and how well they must agree."""

    tolerance: float = 1e-5  # between those of a group, as a share of their size
    largest_value: float = 1e6  # beyond this, the densities of counts lose the digits compared
    least_term: float = -500.0  # below this, the logarithm of a density may have underflowed
    steps_to_another: int = 100  # a nearby draw lies one of so many steps toward another


AGREEMENT = Agreement()


class DensityVerdict(NamedTuple):
    """The outcome of a test of a declared density."""

    fault: str | None  # how it differs from the simulator's, if by more than a constant
    is_normalised: bool = True  # false only if a constant is seen to be missing


def compare(
    declared: Callable[[TracedCall, Array], Array],
    routing: Routing,
    rectangle: Rectangle,
    draws: Values,
    simulated: Array,
) -> DensityVerdict:
    """Compare the ``declared`` terms with the traced, on data ``simulated`` at these draws."""
    filled = np.where(np.isnan(simulated), FILLER, simulated)
    data = rectangle.by_line(simulated)
    constant = None
    is_normalised = True
    for values in (draws, *_moved_draws(rectangle, draws)):
        call = rectangle.call(values)
        with rectangle.simulator.executor.recording():  # these data may be impossible
            given = rectangle.by_line(declared(call, simulated))
            traced = rectangle.by_line(log_density(call, routing, filled, rectangle.absent))
        given = np.where(np.isnan(data), 0, given)
        traced = np.where(np.isnan(data), 0, traced)
        precise = (traced > AGREEMENT.least_term) & ~(np.abs(data) > AGREEMENT.largest_value)
        excess = np.where(precise.all(axis=-1), (given - traced).sum(axis=-1), np.nan)
        if constant is None:
            constant = excess
        allowed = AGREEMENT.tolerance * (1 + np.abs(traced).sum(axis=-1))
        wrong = np.isinf(excess) | (np.abs(excess - constant) > allowed)
        if wrong.any():
            return DensityVerdict(_example(rectangle, values, data, given, traced, wrong))
        is_normalised = is_normalised and not (np.abs(excess) > allowed).any()
    return DensityVerdict(None, is_normalised)


def _moved_draws(rectangle: Rectangle, draws: Values) -> tuple[Values, Values]:
    """The draws with the node's parameters moved a little toward another draw, and all the way."""
    nearby = dict(draws)
    other = dict(draws)
    for name in parameters_above(rectangle.simulator, rectangle.node):
        drawn = draws[name]
        other[name] = np.roll(drawn, 1, axis=0)
        if drawn.dtype.kind == "f":
            nearby[name] = drawn + (other[name] - drawn) / AGREEMENT.steps_to_another
    return nearby, other


def _example(
    rectangle: Rectangle, values: Values, data: Array, given: Array, traced: Array, wrong: Array
) -> str:
    """Describe the worst value in the first of the ``wrong`` cases, which are (draws, lines)."""
    node = rectangle.node
    draw, line = np.argwhere(wrong)[0]
    worst = np.argmax(np.abs(given - traced)[draw, line])
    row = worst // node.shape[0] if node.has_response_axis else worst % rectangle.rows.shape[1]
    parents = []
    for name in node.parents:
        parent = rectangle.simulator.as_seen_by(node, name, values)
        value = parent[draw % len(parent), rectangle.groups[line]]  # a known one has a single row
        parents.append(f"{name} = {np.array2string(value, precision=4, threshold=6)}")
    at = draw, line, worst
    return (
        f"for the value {data[at]:.4g} in {rectangle.place(line, row)}, with {', '.join(parents)}, "
        f"it gives {given[at]:.6g} where the simulator's own is {traced[at]:.6g}"
    )
