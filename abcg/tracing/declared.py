"""Check a density that the user wrote against draws of the function that it should describe.

Both tests need draws alone, and have no power against a constant factor.

- A Metropolis step from an exact draw is reversible, so any statistic of the draw is as likely to
  rise as to fall. That tests the density's shape.
- Two densities p and q overlap by E_p min(1, q / p), which is also E_q min(1, p / q). That tests
  how the normalising constant depends on the parents.

Draws are (rows, groups, components), with a row for each draw of the parents.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from abcg.graph import structure
from abcg.graph.node import Node, flat
from abcg.graph.simulator import Simulator
from abcg.graph.support import Support
from abcg.graph.values import Array, Values
from abcg.tracing.priors.transforms import Simplex

Density = Callable[[Array, Values], Array]  # of draws given the parents: logs, (rows, groups)
DensityOfDraws = Callable[[Array], Array]  # the same, with the parents held

SAMPLES_AT_THE_DRAWS = 3  # one to test, and two whose difference is a step; then one per parameter
ALL_GROUPS = slice(None)


@dataclass(frozen=True)
class DensityTests:
    """How hard a declared density is tested."""

    significant: float = 5.5  # sds; a right density fails one of 100 tests once in 250,000 runs
    most_impossible: float = 0.05  # the share of draws that may have no density, as by underflow
    excused_impossible: int = 5  # so many may have none in any case
    most_components: int = 12  # that are moved, each at the cost of an evaluation
    overlap: float = 2.0  # two densities overlap if their logs mostly differ by less than this
    shortening: float = 4.0  # divides a parent's move, until they do
    most_shortenings: int = 6  # each costs an evaluation


TESTS = DensityTests()


def disagreement(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    density: Density,
    draw: Callable[[Values], Array],
    values: Values,
    groups: Array | slice = ALL_GROUPS,
    further: Iterable[Values] = (),
) -> str | None:
    """How a density differs from the draws of a node's function, or None if it is not seen to.

    Both are of these ``groups``, and are tried at these ``values`` of the parameters. The
    overlaps, which need many more draws, are also tried at each of the ``further`` values.
    """
    samples = [draw(values) for _ in range(SAMPLES_AT_THE_DRAWS)]
    x = samples[0]
    if fault := _rules_out(x, density(x, values)):
        return fault

    width = node.shape[0] if node.has_response_axis else x.shape[-1]
    free_density, free_samples = _unconstrained(lambda y: density(y, values), width, samples)
    if fault := _has_wrong_shape(rng, free_density, free_samples):
        return fault

    pairs = chain([(values, x, samples[1])], ((at, draw(at), draw(at)) for at in further))
    return _favours_some_parents(rng, simulator, node, density, draw, pairs, groups)


def _favours_some_parents(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    density: Density,
    draw: Callable[[Values], Array],
    pairs: Iterable[tuple[Values, Array, Array]],
    groups: Array | slice,
) -> str | None:
    """The fault, if overlaps are uneven as a parameter moves upward, or outward from its median.

    The first would shift a posterior, and the second change its spread. Each of the ``pairs`` has
    values of the parameters and two samples there: one to test, and one that sets the moves.
    """
    faults = [("larger", "smaller"), ("outlying", "central")]
    drifts = defaultdict(list)  # by parameter and fault: (rows, groups, components) for each pair
    for values, x, second in pairs:
        log_density = density(x, values)
        for name in parameters_above(simulator, node):
            moved = _overlapping(rng, partial(density, second), values, name)
            y = draw(moved)
            overlap_from_y = _acceptance(density(y, values) - density(y, moved))
            overlap_from_x = _acceptance(density(x, moved) - log_density)
            before, after = (
                1.0 * flat(simulator.as_seen_by(node, name, at)[:, groups])
                for at in (values, moved)
            )
            centre = np.median(before, axis=0)
            moves = after - before, np.abs(after - centre) - np.abs(before - centre)
            for fault, move in zip(faults, moves, strict=True):
                drift = (overlap_from_x - overlap_from_y)[..., None] * np.sign(move)
                drifts[name, fault].append(drift)
    for (name, (if_rising, if_falling)), parts in drifts.items():
        for drift in np.moveaxis(np.concatenate(parts), -1, 0):
            if sign := _significant_sign(drift):
                return f"it favours {if_rising if sign > 0 else if_falling} values of '{name}'"
    return None


def parameters_above(simulator: Simulator, node: Node) -> list[str]:
    """The parameters that a node depends on, directly or through derived nodes."""
    above = structure.sources(simulator.nodes, node.parents)
    return [each.name for each in simulator.of_kind("parameter") if each.name in above]


def _rules_out(x: Array, log_density: Array) -> str | None:
    """The fault, if the density is zero at many draws that neither overflowed nor failed."""
    always_missing = np.isnan(x).all(axis=0)
    sound = ~np.isinf(x).any(axis=-1) & (np.isnan(x) == always_missing).all(axis=-1)
    ruled_out = sound & ~(log_density > -np.inf)
    if ruled_out.mean() > TESTS.most_impossible and ruled_out.sum() > TESTS.excused_impossible:
        shown = np.array2string(x[ruled_out][0], precision=4, threshold=6)
        return f"it rules out values that the function draws, such as {shown}"
    return None


def _unconstrained(
    density: DensityOfDraws, width: int, samples: Sequence[Array]
) -> tuple[DensityOfDraws, Sequence[Array]]:
    """The density and the samples, in coordinates that can move one at a time.

    They are unchanged, unless each ``width`` components are shares of a whole.
    """
    cases = samples[0].shape[:2]
    vectors = samples[0].reshape(-1, width)
    support = Support(vectors[np.isfinite(vectors).all(axis=-1)])
    if support.whole.all() or not support.is_simplex:
        return density, samples
    simplex = Simplex()

    def of_coordinates(z: Array) -> Array:
        z = z.reshape(*cases, -1, width - 1)
        log_jacobian = np.nansum(simplex.log_jacobian(z), axis=-1)  # an absent row has none
        return density(simplex.value(z).reshape(*cases, -1)) + log_jacobian

    coordinates = (simplex.coordinates(sample.reshape(*cases, -1, width)) for sample in samples)
    return of_coordinates, [flat(z) for z in coordinates]


def _has_wrong_shape(
    rng: np.random.Generator, density: DensityOfDraws, samples: Sequence[Array]
) -> str | None:
    """The fault, if Metropolis steps would move the draws outward, upward or uphill, or back.

    One component of the first sample moves at a time, by the difference of the other two.
    """
    x, second, third = samples
    log_density = density(x)
    centre = (1 * second + third) / 2  # `1 *` makes numbers of truth values
    faults = [("wide", "narrow"), ("high", "low"), ("peaked", "flat")]
    drifts = np.zeros((len(faults), *log_density.shape))
    for component in rng.permutation(x.shape[-1])[: TESTS.most_components]:
        step = np.where(np.arange(x.shape[-1]) == component, 1 * second - third, 0)
        uphill = density(x + step) - log_density
        outward = np.abs(x + step - centre) - np.abs(x - centre)
        directions = np.sign([outward[..., component], step[..., component], uphill])
        drifts += np.nan_to_num(_acceptance(uphill) * directions)
    for drift, (if_rising, if_falling) in zip(drifts, faults, strict=True):
        if sign := _significant_sign(drift):
            return f"it is too {if_rising if sign > 0 else if_falling} for the function's draws"
    return None


def _overlapping(
    rng: np.random.Generator, density: Callable[[Values], Array], values: Values, name: str
) -> Values:
    """Move one parameter toward another draw of it, but only so far that the densities overlap."""
    start = values[name]
    target = rng.permutation(start)
    log_density = density(values)
    can_be_shortened = start.dtype.kind == "f"
    for _ in range(TESTS.most_shortenings if can_be_shortened else 0):
        change = np.median(np.abs(density(values | {name: target}) - log_density), axis=1)
        too_far = ~(change < TESTS.overlap)
        if not too_far.any():
            break
        target[too_far] = (start + (target - start) / TESTS.shortening)[too_far]
    return values | {name: target}


def _acceptance(log_ratio: Array) -> Array:
    """The chance that Metropolis accepts a move with this log ratio of densities."""
    return np.exp(np.minimum(log_ratio, 0))


def _significant_sign(terms: Array) -> int:
    """The sign of the mean of independent terms, or zero if it is not significant."""
    terms = np.nan_to_num(terms)
    total = terms.sum()
    sd = np.sqrt(np.square(terms).sum() + 1)
    return int(np.sign(total)) if abs(total) > TESTS.significant * sd else 0
