"""A filtered likelihood at one table: its estimates, their cost, and the particles they need."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from typing_extensions import override

from abcg.graph.hidden.series import Series
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.structure import sources
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.rectangle import Rectangle, lengths
from abcg.likelihood.filtered.bootstrap import FilterOutput
from abcg.likelihood.filtered.measurement import RowDensity
from abcg.likelihood.filtered.pooled import DistinctSeries
from abcg.likelihood.filtered.running import filter_rectangle, pool_rectangle, responses_last
from abcg.likelihood.protocol import BoundLikelihood
from abcg.tracing.rows import count_rows, some_rows


@dataclass(frozen=True)
class FilterCosts:
    """Work is counted in steps or densities of one particle, each about 40 ns. No clock is used."""

    one_by_one: int = 100  # a step of a state that takes one particle at a time
    product: float = 0.02  # one row of one series on one path of a pool
    smallest_pool: int = 10  # groups that are alike, on average, for pools to be worth a trial


@dataclass(frozen=True)
class ParticleChoice:
    """How the particles are chosen for a use other than sampling, such as drawing paths."""

    variance: float = 0.25  # of a group's log likelihood, which is aimed for
    fewest: int = 128
    most: int = 1 << 15
    growth: int = 4  # from one measurement to the next, at most
    measured_draws: int = 16  # each is filtered twice
    most_work: float = 3e8  # for all the draws, unless that leaves under `always_allowed` particles
    always_allowed: int = 512
    largest_gap: float = 4.0  # between two estimates, as where one filter lost all its weight
    # The variance that one row adds is about the bias of a path there, in its sds.
    row_variance: float = 0.2  # which is aimed for
    doubtful_row_variance: float = 0.4
    measured_draws_for_rows: int = 32


FILTER_COSTS = FilterCosts()
PARTICLE_CHOICE = ParticleChoice()


class BoundFilter(BoundLikelihood):
    """The filters of a node's groups. ``particles`` is one number, or one for each group.

    ``estimate`` and ``estimate_by_row`` give new estimates at each call. The protocol's methods
    have no generator, so they use fixed random numbers, and choose their own particles.

    Attributes:
        work: the work of one particle in each group: (groups,).
    """

    def __init__(self, simulator: Simulator, node: Node, densities: Sequence[RowDensity]) -> None:
        assert node.value is not None
        self.simulator = simulator
        self.node = node
        self.densities = densities
        self.lengths = lengths(simulator, node)
        self._sizes = np.isfinite(node.value).reshape(len(node.value), -1).sum(axis=1)
        self._steps = np.zeros(len(self.lengths))
        for rectangle, _ in self._rectangles(1):
            self._steps[rectangle.groups] = _work_of_steps(rectangle)
        self.work = self._steps + self._sizes

    @property
    @override
    def sizes(self) -> Array:
        return self._sizes

    @property
    @override
    def cost(self) -> float:
        return float(PARTICLE_CHOICE.fewest * self.work.sum())

    @override
    def __call__(self, values: Values) -> Array:
        return self.by_row(values).sum(axis=-1)

    @override
    def by_row(self, values: Values) -> Array:
        rng = generator(0)
        return self.estimate_by_row(rng, values, self.particles_for(rng, values))

    def estimate(self, rng: np.random.Generator, values: Values, particles: int | Array) -> Array:
        """The logarithm of an unbiased estimate of each group's likelihood: (draws, groups)."""
        estimates = np.empty((count_rows(values), len(self.lengths)))
        for rectangle, count in self._rectangles(particles):
            found = filter_rectangle(rng, rectangle, self.densities, values, count)
            estimates[:, rectangle.groups] = found.by_row.sum(axis=-1)
        return estimates

    def estimate_by_row(
        self, rng: np.random.Generator, values: Values, particles: int | Array
    ) -> Array:
        """Estimate each row's log density, given the rows of earlier times: (draws, groups, rows).

        A group's rows add up to an ``estimate``.
        """
        return self.run(rng, values, particles, draws_paths=False).by_row

    def run(
        self, rng: np.random.Generator, values: Values, particles: int | Array, draws_paths: bool
    ) -> FilterOutput:
        """Filter every group, and draw a path of each if asked to. The padding holds zeros."""
        shape = (count_rows(values), len(self.lengths), self.node.shape[-1])
        by_row = np.zeros(shape)
        paths: Values = {}
        for rectangle, count in self._rectangles(particles):
            found = filter_rectangle(rng, rectangle, self.densities, values, count, draws_paths)
            place = (slice(None), rectangle.groups, slice(rectangle.rows.shape[1]))
            by_row[place] = found.by_row
            for name, path in found.paths.items():
                whole = paths[name] if name in paths else np.zeros(shape + path.shape[3:], bool)
                paths[name] = whole.astype(np.result_type(whole, path), copy=False)
                paths[name][place] = path
        return FilterOutput(by_row, paths)

    def particles_for(
        self, rng: np.random.Generator, values: Values, variance: float = PARTICLE_CHOICE.variance
    ) -> Array:
        """The particles that give each group's log likelihood this ``variance``, if affordable.

        It is measured at a few of the draws. The result is (groups,), in powers of two.
        """
        choice = PARTICLE_CHOICE
        draws = count_rows(values)
        few = some_rows(values, np.linspace(0, draws - 1, choice.measured_draws).astype(int))
        spare = choice.most_work / max(draws, choice.measured_draws)
        particles = np.full(len(self.lengths), choice.fewest)
        while True:
            first, second = (self.estimate(rng, few, particles) for _ in range(2))
            excess = _variance_of_pairs(first, second) / variance
            wanted = particles * 2 ** np.ceil(np.log2(excess.clip(1, choice.growth))).astype(int)
            wanted = np.minimum(wanted, choice.most)
            if wanted @ self.work > spare:
                wanted = np.maximum(particles, np.minimum(wanted, choice.always_allowed))
            if (wanted == particles).all() or excess.max() <= choice.growth:
                return wanted
            particles = wanted

    def particles_for_paths(self, rng: np.random.Generator, values: Values) -> tuple[Array, Array]:
        """The particles (groups,) for paths, and the rows (groups, rows) for which they are few.

        Hardly a particle comes near an outlier, and the variance of its row then falls far more
        slowly than 1 / N. So each row's is measured again whenever the particles have grown.
        """
        choice = PARTICLE_CHOICE
        draws = count_rows(values)
        measured = np.linspace(0, draws - 1, choice.measured_draws_for_rows).astype(int)
        few = some_rows(values, measured)
        spare = choice.most_work / max(draws, len(measured))
        particles = self.particles_for(rng, values)
        while True:
            first, second = (self.estimate_by_row(rng, few, particles) for _ in range(2))
            with np.errstate(invalid="ignore"):
                gaps = np.ma.masked_invalid(first - second)  # a lost filter gives no path at all
            squares = np.square(gaps.clip(-choice.largest_gap, choice.largest_gap))
            variance = np.ma.filled(squares.mean(axis=0) / 2, 0)
            growth = np.where(variance.max(axis=1) > choice.row_variance, choice.growth, 1)
            wanted = np.minimum(particles * growth, choice.most)
            if (wanted == particles).all() or wanted @ self.work > spare:
                return particles, variance > choice.doubtful_row_variance
            particles = wanted

    # Pools of paths

    @cached_property
    def pools(self) -> list[tuple[Array, DistinctSeries]]:
        """The sets of groups that only their data tell apart, or none if those sets are small."""
        node = self.node
        nodes = self.simulator.nodes
        parents = sources(nodes, node.parents) | set(node.parents)
        if node.plate is None or any(nodes[name].plate for name in parents):
            return []
        alike = defaultdict(list)
        for group, length in enumerate(self.lengths):
            columns = (node.columns[name][group, :length].ravel() for name in node.reads)
            alike[tuple(tuple(column.tolist()) for column in columns)].append(group)
        if len(self.lengths) < FILTER_COSTS.smallest_pool * len(alike):
            return []
        rectangles = [self._rectangle(np.array(groups)) for groups in alike.values()]
        return [(each.groups, DistinctSeries(_in_order_of_time(each))) for each in rectangles]

    @cached_property
    def pooled_work(self) -> float:
        """The work of one path in every pool."""
        return sum(
            self._steps[groups[0]]
            + sum(values.size for values in series.values)
            + FILTER_COSTS.product * series.rows.size
            for groups, series in self.pools
        )

    def estimate_pooled(self, rng: np.random.Generator, values: Values, paths: int) -> Array:
        """As ``estimate``, from so many paths in each of the ``pools``."""
        estimates = np.empty((count_rows(values), len(self.lengths)))
        for groups, series in self.pools:
            first = self._rectangle(groups[:1])
            estimates[:, groups] = pool_rectangle(rng, first, self.densities, series, values, paths)
        return estimates

    def _rectangles(self, particles: int | Array) -> Iterator[tuple[Rectangle, int]]:
        """The groups that have one length and one number of particles, with that number."""
        pairs = np.column_stack(np.broadcast_arrays(self.lengths, particles))
        distinct, kinds = np.unique(pairs, axis=0, return_inverse=True)
        for kind, (_, count) in enumerate(distinct):
            yield self._rectangle(np.flatnonzero(kinds.ravel() == kind)), int(count)

    def _rectangle(self, groups: Array) -> Rectangle:
        return Rectangle(self.simulator, self.node, groups, np.arange(self.lengths[groups[0]]))


def _variance_of_pairs(first: Array, second: Array) -> Array:
    """The variance of each group's estimate, from two of them (draws, groups) at each draw.

    Two estimates of −∞ are taken for impossible parameters, unless most draws have those.
    """
    is_lost = np.isneginf(first) & np.isneginf(second)
    with np.errstate(invalid="ignore"):
        gaps = np.fmin(np.abs(first - second), PARTICLE_CHOICE.largest_gap)
    gaps[is_lost & (is_lost.mean(axis=0) < 0.5)] = 0
    return np.square(gaps).mean(axis=0) / 2


def _timetable(rectangle: Rectangle) -> Series:
    """A series with no states, which knows only the order of the rows and the steps to each."""
    node = rectangle.node
    assert node.process is not None and node.process.clock is not None
    at = rectangle.groups[:, None], rectangle.rows
    columns = {name: node.columns[name][at] for name in node.reads}
    return Series((), (), node.process.clock, rectangle.rows.shape, columns)


def _work_of_steps(rectangle: Rectangle) -> float:
    """The work of moving one particle through a rectangle's rows, whose groups move together."""
    assert rectangle.node.process is not None
    steps = 1 + _timetable(rectangle).steps.max(axis=0).sum()
    parts = [state.step for state in rectangle.node.process.states]
    return steps * sum(1 if part.vectorized else FILTER_COSTS.one_by_one for part in parts)


def _in_order_of_time(rectangle: Rectangle) -> Array:
    return _timetable(rectangle).in_order(responses_last(rectangle))
