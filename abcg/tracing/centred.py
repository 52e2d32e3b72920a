"""Priors whose coordinates are a fixed transform of their value, and which have a density."""

import math

import numpy as np

from abcg.graph.node import Array, Node, Raised, Values, flat
from abcg.graph.simulator import Simulator
from abcg.tracing import replay
from abcg.tracing.calls import (
    SURVEYED_ROWS,
    Call,
    affordable,
    prior_call,
    some_rows,
    thinned,
)
from abcg.tracing.confirmation import confirm, find_plan
from abcg.tracing.declared import disagreement
from abcg.tracing.generator import Untraceable
from abcg.tracing.maps import Fold
from abcg.tracing.non_centred import WIDENED, FromNoise
from abcg.tracing.replay import Replay, Replays, close
from abcg.tracing.transforms import Integer, transform_of

MOST_COMPONENTS = 20  # of a vector whose density takes a draw for each


class Centred:
    centred, smooth = True, True

    def __init__(self, simulator: Simulator, node: Node, draws: Values, discrete: bool) -> None:
        self.simulator, self.node = simulator, node
        own = flat(draws[node.name])
        self.dtype = own.dtype if discrete else float
        self.transform = transform_of(
            own, lambda value: bool(np.isfinite(self.density(value, draws)).any()), discrete
        )
        self.width = self.transform.coordinates(own).shape[-1]

    def density(self, value: Array, values: Values) -> Array:
        """In logarithms, of values (rows, groups, components): (rows, groups)."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, rows: int, values: Values) -> Array:
        z = self.transform.coordinates(self._simulate(rng, rows, values))
        return z + rng.uniform(-0.5, 0.5, z.shape) if isinstance(self.transform, Integer) else z

    def value(self, z: Array, values: Values) -> Array:
        value = self.transform.value(z).astype(self.dtype, copy=False)
        return value.reshape(*z.shape[:2], *self.node.shape)

    def log_density(self, z: Array, values: Values) -> Array:
        return self.density(self.transform.value(z), values) + self.transform.log_jacobian(z)

    def _simulate(self, rng: np.random.Generator, rows: int, values: Values) -> Array:
        return flat(self.simulator.draw(self.node, rng, rows, values))

    def _reaches(self, value: Array) -> bool:
        """Whether the coordinates cover these values."""
        again = self.transform.value(self.transform.coordinates(value))
        return bool((close(again, value) | ~np.isfinite(value).all(-1, keepdims=True)).all())


class Replayed(Centred):
    """Its density is read from its function."""

    def __init__(
        self, rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
    ) -> None:
        rows, few = thinned(
            rng, draws, min(SURVEYED_ROWS, affordable(simulator, node, node.vectorized))
        )
        call = prior_call(simulator, node, rows, few)
        self.plan, replays = find_plan(rng, call)
        self.discrete = all(p.distribution.discrete for _, r in replays for p in r.pieces)
        self.folded = any(Fold in map(type, p.distribution.maps) for p in replays[0][1].pieces)
        # Most functions of one draw work on arrays too, and far quicker.
        self.spread = not node.vectorized and self._spreads(call, few[node.name])
        draws = thinned(rng, draws, affordable(simulator, node, node.vectorized or self.spread))[1]
        super().__init__(simulator, node, draws, self.discrete)

    def density(self, value: Array, values: Values) -> Array:
        call = prior_call(self.simulator, self.node, len(value), values, self.spread)
        with np.errstate(all="ignore"):
            terms = replay.log_density(call, self.plan, value.reshape(call.cases + call.shape))
        return (
            terms.reshape(value.shape).sum(axis=-1)
            if self.node.shape
            else terms.reshape(value.shape[:2])
        )

    def confirmed(self, rng: np.random.Generator, values: Values) -> bool:
        rows, values = thinned(
            rng, values, affordable(self.simulator, self.node, self.node.vectorized)
        )
        call = prior_call(self.simulator, self.node, rows, values)
        with np.errstate(all="ignore"):
            try:
                replays = [found for _, found in confirm(rng, call, self.plan)]
                fresh = self._simulate(rng, rows, values)
                own = flat(values.get(self.node.name, fresh))
                return (
                    all(map(self._has_one_measure, replays))
                    and self._reaches(np.concatenate([fresh, own]))
                    and self._gives_back(call, own, fresh)
                    and (not self.spread or self._spreads(call, own))
                )
            except Untraceable:
                return False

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

    def __init__(
        self, rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
    ) -> None:
        self.noise = FromNoise(rng, simulator, node, draws)
        if not self.noise.one_to_one or self.noise.folded or self.noise.width > MOST_COMPONENTS:
            raise Untraceable(f"'{node.name}' is not a linear map of its noise")
        rows, draws = thinned(rng, draws, affordable(simulator, node, node.vectorized) // 4)
        self.logarithm = False
        self.logarithm = not self._solves(rng, rows, draws)
        super().__init__(simulator, node, draws, discrete=False)

    def density(self, value: Array, values: Values) -> Array:
        z, log_jacobian = self._solve(value, values)
        return np.fmax(self.noise.log_density(z, values) - log_jacobian, -np.inf)

    def confirmed(self, rng: np.random.Generator, values: Values) -> bool:
        most = affordable(self.simulator, self.node, self.node.vectorized) // 4
        rows, values = thinned(rng, values, most)
        own = flat(values[self.node.name])
        with np.errstate(all="ignore"):
            again = flat(self.noise.value(1.5 * self._solve(own, values)[0], values))
            beyond = close(self._solve(again, values)[0], 1.5 * self._solve(own, values)[0], 1e4)
            return (
                bool(beyond.all())
                and self.noise.confirmed(rng, values)
                and self._solves(rng, rows, values)
                and self._reaches(np.concatenate([own, self._simulate(rng, rows, values)]))
            )

    def _solves(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        z = WIDENED * self.noise.draw(rng, rows, values)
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

    def __init__(
        self, rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
    ) -> None:
        own = draws[node.name]
        super().__init__(simulator, node, draws, discrete=bool((own == np.rint(own)).all()))

    def density(self, value: Array, values: Values) -> Array:
        own = value.reshape(*value.shape[:2], *self.node.shape)
        try:
            with np.errstate(all="ignore"):
                return self.simulator.log_density(self.node, values | {self.node.name: own})
        except Raised:
            if len(value) == 1:
                return np.full(value.shape[:2], -np.inf)
            rows = [slice(i, i + 1) for i in range(len(value))]
            return np.concatenate([self.density(value[i], some_rows(values, i)) for i in rows])

    def confirmed(self, rng: np.random.Generator, values: Values) -> bool:
        rows, values = thinned(
            rng, values, affordable(self.simulator, self.node, self.node.vectorized)
        )

        def draw(parents: Values) -> Array:
            return self._simulate(rng, rows, parents)

        with np.errstate(all="ignore"):
            differs = disagreement(rng, self.simulator, self.node, self.density, draw, values)
            return not differs and self._reaches(draw(values))
