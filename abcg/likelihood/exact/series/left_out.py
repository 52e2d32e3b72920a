"""The density of each row given all the others, for a likelihood that is traced or given.

Let f be a row's density given the earlier rows, and L that of the other rows that depend on it.
Then

    1 / p(yᵢ | y₋ᵢ) = E[L(y′)] / (f(yᵢ) L(yᵢ)),        over y′ drawn from f.

A few draws of y′ give that without bias, and it is this reciprocal that cross-validation averages.
Rows that lie further apart than ties reach are drawn in the same replay.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special
from typing_extensions import override

from abcg.errors import Untraceable
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.exact import DeclaredLikelihood, TracedLikelihood
from abcg.likelihood.exact.continuation import with_gaps_drawn
from abcg.likelihood.exact.linear.noise_map import taken
from abcg.likelihood.exact.rectangle import Rectangle, by_length
from abcg.likelihood.exact.series import ties
from abcg.likelihood.protocol import BoundLikelihood, LeavingOut, Likelihood
from abcg.tracing.density import log_density
from abcg.tracing.routing import Routing
from abcg.tracing.rows import count_rows


@dataclass(frozen=True)
class Redrawing:
    """How often each row is drawn again, at each draw of the parameters."""

    fewest: int = 8  # a series that cannot afford so many is scored given only its earlier rows
    most: int = 32
    most_cost: float = 1e6  # at one draw, in values of a normal density
    replays: int = 3  # that each takes: two to draw, and one for the density
    least_mean: float = 1e-5  # of L(y′) / L(yᵢ), so that a row's score is finite
    cells_at_once: int = 1_000_000  # which bounds the memory


REDRAWING = Redrawing()


@dataclass(frozen=True, eq=False)
class WithLaterRows(BoundLikelihood, LeavingOut):
    """A ``bound`` likelihood, with another way to ``score`` its rows, at some ``further_cost``."""

    bound: BoundLikelihood
    score: Callable[[Values], Array]
    further_cost: float

    @property
    @override
    def sizes(self) -> Array:
        return self.bound.sizes

    @property
    @override
    def cost(self) -> float:
        return self.bound.cost + self.further_cost

    @override
    def __call__(self, values: Values) -> Array:
        return self.bound(values)

    @override
    def by_row(self, values: Values) -> Array:
        return self.bound.by_row(values)

    @override
    def left_out(self, values: Values) -> Array:
        with np.errstate(all="ignore"):
            return self.score(values)


def with_later_rows(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    likelihood: Likelihood,
    bound: BoundLikelihood,
    draws: Values,
) -> WithLaterRows | None:
    """A series' likelihood that can leave a row out, or None if that cannot be done or afforded."""
    if isinstance(likelihood, DeclaredLikelihood):
        return _of_linear(rng, simulator, node, bound, draws, at_any_cost=False)
    if not isinstance(likelihood, TracedLikelihood):
        return None
    routing = likelihood.routing
    rectangles = list(by_length(simulator, node))
    has_vectors = any(ties.draws_vectors(each, routing, draws) for each in rectangles)
    exact = _of_linear(rng, simulator, node, bound, draws, at_any_cost=has_vectors)
    if exact or has_vectors or not node.vectorized:
        return exact
    reaches = [ties.find_reach(rng, each, routing, draws) for each in rectangles]
    cost = REDRAWING.replays * sum(
        min(1 + sum(reach), each.rows.shape[1]) * each.data.size
        for each, reach in zip(rectangles, reaches, strict=True)
    )
    count = min(REDRAWING.most, int(REDRAWING.most_cost / cost))
    if count < REDRAWING.fewest:
        return None
    score = _Redrawn(int(rng.integers(2**63)), rectangles, reaches, routing, count)
    return WithLaterRows(bound, score, count * cost)


def _of_linear(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    bound: BoundLikelihood,
    draws: Values,
    at_any_cost: bool,
) -> WithLaterRows | None:
    """The likelihood with the exact score, if the node is linear in normal draws."""
    if linear := ties.as_linear(rng, simulator, node, draws, at_any_cost):
        with suppress(Untraceable):
            table = linear.bind(simulator)
            return WithLaterRows(bound, table.left_out, table.cost)
    return None


@dataclass(frozen=True)
class _Redrawn:
    """Estimates the score by drawing each row ``count`` times. Equal calls give equal results."""

    seed: int
    rectangles: Sequence[Rectangle]
    reaches: Sequence[ties.Span]
    routing: Routing
    count: int

    def __call__(self, values: Values) -> Array:
        rng = np.random.default_rng(self.seed)
        simulator = self.rectangles[0].simulator
        node = self.rectangles[0].node
        draws = count_rows(values)
        result = np.zeros((draws, simulator.count(node.plate), node.shape[-1]))
        for rectangle, reach in zip(self.rectangles, self.reaches, strict=True):
            step = max(1, REDRAWING.cells_at_once // (self.count * rectangle.data.size))
            for start in range(0, draws, step):
                chunk = taken(simulator, values, np.arange(start, min(start + step, draws)))
                scores = self._of_rectangle(rng, rectangle, reach, chunk)
                result[start : start + step, rectangle.groups, : scores.shape[-1]] = scores
        return result

    def _of_rectangle(
        self, rng: np.random.Generator, rectangle: Rectangle, reach: ties.Span, values: Values
    ) -> Array:
        """The score of each of its rows: (draws, lines, rows)."""
        draws = count_rows(values)
        lines, rows = rectangle.rows.shape
        observed = self._by_row(rectangle, values, rectangle.filled.repeat(draws, axis=0))
        repeated = taken(rectangle.simulator, values, np.arange(draws).repeat(self.count))
        stride = 1 + sum(reach)
        scores = observed.copy()
        for first in range(min(stride, rows)):
            is_redrawn = np.arange(rows) % stride == first
            mask = ties.of_rows(rectangle, np.tile(is_redrawn, (1, lines, 1))) & ~rectangle.absent
            known = np.where(mask, np.nan, rectangle.filled)
            data = with_gaps_drawn(self.routing, rng, rectangle, repeated, known)
            terms = self._by_row(rectangle, repeated, data).reshape(draws, self.count, lines, rows)
            changes = np.where(is_redrawn, 0, terms - observed[:, None])
            # The rows within one row's reach begin where those of the last end.
            starts = (np.flatnonzero(is_redrawn) - reach.before).clip(0)
            log_ratios = np.add.reduceat(changes, starts, axis=-1)
            log_mean = special.logsumexp(log_ratios, axis=1) - np.log(self.count)
            scores[..., is_redrawn] -= np.fmax(log_mean, np.log(REDRAWING.least_mean))
        return np.where(observed == 0, 0, scores)

    def _by_row(self, rectangle: Rectangle, values: Values, data: Array) -> Array:
        terms = log_density(rectangle.call(values), self.routing, data, rectangle.absent)
        return rectangle.summed_by_row(terms)
