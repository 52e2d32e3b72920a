"""The three sources of a centred prior's density: a replay, a linear map of noise, and the user."""

import math
from functools import partial

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.executor import DENSITY
from abcg.graph.functions import Raised
from abcg.graph.node import Array, Values, flat
from abcg.tracing import replay
from abcg.tracing.calls import Call, Index
from abcg.tracing.closeness import close
from abcg.tracing.confirmation import confirm, find_plan
from abcg.tracing.declared import disagreement
from abcg.tracing.maps import Fold
from abcg.tracing.priors.centred import Centred
from abcg.tracing.priors.non_centred import WIDENED, FromNoise
from abcg.tracing.replay import Replay, Replays
from abcg.tracing.rows import some_rows, thinned

MOST_COMPONENTS = 20  # of a vector whose density takes a draw for each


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
