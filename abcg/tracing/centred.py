"""Priors whose coordinates are a fixed transform of their value, and which have a density."""

import math
from copy import copy
from functools import partial
from typing import Self

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.executor import DENSITY
from abcg.graph.functions import Raised
from abcg.graph.node import Array, Values, flat
from abcg.tracing import replay
from abcg.tracing.calls import Call, Index, some_rows, thinned
from abcg.tracing.confirmation import confirm, find_plan
from abcg.tracing.declared import disagreement
from abcg.tracing.discovery import WILD
from abcg.tracing.form import Prior
from abcg.tracing.maps import Fold
from abcg.tracing.non_centred import WIDENED, FromNoise
from abcg.tracing.replay import Replay, Replays, close
from abcg.tracing.tails import LOG_2, LONG_TAIL, SLOWEST_DECAY, Gaps, Tails
from abcg.tracing.transforms import Bounded, Integer, Simplex, Transform, transform_of

MOST_COMPONENTS = 20  # of a vector whose density takes a draw for each
MOST_LOST = 0.001  # the share of a prior's draws at which its density may be missing or inexact
TAIL_ERROR = 1e-4  # in nats, which the continuation of a density may be off by
# A vector's draws are cramped if a step along one axis, of this share of the way to another draw,
NUDGE = 0.01
COSTLY = 10.0  # loses more nats than this
MOST_CRAMPED = 0.1  # in more than this share of them.
SPARE_DRAWS = 30  # beyond twice its width, with which a vector's draws show their rank


class Centred(Prior):
    """A prior whose value is a ``transform`` of its coordinates, whatever its parents are."""

    centred = True
    costly_nudge = COSTLY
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
        gaps = gaps._replace(log_gap=np.where(on_bound, rounded, gaps.log_gap))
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

    def draw(self, rng: np.random.Generator, rows: int, values: Values) -> Array:
        value = self._simulate(rng, rows, values)
        z = self.transform.coordinates(value)
        if isinstance(self.transform, Integer):
            return z + rng.uniform(-0.5, 0.5, z.shape)
        if (gaps := self.transform.gaps(z)) is None:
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
        if isinstance(self.transform, Integer) or self.width > MOST_COMPONENTS:
            return False
        in_a_tail = self.transform.depths(z) > LONG_TAIL.start
        if in_a_tail.mean() < LONG_TAIL.least_share:
            return False
        long = in_a_tail & (self._tail_lengths(self.transform, z, values) > LONG_TAIL.least_length)
        return bool(long.mean() >= LONG_TAIL.least_share)

    def stretched(self, z: Array, before: Values, after: Values) -> tuple[Array, Array]:
        """Coordinates as many tail lengths out under other parents, with the log Jacobian."""
        transform = self.transform
        assert not isinstance(transform, Integer)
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
        if lost.mean() > MOST_LOST or not _spans_every_axis(step, sound):
            return False
        if self.width == 1:
            return True
        axis = rng.integers(self.width, size=(*sound.shape, 1))
        nudged = z + NUDGE * np.where(np.arange(self.width) == axis, step, 0)
        loss = self.log_density(z, values) - self.log_density(nudged, values)
        cramped = sound & ~(loss < self.costly_nudge)
        return bool(cramped.mean() <= MOST_CRAMPED)

    def _is_continued_wrongly(self, z: Array, values: Values) -> Array:
        """Which of these lie in a tail that is no parabola: (rows, groups)."""
        if (gaps := self.transform.gaps(z)) is None:
            return np.zeros(z.shape[:2], bool)
        beyond = gaps.depth > 0
        probe = np.where(beyond, gaps.value_at(lambda side: side.probe), self.transform.value(z))
        at_probe = self.transform.coordinates(probe)
        continued = self.log_density(at_probe, values) - self.transform.log_jacobian(at_probe)
        agrees = np.isclose(continued, self.density(probe, values), rtol=1e-8, atol=TAIL_ERROR)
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
    if width == 1 or len(signs) < 2 * width + SPARE_DRAWS:
        return True
    return bool(np.linalg.matrix_rank(signs.T @ signs) == width)


class Replayed(Centred):
    """Its density is read from its function."""

    def _find(self, rng: np.random.Generator, draws: Values) -> None:
        rows, few = self._few(rng, draws)
        call = self._call(rows, few)
        self.plan, replays = find_plan(rng, call)
        self.discrete = all(p.distribution.discrete for _, r in replays for p in r.pieces)
        self.folded = any(Fold in map(type, p.distribution.maps) for p in replays[0][1].pieces)
        # Most functions of one draw work on arrays too, and far quicker.
        self.spread = not self.node.vectorized and self._spreads(call, few[self.node.name])
        draws = draws if self.spread else thinned(rng, draws, self._affordable())[1]
        self._choose_transform(draws, self.discrete)

    def density(self, value: Array, values: Values) -> Array:
        call = self._call(len(value), values, self.spread, value)
        with np.errstate(all="ignore"):
            terms = replay.log_density(call, self.plan, value.reshape(call.cases + call.shape))
        return (
            terms.reshape(value.shape).sum(axis=-1)
            if self.node.shape
            else terms.reshape(value.shape[:2])
        )

    def _holds(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        call, fresh = self._call(rows, values), self._simulate(rng, rows, values)
        own = flat(values.get(self.node.name, fresh))
        return (
            all(self._has_one_measure(found) for _, found in confirm(rng, call, self.plan))
            and self._reaches(np.concatenate([fresh, own]))
            and self._gives_back(call, own, fresh)
            and (not self.spread or self._spreads(call, own))
            and self._serves_its_draws(rng, rows, values)
        )

    def _has_one_measure(self, found: Replay) -> bool:
        """A mixture of masses and a density has no coordinates, nor has a value not drawn."""
        kinds = [
            p.distribution.discrete if self.discrete else p.distribution.continuous
            for p in found.pieces
        ]
        mixed = any(piece.distribution.mixed for piece in found.pieces)  # its noise has one mode
        return all(kinds) and not mixed and found.used == math.prod(self.node.shape)

    def _gives_back(self, call: Call, own: Array, fresh: Array) -> bool:
        """The data may pull a value where no draw goes: try as far again beyond each."""
        z, start = self.transform.coordinates(own), self.transform.coordinates(fresh)
        beyond = self.transform.value(2 * z - start).reshape(call.cases + call.shape)
        found = Replays(call, self.plan, beyond, strict=True)
        return bool((close(found.result, beyond) | ~np.isfinite(found.terms)).all())

    def _spreads(self, call: Call, value: Array) -> bool:
        value = value.reshape(call.cases + call.shape)
        try:
            together = Replay(call._replace(spread=True), self.plan, value).log_density()
        except (Raised, Untraceable):
            return False
        return bool(close(together, replay.log_density(call, self.plan, value), 1).all())


class Affine(Centred):
    """A vector that is a + Bz for its normal noise z, or the exponential of that.

    Correlated effects are written in too many ways to follow, so a and B are read off draws.
    """

    def _find(self, rng: np.random.Generator, draws: Values) -> None:
        self.noise = FromNoise(rng, self.simulator, self.node, draws)
        if not self.noise.one_to_one or self.noise.folded or self.noise.width > MOST_COMPONENTS:
            raise Untraceable(f"'{self.node.name}' is not a linear map of its noise")
        rows, draws = thinned(rng, draws, self._affordable())
        self.logarithm = False
        self.logarithm = not self._solves(WIDENED * self.noise.draw(rng, rows, draws), draws)
        self._choose_transform(draws, discrete=False)

    def density(self, value: Array, values: Values) -> Array:
        z, log_jacobian = self._solve(value, values)
        return np.fmax(self.noise.log_density(z, values) - log_jacobian, -np.inf)

    def _holds(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        own = flat(values[self.node.name])
        beyond = 1.5 * self._solve(own, values)[0]
        return (
            self._solves(beyond, values)
            and self.noise.confirmed(rng, values)
            and self._solves(WIDENED * self.noise.draw(rng, rows, values), values)
            and self._reaches(np.concatenate([own, self._simulate(rng, rows, values)]))
            and self._serves_its_draws(rng, rows, values)
        )

    def _affordable(self) -> int:
        return super()._affordable() // 4  # its density takes several calls

    def _solves(self, z: Array, values: Values) -> bool:
        return bool(close(self._solve(flat(self.noise.value(z, values)), values)[0], z, 1e4).all())

    def _solve(self, value: Array, values: Values) -> tuple[Array, Array]:
        """The noise that gives these values, and the log determinant of their slope in it."""
        rows, groups, width = value.shape
        corners = np.eye(width + 1, width, -1)[:, None, None] + np.zeros(value.shape)
        tiled = some_rows(values, np.tile(np.arange(rows), width + 1))
        at = self.noise.value(corners.reshape(-1, groups, width), tiled).reshape(corners.shape)
        with np.errstate(all="ignore"):
            at, target = (np.log(at), np.log(value)) if self.logarithm else (1.0 * at, value)
            slopes = np.moveaxis(at[1:] - at[0], 0, -1)
            log_jacobian = np.linalg.slogdet(slopes)[1]
            sound = np.isfinite(log_jacobian)
            slopes[~sound] = np.eye(width)
            z = np.linalg.solve(slopes, (target - at[0])[..., None])[..., 0]
        return np.where(sound[..., None], z, np.nan), log_jacobian + self.logarithm * target.sum(
            axis=-1
        )


class Declared(Centred):
    """Its density is the user's."""

    costly_nudge = np.inf  # its function may have no noise to move, so any room is better than none

    def _find(self, rng: np.random.Generator, draws: Values) -> None:
        own = draws[self.node.name]
        self._choose_transform(draws, discrete=bool((own == np.rint(own)).all()))

    def density(self, value: Array, values: Values) -> Array:
        call = self._call(len(value), values, spread=True, value=value)._replace(role=DENSITY)
        given = value.reshape(call.cases + call.shape)

        def of_cases(index: Index, some: Call) -> Array:
            return self.simulator.declared_density(
                self.node, given[index], some.parents, some.cases
            )

        with np.errstate(all="ignore"):
            return call.evaluate(of_cases, call.cases, failed=-np.inf).reshape(value.shape[:2])

    def _holds(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        draw = partial(self._simulate, rng, rows)
        differs = disagreement(rng, self.simulator, self.node, self.density, draw, values)
        return (
            not differs
            and self._reaches(draw(values))
            and self._serves_its_draws(rng, rows, values)
        )
