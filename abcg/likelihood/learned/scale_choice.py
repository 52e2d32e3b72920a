"""The scales that could suit a response, as its simulations show them.

The kind of its values comes first: on a grid, among a few levels, or real with some point masses.
Each warp that their range allows then gives a scale, and so does each set of bounds. The contest
of ``selection.py`` picks among those.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from abcg.graph.support import Support
from abcg.graph.values import Array
from abcg.likelihood.examples import Examples
from abcg.likelihood.learned import bounds, masses
from abcg.likelihood.learned.masses import REPETITION, Mass
from abcg.likelihood.learned.scale import Scale


@dataclass(frozen=True)
class Discreteness:
    """What shows that a response is discrete."""

    few_values: int = 64  # so few different values are discrete, whatever their spacing
    examples_a_level: int = 5  # if there are so many examples for each, on average
    repeated_share: float = 0.2  # of the examples must repeat a value, for a grid to be sought
    off_grid: float = 1e-3  # steps by which a value may miss the grid
    finest_step: float = 1e-8
    most_counted: int = 20_000  # examples, among which different values are counted


DISCRETENESS = Discreteness()
NEAREST_SHARE = 0.05  # of the gaps to a bound, at which it is compared with a mass


def scales_of(simulated: Examples, observed: Examples, covariates: int) -> list[Scale]:
    """List the scales without bounds. The first ``covariates`` numbers of a row are covariates."""
    scale = _kind(simulated, observed.y, covariates)
    y = np.append(simulated.y, observed.y)
    support = Support(y)
    if not support.non_negative or scale.levels is not None:
        warps = ["none"]
    elif scale.step:
        is_wide = y.max() > DISCRETENESS.few_values * scale.step
        warps = ["root", "none", "log"] if is_wide else ["root", "none"]
    else:
        warps = ["none", "log", "logit"] if support.unit else ["none", "log"]
    return [replace(scale, warp=warp).standardised(simulated, observed) for warp in warps]


def with_bounds(
    scales: list[Scale], simulated: Examples, observed: Examples, covariates: int, unscaled: Array
) -> tuple[list[Scale], bool]:
    """Add the scales between the response's bounds, and say whether its density jumps at one.

    ``covariates`` and ``unscaled`` are as `bounds.find_edge` takes them.
    """
    scale = replace(scales[0], warp="bounded")
    amounts = scale.amounts(simulated)
    different = len(np.unique(amounts.y[: DISCRETENESS.most_counted]))
    if scale.levels is not None or different <= DISCRETENESS.few_values:
        return scales, False
    edges = list(_edges(scale, amounts, covariates, unscaled))
    if not edges:
        return scales, False
    found = [edge.bound for edge in edges]
    sets = [found]
    has_no_lower = found[0].side > 0
    if has_no_lower and amounts.y.min() > 0 and observed.y.min() >= 0:
        sets.append([bounds.zero(scale.least), *found])
    bounded = [replace(scale, bounds=each).standardised(simulated, observed) for each in sets]
    return scales + bounded, any(edge.jumps for edge in edges)


def categories(values: Array, scale: Scale) -> Scale:
    """Return the scale with a mass at each value. A regression still takes them as cells."""
    inner = len(values) - 2
    sides = np.concatenate([[-1], np.zeros(max(inner, 0), int), [1]]).tolist()
    at_each = [Mass(float(value), side=side) for value, side in zip(values, sides, strict=False)]
    return replace(scale, masses=at_each, categorical=True)


def _edges(
    scale: Scale, amounts: Examples, covariates: int, unscaled: Array
) -> Iterator[bounds.Edge]:
    """Yield the edges that neither a logarithm nor a mass's tail already serves."""
    for side in (-1, 1):
        edge = bounds.find_edge(amounts, side, scale.step, covariates, unscaled)
        if edge is None:
            continue
        served = [mass(amounts.numbers) for mass in scale.masses if mass.side == side]
        if side < 0 and amounts.y.min() > 0:
            served.append(np.zeros(1))
        at = edge.bound(amounts, amounts.parents)
        gaps = edge.bound.gaps(amounts, scale.step)
        near = gaps <= np.quantile(gaps, NEAREST_SHARE)
        if not any(np.median(np.abs(at - end)[near]) <= np.median(gaps[near]) for end in served):
            yield edge


def _kind(examples: Examples, observed: Array, covariates: int) -> Scale:
    """Return a scale with the response's grid or levels and its masses, but no warp or unit."""
    count = len(examples.y)
    values, counts = np.unique(examples.y, return_counts=True)
    step = _step(values, counts)
    least = values[values > 0].min(initial=1.0) / 2
    has_levels = (
        1 < len(values) <= min(DISCRETENESS.few_values, count / DISCRETENESS.examples_a_level)
    )
    if not step and not has_levels:
        return Scale(masses=masses.of_amounts(examples, covariates), least=least)
    levels = None if step else values
    scale = Scale(step, levels, masses.of_counts(examples, step or 1e-300), least=least)
    # Only if the last value is common is no further one to be expected.
    is_closed = counts[-1] >= REPETITION.least_share * count
    if len(values) <= REPETITION.most_masses and is_closed and np.isin(observed, values).all():
        return categories(values, scale)
    return scale


def _step(values: Array, counts: Array) -> float:
    """Return the step of the grid that these different values lie on, or zero."""
    if Support(values).whole:
        return 1.0
    if len(values) == 1 or counts[counts > 1].sum() <= DISCRETENESS.repeated_share * counts.sum():
        return 0.0
    step = np.diff(np.unique(values.round(10))).min(initial=np.inf)
    on_grid = np.allclose(values / step, np.rint(values / step), rtol=0, atol=DISCRETENESS.off_grid)
    return step if on_grid and DISCRETENESS.finest_step < step < np.inf else 0.0
