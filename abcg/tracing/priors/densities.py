"""The three sources of a centred prior's density: a replay, a linear map of noise, and the user."""

import math
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
from typing_extensions import override

from abcg.errors import Untraceable
from abcg.graph.cases import Index
from abcg.graph.executor import DENSITY
from abcg.graph.functions import Raised
from abcg.graph.node import Node, flat
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.tracing.calls import TracedCall
from abcg.tracing.closeness import close
from abcg.tracing.confirmation import confirm, find_routing
from abcg.tracing.declared import disagreement
from abcg.tracing.density import Replays, log_density
from abcg.tracing.maps.coarse import Fold
from abcg.tracing.priors.centred import Centred
from abcg.tracing.priors.coverage import COVERAGE, has_coordinates_for, serves_its_draws
from abcg.tracing.priors.non_centred import WIDENED, FromNoise
from abcg.tracing.replay import Replay
from abcg.tracing.rows import some_rows, thinned

MOST_COMPONENTS = 20  # of an affine vector, whose density takes a draw for each
AFFINE_COST = 4  # that density is taken to cost so many draws, in the size of a test
FURTHER_OUT = 1.5  # its map is also tested at this multiple of the noise of each given draw
NOISE_SCALE = 1e4  # lets the noise that is solved for be off by 1e-5, since a matrix is inverted

# The function of a declared density may have no noise to move, so any room is better than none.
COVERAGE_IF_DECLARED = replace(COVERAGE, costly_nudge=np.inf)


class Replayed(Centred):
    """A prior whose density is read from its function, by replays."""

    def __init__(
        self, rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
    ) -> None:
        super().__init__(rng, simulator, node, draws)
        rows, few = self._rows_to_survey(rng, draws)
        call = self._call(rows, few)
        self.routing, attempts = find_routing(rng, call)
        replays = [replay for _, replay in attempts]
        self.discrete = all(
            piece.distribution.discrete for replay in replays for piece in replay.pieces
        )
        self.folded = any(Fold in map(type, piece.distribution.maps) for piece in replays[0].pieces)
        # Most functions of one draw work on arrays too, and far quicker.
        self.broadcast = not node.vectorized and self._can_be_broadcast(call, few[node.name])
        if not self.broadcast:
            _, draws = thinned(rng, draws, self._affordable_rows())
        self._choose_transform(draws, self.discrete)

    @override
    def density(self, value: Array, values: Values) -> Array:
        call = self._call(len(value), values, self.broadcast, value)
        with np.errstate(all="ignore"):
            terms = log_density(call, self.routing, value.reshape(call.cases + call.shape))
        if not self.node.shape:
            return terms.reshape(value.shape[:2])
        return terms.reshape(value.shape).sum(axis=-1)

    @override
    def _holds(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        call = self._call(rows, values)
        fresh = self.simulate(rng, rows, values)
        given = flat(values.get(self.node.name, fresh))
        if not all(self._has_one_measure(replay) for _, replay in confirm(rng, call, self.routing)):
            return False
        if not has_coordinates_for(self, np.concatenate([fresh, given])):
            return False
        if not self._holds_further_out(call, given, fresh):
            return False
        if self.broadcast and not self._can_be_broadcast(call, given):
            return False
        return serves_its_draws(rng, self, rows, values)

    def _has_one_measure(self, replay: Replay) -> bool:
        """Whether every component is drawn, and all are continuous or all discrete.

        No coordinates serve masses together with a density. A mixture is refused too, since its
        values have two modes where its noise has one.
        """
        for piece in replay.pieces:
            distribution = piece.distribution
            is_of_the_kind = distribution.discrete if self.discrete else distribution.continuous
            if not is_of_the_kind or distribution.is_mixture:
                return False
        return replay.queue.taken == math.prod(self.node.shape)

    def _holds_further_out(self, call: TracedCall, given: Array, fresh: Array) -> bool:
        """Whether the function returns what it is handed, as far again beyond each given value.

        The data may pull a value where no draw goes, past a limit that is set out of sight.
        """
        z = self.transform.coordinates(given)
        start = self.transform.coordinates(fresh)
        beyond = self.transform.value(2 * z - start).reshape(call.cases + call.shape)
        replays = Replays(call, self.routing, beyond, strict=True)
        return bool((close(replays.result, beyond) | ~np.isfinite(replays.terms)).all())

    def _can_be_broadcast(self, call: TracedCall, value: Array) -> bool:
        """Whether one replay of all the cases gives the densities that they have singly."""
        value = value.reshape(call.cases + call.shape)
        try:
            together = Replay(call._replace(broadcast=True), self.routing, value).log_density()
        except (Raised, Untraceable):
            return False
        return bool(close(together, log_density(call, self.routing, value), scale=1).all())


class Affine(Centred):
    """A vector that is a + Bz for its normal noise z, or the exponential of that.

    Correlated effects are written in too many ways to follow. So a is read off a call with no
    noise, and each column of B off a call with a unit vector. The density is φ(z) / |det B|.
    """

    def __init__(
        self, rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
    ) -> None:
        super().__init__(rng, simulator, node, draws)
        self.noise = FromNoise.found(rng, simulator, node, draws)
        if not self.noise.one_to_one or self.noise.folded or self.noise.width > MOST_COMPONENTS:
            raise Untraceable(f"'{node.name}' is not a linear map of its noise")
        rows, draws = thinned(rng, draws, self._affordable_rows())
        self.is_exponential = False
        if not self._recovers(WIDENED * self.noise.draw(rng, rows, draws), draws):
            self.is_exponential = True  # or else it is neither, which its test will show
        self._choose_transform(draws, discrete=False)

    @override
    def on(self, simulator: Simulator) -> Self:
        other = super().on(simulator)
        other.noise = self.noise.on(simulator)
        return other

    @override
    def density(self, value: Array, values: Values) -> Array:
        z, log_jacobian = self._solve(value, values)
        return np.fmax(self.noise.log_density(z, values) - log_jacobian, -np.inf)

    @override
    def _holds(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        given = flat(values[self.node.name])
        z, _ = self._solve(given, values)
        is_affine = (
            self._recovers(FURTHER_OUT * z, values)
            and self.noise.confirmed(rng, values)
            and self._recovers(WIDENED * self.noise.draw(rng, rows, values), values)
        )
        return (
            is_affine
            and has_coordinates_for(self, np.concatenate([given, self.simulate(rng, rows, values)]))
            and serves_its_draws(rng, self, rows, values)
        )

    @override
    def _affordable_rows(self) -> int:
        return super()._affordable_rows() // AFFINE_COST

    def _recovers(self, z: Array, values: Values) -> bool:
        """Whether this noise is found again from the values that the function makes of it."""
        solved, _ = self._solve(flat(self.noise.value(z, values)), values)
        return bool(close(solved, z, NOISE_SCALE).all())

    def _solve(self, value: Array, values: Values) -> tuple[Array, Array]:
        """The noise that gives these values, and the log determinant of their slope in it."""
        rows, groups, width = value.shape
        corners = np.eye(width + 1, width, -1)[:, None, None] + np.zeros(value.shape)
        tiled = some_rows(values, np.tile(np.arange(rows), width + 1))
        at_corners = self.noise.value(corners.reshape(-1, groups, width), tiled)
        at_corners = 1.0 * at_corners.reshape(corners.shape)
        with np.errstate(all="ignore"):
            if self.is_exponential:
                at_corners = np.log(at_corners)
                value = np.log(value)
            intercept = at_corners[0]
            slopes = np.moveaxis(at_corners[1:] - intercept, 0, -1)
            _, log_jacobian = np.linalg.slogdet(slopes)
            regular = np.isfinite(log_jacobian)
            slopes[~regular] = np.eye(width)  # one singular case must not stop the others
            z = np.linalg.solve(slopes, (value - intercept)[..., None])[..., 0]
        if self.is_exponential:
            log_jacobian = log_jacobian + value.sum(axis=-1)
        return np.where(regular[..., None], z, np.nan), log_jacobian


class DeclaredPrior(Centred):
    """A prior whose density is the user's ``log_density``."""

    def __init__(
        self, rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
    ) -> None:
        super().__init__(rng, simulator, node, draws)
        drawn = draws[node.name]
        self._choose_transform(draws, discrete=bool((drawn == np.rint(drawn)).all()))

    @override
    def density(self, value: Array, values: Values) -> Array:
        call = self._call(len(value), values, broadcast=True, value=value)._replace(role=DENSITY)
        given = value.reshape(call.cases + call.shape)

        def work(index: Index, part: TracedCall) -> Array:
            return self.simulator.declared_density(
                self.node, given[index], part.parents, part.cases
            )

        with np.errstate(all="ignore"):
            return call.evaluate(work, call.cases, failed=-np.inf).reshape(value.shape[:2])

    @override
    def _holds(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        draw = partial(self.simulate, rng, rows)
        return (
            not disagreement(rng, self.simulator, self.node, self.density, draw, values)
            and has_coordinates_for(self, draw(values))
            and serves_its_draws(rng, self, rows, values, COVERAGE_IF_DECLARED)
        )
