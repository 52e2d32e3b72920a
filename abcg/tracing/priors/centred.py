"""Priors whose coordinates are a fixed transform of their value, and which have a density."""

import math
from copy import copy
from typing import Any, Self

import numpy as np
from typing_extensions import override

from abcg.graph.node import Node, flat
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.mcmc.moves.tail_stretch import Stretchable
from abcg.tracing.priors.angles import Circular
from abcg.tracing.priors.form import Prior
from abcg.tracing.priors.tails import LOG_2, LONG_TAIL, SLOWEST_DECAY, Gaps, Tails
from abcg.tracing.priors.transforms import Bounded, Integer, Simplex, Transform, transform_of
from abcg.tracing.rows import some_rows

JUST_OUTSIDE = 1e-6  # of a turn, where an angle must be impossible


class Centred(Prior, Stretchable):
    """A prior whose value is a ``transform`` of its coordinates, whatever its parents are.

    A subclass gives the ``density`` of the values. It calls ``_choose_transform`` once that works.
    """

    centred = True

    def __init__(
        self, rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
    ) -> None:
        super().__init__(rng, simulator, node, draws)
        self.width = math.prod(node.shape)
        self.transform: Transform = Bounded.identity(self.width)
        self.dtype: Any = float  # of its values

    def density(self, value: Array, values: Values) -> Array:
        """The log density, (rows, groups), of its values, (rows, groups, components)."""
        raise NotImplementedError

    def density_as_rounded(self, value: Array, values: Values) -> Array:
        """The ``density``, with the mass of all that rounds to it for a component on its bound."""
        gaps = self.transform.gaps(self.transform.coordinates(value))
        if gaps is None:
            return self.density(value, values)
        on_bound = (gaps.depth > 0) & (value == gaps.upper)
        log_rounded_gap = LOG_2 * gaps.of_side(lambda side: side.rounded)
        gaps = Gaps(np.where(on_bound, log_rounded_gap, gaps.log_gap), gaps.upper)
        with np.errstate(all="ignore"):
            tails = self._tails(value, gaps, values)
            masses = np.where(on_bound, log_rounded_gap + tails.log_mass_beyond(gaps.depth), 0)
            return tails.log_density(gaps.depth) + masses.sum(axis=-1)

    def simulate(self, rng: np.random.Generator, rows: int, values: Values) -> Array:
        """Real draws of its function: (rows, groups, components)."""
        return flat(self.simulator.draw(self.node, rng, rows, values))

    @override
    def draw(self, rng: np.random.Generator, rows: int, values: Values) -> Array:
        value = self.simulate(rng, rows, values)
        z = self.transform.coordinates(value)
        if isinstance(self.transform, Integer):
            return z + rng.uniform(-0.5, 0.5, z.shape)
        if not isinstance(self.transform, Bounded | Simplex):
            return z
        gaps = self.transform.gaps(z)
        if gaps is None:
            return z
        with np.errstate(all="ignore"):  # rounding has lost where in its tail a value lies
            further = self._tails(value, gaps, values).draw_depths(rng) - gaps.depth
        in_a_tail = (gaps.depth > 0) & np.isfinite(further)
        return self.transform.deepened(z, np.where(in_a_tail, further, 0))

    @override
    def value(self, z: Array, values: Values) -> Array:
        value = self.transform.value(z).astype(self.dtype, copy=False)
        return value.reshape(*z.shape[:2], *self.node.shape)

    @override
    def log_density(self, z: Array, values: Values) -> Array:
        value = self.transform.value(z)
        log_jacobian = self.transform.log_jacobian(z)
        gaps = self.transform.gaps(z)
        if gaps is None:
            return self.density(value, values) + log_jacobian
        with np.errstate(all="ignore"):
            return self._tails(value, gaps, values).log_density(gaps.depth) + log_jacobian

    # Other coordinates

    def untransformed(self) -> Self:
        """The same density, with the values themselves as coordinates unless they are whole."""
        other = copy(self)
        if not isinstance(self.transform, Integer):
            other.width = math.prod(self.node.shape)
            other.transform = Bounded.identity(other.width)
        return other

    def on_a_circle(self, transform: Circular, draws: Values) -> Self | None:
        """The same density in these coordinates, or None if it has values beyond their turn."""
        shape = flat(draws[self.node.name]).shape
        start, length = transform.turn
        for outside in (start - JUST_OUTSIDE * length, start + (1 + JUST_OUTSIDE) * length):
            if np.isfinite(self.density(np.full(shape, outside), draws)).any():
                return None
        other = self.untransformed()
        other.transform = transform
        return other

    def _choose_transform(self, draws: Values, discrete: bool) -> None:
        """Take the transform that frees the bounds which these draws and the density show."""

        def is_possible(value: Array) -> bool:
            return bool(np.isfinite(self.density(value, draws)).any())

        drawn = flat(draws[self.node.name])
        self.dtype = drawn.dtype if discrete else float
        self.transform = transform_of(drawn, is_possible, discrete)
        self.width = self.transform.coordinates(drawn).shape[-1]

    # Tails

    @override
    def lies_in_long_tails(self, z: Array, values: Values) -> bool:
        transform = self.transform
        if not isinstance(transform, Bounded | Simplex) or self.width > LONG_TAIL.most_components:
            return False
        in_a_tail = transform.depths(z) > LONG_TAIL.start
        if in_a_tail.mean() < LONG_TAIL.least_share:
            return False
        is_long = self._tail_lengths(transform, z, values) > LONG_TAIL.least_length
        return bool((in_a_tail & is_long).mean() >= LONG_TAIL.least_share)

    @override
    def stretched(self, z: Array, before: Values, after: Values) -> tuple[Array, Array]:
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
        in_a_tail = depths > LONG_TAIL.start
        components = depths.shape[-1]
        # The first point has every tail at that depth. Each later one takes a component further.
        steps = np.eye(components + 1, components, -1)[:, None, None] * LONG_TAIL.step
        further = np.where(in_a_tail, LONG_TAIL.measured_at + steps - depths, 0)
        points = transform.deepened(z, further)
        tiled = some_rows(values, np.tile(np.arange(len(z)), components + 1))
        with np.errstate(all="ignore"):
            at_points = self.log_density(np.concatenate(points), tiled).reshape(points.shape[:3])
            decay = np.moveaxis(at_points[0] - at_points[1:], 0, -1) / LONG_TAIL.step
        return 1 / np.fmax(np.fmin(decay, 1), SLOWEST_DECAY)

    def _tails(self, value: Array, gaps: Gaps, values: Values) -> Tails:
        """The density's continuation, for the components that lie too near a bound."""

        def density(points: Array, rows: Array) -> Array:
            return self.density(points, some_rows(values, rows))

        return Tails.measured(density, value, gaps)
