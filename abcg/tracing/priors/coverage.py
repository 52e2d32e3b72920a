"""Whether a sampler in a centred prior's coordinates can reach all that its function draws.

A density may be right and yet useless. It may underflow where some draws lie, or the draws may lie
on a thin ridge, off which any step falls. Such a prior is better served by its noise.
"""

from dataclasses import dataclass

import numpy as np

from abcg.graph.values import Array, Values
from abcg.tracing.closeness import close
from abcg.tracing.discovery import WILD
from abcg.tracing.priors.centred import Centred
from abcg.tracing.priors.transforms import Integer


@dataclass(frozen=True)
class DensityDemands:
    """What a density must do for its function's draws, if a sampler is to reach them all."""

    most_lost: float = 0.001  # the share of the draws at which it may be missing or inexact
    tail_error: float = 1e-4  # in nats, which its continuation toward a bound may be off by
    relative_tail_error: float = 1e-8  # and this share of the log density, for its rounding
    nudge: float = 0.01  # a step along one axis, as a share of the way to another draw
    costly_nudge: float = 10.0  # a draw is cramped if a nudge loses more nats than this
    most_cramped: float = 0.1  # the share of the draws that may be
    spare_draws: int = 30  # beyond twice its width, with which a vector's draws show their rank


COVERAGE = DensityDemands()


def has_coordinates_for(prior: Centred, value: Array) -> bool:
    """Whether these values, (rows, groups, components), lie within the bounds of its transform."""
    again = prior.transform.value(prior.transform.coordinates(value))
    failed = ~np.isfinite(value).all(-1, keepdims=True)
    return bool((close(again, value) | failed).all())


def serves_its_draws(
    rng: np.random.Generator,
    prior: Centred,
    rows: int,
    values: Values,
    limits: DensityDemands = COVERAGE,
) -> bool:
    """Whether it has a density at nearly all fresh draws, and room to move from most of them."""
    if isinstance(prior.transform, Integer):
        return True
    value = prior.simulate(rng, rows, values)
    other = prior.simulate(rng, rows, values)
    sound = np.maximum(np.abs(value), np.abs(other)).max(axis=-1) < WILD
    z = prior.transform.coordinates(value)
    to_other = prior.transform.coordinates(other) - z

    impossible = ~np.isfinite(prior.density_as_rounded(value, values))
    lost = sound & (impossible | _is_continued_wrongly(prior, z, values, limits))
    if lost.mean() > limits.most_lost or not _spans_every_axis(to_other, sound, limits):
        return False
    if prior.width == 1:
        return True

    axis = rng.integers(prior.width, size=(*sound.shape, 1))
    nudged = z + limits.nudge * np.where(np.arange(prior.width) == axis, to_other, 0)
    loss = prior.log_density(z, values) - prior.log_density(nudged, values)
    cramped = sound & ~(loss < limits.costly_nudge)
    return bool(cramped.mean() <= limits.most_cramped)


def _is_continued_wrongly(
    prior: Centred, z: Array, values: Values, limits: DensityDemands
) -> Array:
    """Which of these coordinates lie in a tail that is no parabola: (rows, groups)."""
    transform = prior.transform
    gaps = transform.gaps(z)
    if gaps is None:
        return np.zeros(z.shape[:2], bool)
    in_a_tail = gaps.depth > 0
    value = np.where(in_a_tail, gaps.value_at(lambda side: side.tested), transform.value(z))
    tested = transform.coordinates(value)
    continued = prior.log_density(tested, values) - transform.log_jacobian(tested)
    exact = prior.density(value, values)
    agrees = np.isclose(continued, exact, limits.relative_tail_error, limits.tail_error)
    return in_a_tail.any(axis=-1) & ~agrees


def _spans_every_axis(differences: Array, sound: Array, limits: DensityDemands) -> bool:
    """Whether the differences of draws show no constant component, and no two that are tied."""
    constant = ((differences == 0) | ~sound[..., None]).all(axis=0)
    if (constant.any(axis=-1) & sound.any(axis=0)).any():
        return False
    signs = np.sign(differences[sound])
    width = differences.shape[-1]
    if width == 1 or len(signs) < 2 * width + limits.spare_draws:
        return True
    return bool(np.linalg.matrix_rank(signs.T @ signs) == width)
