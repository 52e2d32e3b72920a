"""Priors whose coordinates are a fixed transform of their value, and which have a density."""

import math
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from abcg.graph.node import Array, Values, flat
from abcg.tracing.closeness import close
from abcg.tracing.discovery import WILD
from abcg.tracing.priors.angles import Circular
from abcg.tracing.priors.form import Prior
from abcg.tracing.priors.tails import LOG_2, LONG_TAIL, SLOWEST_DECAY, Gaps, Tails
from abcg.tracing.priors.transforms import Bounded, Integer, Simplex, Transform, transform_of
from abcg.tracing.rows import some_rows

JUST_OUTSIDE = 1e-6  # of a turn, where an angle must be impossible


@dataclass(frozen=True)
class Coverage:
    """What a density must do for its function's draws, if a sampler is to reach them all."""

    most_lost: float = 0.001  # the share of the draws at which it may be missing or inexact
    tail_error: float = 1e-4  # in nats, which its continuation toward a bound may be off by
    nudge: float = 0.01  # a step along one axis, as a share of the way to another draw
    costly_nudge: float = 10.0  # a draw is cramped if a nudge loses more nats than this
    most_cramped: float = 0.1  # the share of the draws that may be
    spare_draws: int = 30  # beyond twice its width, with which a vector's draws show their rank


COVERAGE = Coverage()


class Centred(Prior):
    """A prior whose value is a ``transform`` of its coordinates, whatever its parents are."""

    centred = True
    costly_nudge = COVERAGE.costly_nudge
    transform: Transform

    def density(self, value: Array, values: Values) -> Array:
        """In logarithms, of values (rows, groups, components): (rows, groups)."""
        raise NotImplementedError

    def density_as_rounded(self, value: Array, values: Values) -> Array:
        """As ``density``, but a component on its bound has the mass of all that rounds to it."""
        if (gaps := self.transform.gaps(self.transform.coordinates(value))) is None:
            return self.density(value, values)
        on_bound = (gaps.depth > 0) & (value == gaps.upper)
        rounded = LOG_2 * gaps.of_side(lambda side: side.rounded)
        gaps = Gaps(np.where(on_bound, rounded, gaps.log_gap), gaps.upper)
        with np.errstate(all="ignore"):
            tails = self._tails(value, gaps, values)
            masses = np.where(on_bound, rounded + tails.log_mass_beyond(gaps.depth), 0)
            return tails.log_density(gaps.depth) + masses.sum(axis=-1)

    def untransformed(self) -> Self:
        """The same density, with the values themselves as coordinates unless they are whole."""
        other = copy(self)
        if not isinstance(self.transform, Integer):
            other.width = math.prod(self.node.shape)
            other.transform = Bounded(*np.zeros((2, other.width), bool))
        return other

    def on_a_circle(self, transform: Circular, draws: Values) -> Self | None:
        """The same density in these coordinates, or None if it has values beyond their turn."""
        value, (start, length) = flat(draws[self.node.name]), transform.turn
        for outside in (start - JUST_OUTSIDE * length, start + (1 + JUST_OUTSIDE) * length):
            if np.isfinite(self.density(np.full(value.shape, outside), draws)).any():
                return None
        other = self.untransformed()
        other.transform = transform
        return other

    def draw(self, rng: np.random.Generator, rows: int, values: Values) -> Array:
        value = self._simulate(rng, rows, values)
        z = self.transform.coordinates(value)
        if isinstance(self.transform, Integer):
            return z + rng.uniform(-0.5, 0.5, z.shape)
        if isinstance(self.transform, Circular) or (gaps := self.transform.gaps(z)) is None:
            return z
        with np.errstate(all="ignore"):  # rounding has lost where in its tail a value lies
            further = self._tails(value, gaps, values).draw_depths(rng) - gaps.depth
        in_a_tail = (gaps.depth > 0) & np.isfinite(further)
        return self.transform.deepened(z, np.where(in_a_tail, further, 0))

    def value(self, z: Array, values: Values) -> Array:
        value = self.transform.value(z).astype(self.dtype, copy=False)
        return value.reshape(*z.shape[:2], *self.node.shape)

    def log_density(self, z: Array, values: Values) -> Array:
        value, log_jacobian = self.transform.value(z), self.transform.log_jacobian(z)
        if (gaps := self.transform.gaps(z)) is None:
            return self.density(value, values) + log_jacobian
        with np.errstate(all="ignore"):
            return self._tails(value, gaps, values).log_density(gaps.depth) + log_jacobian

    def lies_in_long_tails(self, z: Array, values: Values) -> bool:
        """Whether many of these coordinates lie near a bound, where the density falls slowly."""
        if (
            not isinstance(self.transform, Bounded | Simplex)
            or self.width > LONG_TAIL.most_components
        ):
            return False
        in_a_tail = self.transform.depths(z) > LONG_TAIL.start
        if in_a_tail.mean() < LONG_TAIL.least_share:
            return False
        long = in_a_tail & (self._tail_lengths(self.transform, z, values) > LONG_TAIL.least_length)
        return bool(long.mean() >= LONG_TAIL.least_share)

    def stretched(self, z: Array, before: Values, after: Values) -> tuple[Array, Array]:
        """Coordinates as many tail lengths out under other parents, with the log Jacobian."""
        transform = self.transform
        assert isinstance(transform, Bounded | Simplex)
        excess = np.fmax(transform.depths(z) - LONG_TAIL.start, 0)
        ratio = self._tail_lengths(transform, z, after) / self._tail_lengths(transform, z, before)
        log_jacobian = np.where(excess > 0, np.log(ratio), 0).sum(axis=-1)
        return transform.deepened(z, excess * (ratio - 1)), log_jacobian

    def _tail_lengths(self, transform: Bounded | Simplex, z: Array, values: Values) -> Array:
        """For each component in a tail, the depth over which the density falls by a nat.

        It is measured at a fixed depth, so that a stretch does not change it, and can be undone.
        """
        depths = transform.depths(z)
        in_a_tail, components = depths > LONG_TAIL.start, depths.shape[-1]
        steps = np.eye(components + 1, components, -1)[:, None, None] * LONG_TAIL.step
        points = transform.deepened(z, np.where(in_a_tail, LONG_TAIL.probe + steps - depths, 0))
        tiled = some_rows(values, np.tile(np.arange(len(z)), components + 1))
        with np.errstate(all="ignore"):
            found = self.log_density(np.concatenate(points), tiled).reshape(points.shape[:3])
            decay = np.moveaxis(found[0] - found[1:], 0, -1) / LONG_TAIL.step
        return 1 / np.fmax(np.fmin(decay, 1), SLOWEST_DECAY)

    def _tails(self, value: Array, gaps: Gaps, values: Values) -> Tails:
        def density(points: Array, rows: Array) -> Array:
            return self.density(points, some_rows(values, rows))

        return Tails.measured(density, value, gaps)

    def _serves_its_draws(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        """Whether a sampler in these coordinates reaches all that the function draws."""
        if isinstance(self.transform, Integer):
            return True
        value, other = (self._simulate(rng, rows, values) for _ in range(2))
        sound = np.maximum(np.abs(value), np.abs(other)).max(axis=-1) < WILD
        z = self.transform.coordinates(value)
        step = self.transform.coordinates(other) - z
        impossible = ~np.isfinite(self.density_as_rounded(value, values))
        lost = sound & (impossible | self._is_continued_wrongly(z, values))
        if lost.mean() > COVERAGE.most_lost or not _spans_every_axis(step, sound):
            return False
        if self.width == 1:
            return True
        axis = rng.integers(self.width, size=(*sound.shape, 1))
        nudged = z + COVERAGE.nudge * np.where(np.arange(self.width) == axis, step, 0)
        loss = self.log_density(z, values) - self.log_density(nudged, values)
        cramped = sound & ~(loss < self.costly_nudge)
        return bool(cramped.mean() <= COVERAGE.most_cramped)

    def _is_continued_wrongly(self, z: Array, values: Values) -> Array:
        """Which of these lie in a tail that is no parabola: (rows, groups)."""
        if (gaps := self.transform.gaps(z)) is None:
            return np.zeros(z.shape[:2], bool)
        beyond = gaps.depth > 0
        probe = np.where(beyond, gaps.value_at(lambda side: side.probe), self.transform.value(z))
        at_probe = self.transform.coordinates(probe)
        continued = self.log_density(at_probe, values) - self.transform.log_jacobian(at_probe)
        agrees = np.isclose(
            continued, self.density(probe, values), rtol=1e-8, atol=COVERAGE.tail_error
        )
        return beyond.any(axis=-1) & ~agrees

    def _choose_transform(self, draws: Values, discrete: bool) -> None:
        own = flat(draws[self.node.name])
        self.dtype = own.dtype if discrete else float
        self.transform = transform_of(
            own, lambda value: bool(np.isfinite(self.density(value, draws)).any()), discrete
        )
        self.width = self.transform.coordinates(own).shape[-1]

    def _simulate(self, rng: np.random.Generator, rows: int, values: Values) -> Array:
        return flat(self.simulator.draw(self.node, rng, rows, values))

    def _reaches(self, value: Array) -> bool:
        """Whether the coordinates cover these values."""
        again = self.transform.value(self.transform.coordinates(value))
        return bool((close(again, value) | ~np.isfinite(value).all(-1, keepdims=True)).all())


def _spans_every_axis(step: Array, sound: Array) -> bool:
    """False if the differences of draws show a constant component, or two that are tied."""
    constant = ((step == 0) | ~sound[..., None]).all(axis=0)
    if (constant.any(axis=-1) & sound.any(axis=0)).any():
        return False
    signs, width = np.sign(step[sound]), step.shape[-1]
    if width == 1 or len(signs) < 2 * width + COVERAGE.spare_draws:
        return True
    return bool(np.linalg.matrix_rank(signs.T @ signs) == width)
