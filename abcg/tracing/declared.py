"""Check a density that the user wrote against draws of the function that it should describe.

Both tests need draws alone, and have no power against a constant factor.

- A Metropolis step from an exact draw is reversible, so any statistic of the draw is as likely to
  rise as to fall. That tests the density's shape.
- Two densities p and q overlap by E_p min(1, q / p), which is also E_q min(1, p / q). That tests
  how the normalising constant depends on the parents.
"""

from collections.abc import Callable

import numpy as np

from abcg.graph import structure
from abcg.graph.node import Array, Node, Values, flat
from abcg.graph.simulator import Simulator

# The log density of values (rows, groups, components), given the parents: (rows, groups).
Density = Callable[[Array, Values], Array]

SIGNIFICANT = 5.5  # sds; a right density fails one of a hundred such tests once in 250,000 runs
IMPOSSIBLE = 0.05  # the share of draws that may have no density, as those that underflow have none


def disagreement(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    density: Density,
    draw: Callable[[Values], Array],
    values: Values,
) -> str | None:
    """How the density differs from the draws, if it does."""
    x, second, third = (draw(values) for _ in range(3))
    here = density(x, values)
    sound = np.isfinite(x).all(axis=-1)
    if np.mean(sound & ~(here > -np.inf)) > IMPOSSIBLE:
        return "it rules out values that the function draws"
    if not _reversible(rng, lambda y: density(y, values), x, here, second, third):
        return "its shape is not that of the function's draws"
    for name in parameters_above(simulator, node):
        other = values | {name: rng.permutation(values[name])}
        y = draw(other)
        there = _accept(density(y, values) - density(y, other))
        excess = _accept(density(x, other) - here) - there
        before, after = (simulator.beside(node, name, v) for v in (values, other))
        rises = np.sign(flat(1 * after - before))
        if any(_significant(excess * sign) for sign in np.moveaxis(rises, -1, 0)):
            return f"its normalising constant does not depend on '{name}' as it should"
    return None


def parameters_above(simulator: Simulator, node: Node) -> list[str]:
    above = structure.sources(simulator.nodes, node.parents)
    return [p.name for p in simulator.of_kind("parameter") if p.name in above]


def _reversible(
    rng: np.random.Generator,
    density: Callable[[Array], Array],
    x: Array,
    here: Array,
    second: Array,
    third: Array,
) -> bool:
    """One component moves, by the difference of two further draws."""
    moves = np.arange(x.shape[-1]) == rng.integers(x.shape[-1], size=(*x.shape[:2], 1))
    step = np.where(moves, 1 * second - third, 0)
    centre = (1 * second + third) / 2
    there = density(x + step)
    outward = (np.abs(x + step - centre) - np.abs(x - centre)).sum(axis=-1)
    changes = step.sum(axis=-1), outward, there - here
    return not any(_significant(_accept(there - here) * np.sign(change)) for change in changes)


def _accept(log_ratio: Array) -> Array:
    return np.exp(np.minimum(log_ratio, 0))


def _significant(terms: Array) -> bool:
    """Whether their mean is not zero. Each has a mean of zero, given the parents."""
    terms = np.nan_to_num(terms)
    return bool(abs(terms.sum()) > SIGNIFICANT * np.sqrt(np.square(terms).sum() + 1))
