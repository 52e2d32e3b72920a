"""Check a density that the user wrote against draws of the function that it should describe.

Both tests need draws alone, and have no power against a constant factor.

- A Metropolis step from an exact draw is reversible, so any statistic of the draw is as likely to
  rise as to fall. That tests the density's shape.
- Two densities p and q overlap by E_p min(1, q / p), which is also E_q min(1, p / q). That tests
  how the normalising constant depends on the parents.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from abcg.graph import structure
from abcg.graph.node import Array, Node, Values, flat
from abcg.graph.simulator import Simulator
from abcg.graph.support import Support
from abcg.tracing.priors.transforms import Simplex

# The log density of values (rows, groups, components), given the parents: (rows, groups).
Density = Callable[[Array, Values], Array]

SIGNIFICANT = 5.5  # sds; a right density fails one of a hundred such tests once in 250,000 runs
MOST_COMPONENTS, SHORTENINGS = 12, 6  # bound the evaluations of the density
ALL = slice(None)
IMPOSSIBLE = 0.05  # the share of draws that may have no density, as those that underflow have none


def disagreement(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    density: Density,
    draw: Callable[[Values], Array],
    values: Values,
    groups: Array | slice = ALL,
) -> str | None:
    """How the density differs from the draws, if it does. Both are of these ``groups``."""
    x, second, third = (draw(values) for _ in range(3))
    here = density(x, values)
    sound = ~np.isinf(x).any(axis=-1) & (np.isnan(x) == np.isnan(x).all(axis=0)).all(axis=-1)
    if (ruled_out := sound & ~(here > -np.inf)).mean() > IMPOSSIBLE and ruled_out.sum() > 5:
        shown = np.array2string(x[ruled_out][0], precision=4, threshold=6)
        return f"it rules out values that the function draws, such as {shown}"
    width = node.shape[0] if node.has_response_axis else x.shape[-1]
    free = _unconstrained(lambda y: density(y, values), width, x, second, third)
    if how := _irreversible(rng, *free):
        return how
    for name in parameters_above(simulator, node):
        other = _overlapping(rng, partial(density, second), values, name)
        y = draw(other)
        there = _accept(density(y, values) - density(y, other))
        excess = _accept(density(x, other) - here) - there
        before, after = (simulator.as_seen_by(node, name, v)[:, groups] for v in (values, other))
        for rise in np.moveaxis(np.sign(flat(1 * after - before)), -1, 0):
            if sign := _sign(excess * rise):
                return f"it favours {'larger' if sign > 0 else 'smaller'} values of '{name}'"
    return None


def parameters_above(simulator: Simulator, node: Node) -> list[str]:
    above = structure.sources(simulator.nodes, node.parents)
    return [p.name for p in simulator.of_kind("parameter") if p.name in above]


def _unconstrained(
    density: Callable[[Array], Array], width: int, *draws: Array
) -> tuple[Callable[[Array], Array], Sequence[Array]]:
    """Both, in coordinates that can move singly, which ``width`` shares of a whole cannot."""
    lead, parts = draws[0].shape[:2], draws[0].reshape(-1, width)
    support = Support(parts[np.isfinite(parts).all(axis=-1)])
    if support.whole.all() or not support.is_simplex:
        return density, draws
    simplex = Simplex()

    def of_coordinates(z: Array) -> Array:
        z = z.reshape(*lead, -1, width - 1)
        log_jacobian = np.nansum(simplex.log_jacobian(z), axis=-1)  # an absent row has none
        return density(simplex.value(z).reshape(*lead, -1)) + log_jacobian

    coordinates = (simplex.coordinates(own.reshape(*lead, -1, width)) for own in draws)
    return of_coordinates, [flat(z) for z in coordinates]


def _irreversible(
    rng: np.random.Generator, density: Callable[[Array], Array], draws: Sequence[Array]
) -> str | None:
    """One component of a draw moves at a time, by the difference of two further draws."""
    x, second, third = draws
    here = density(x)
    centre, drifts = (1 * second + third) / 2, np.zeros((3, *here.shape))
    for component in rng.permutation(x.shape[-1])[:MOST_COMPONENTS]:
        step = np.where(np.arange(x.shape[-1]) == component, 1 * second - third, 0)
        gain = density(x + step) - here
        outward = np.abs(x + step - centre) - np.abs(x - centre)
        changes = np.sign([outward[..., component], step[..., component], gain])
        drifts += np.nan_to_num(_accept(gain) * changes)
    words = [("wide", "narrow"), ("high", "low"), ("peaked", "flat")]
    for drift, (up, down) in zip(drifts, words, strict=True):
        if sign := _sign(drift):
            return f"it is too {up if sign > 0 else down} for the function's draws"
    return None


def _overlapping(
    rng: np.random.Generator, density: Callable[[Values], Array], values: Values, name: str
) -> Values:
    """Move one parameter toward another draw of it, but only so far that the densities overlap."""
    own, target, here = values[name], rng.permutation(values[name]), density(values)
    for _ in range(SHORTENINGS if own.dtype.kind == "f" else 0):
        far = ~(np.median(np.abs(density(values | {name: target}) - here), axis=1) < 2)
        if not far.any():
            break
        target[far] = (own + (target - own) / 4)[far]
    return values | {name: target}


def _accept(log_ratio: Array) -> Array:
    return np.exp(np.minimum(log_ratio, 0))


def _sign(terms: Array) -> int:
    """That of their mean, or zero if it is not significant."""
    terms = np.nan_to_num(terms)
    return int(np.sign(terms.sum())) * (
        abs(terms.sum()) > SIGNIFICANT * np.sqrt(np.square(terms).sum() + 1)
    )
