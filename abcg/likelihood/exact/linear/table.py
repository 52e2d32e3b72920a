"""The normal likelihood at one table, and the distribution of its noise given the data."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from abcg.errors import Untraceable
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.linear import recursion
from abcg.likelihood.exact.linear.links import ValueLinks
from abcg.likelihood.exact.linear.noise_map import NoiseMap, NormalParameter, taken
from abcg.likelihood.exact.linear.pattern import read_strands, shared_pattern
from abcg.likelihood.exact.linear.sheet import Probed, Sheet
from abcg.likelihood.exact.linear.system import TableSystem
from abcg.likelihood.exact.rectangle import Rectangle
from abcg.likelihood.exact.table import CHECK_SPACING, LOOP_COST
from abcg.likelihood.protocol import BoundLikelihood, LeavingOut
from abcg.tracing.distributions.base import LOG_SQRT_2PI
from abcg.tracing.lines import describe_function
from abcg.tracing.rows import count_rows, some_rows


@dataclass(frozen=True)
class LinearCosts:
    """What an evaluation takes, in values of a normal density, and what is done at once."""

    value: float = 8.0  # for each value of the data
    probed_value: float = 3.0  # and for each probe of it
    entry: float = 1.0
    held_pair: float = 0.08  # for each value, and each pair of the columns that are then held
    low_rank_pair: float = 0.01  # the same, in a matrix product
    cells_at_once: int = 1_000_000  # in the largest array, which bounds the memory
    cells_to_read: int = 2_000_000  # a pattern that takes more at one draw is read at the fewest
    fewest_to_read: int = 3  # draws
    most_to_read: int = 8


COSTS = LinearCosts()


class LinearTable(BoundLikelihood, LeavingOut):
    """The likelihood of the data in some ``rectangles``, with patterns read at a few ``draws``.

    The ``parameters`` are integrated out. If one is shared by several groups, each group's term is
    given the groups before it, and only their sum has a meaning.

    Attributes:
        group, row: of each value, in the order of the system.
        links: of those values.
    """

    def __init__(
        self,
        rectangles: Iterable[Rectangle],
        links: Sequence[str],
        parameters: Sequence[NormalParameter],
        draws: Values,
    ) -> None:
        maps = [NoiseMap(rectangle, parameters, draws) for rectangle in rectangles]
        self.simulator = maps[0].rectangle.simulator
        self.node = maps[0].rectangle.node
        self.group = np.concatenate([each.rectangle.groups[each.line] for each in maps])
        self.row = np.concatenate([each.row for each in maps])
        self.links = ValueLinks(links, np.concatenate([each.response for each in maps]))
        data = np.concatenate([each.data for each in maps])
        self._linear_data = self.links.inverse(data)
        self._log_slopes = self.links.log_slope(data)
        if not np.isfinite(self._linear_data).all():
            function = describe_function(self.node)
            raise Untraceable(f"{function} cannot give some of the observed values")
        self.system = TableSystem(
            [_sheet(each, ValueLinks(links, each.response), draws, strict=True) for each in maps]
        )
        self._first_draws = some_rows(draws, slice(COSTS.fewest_to_read))
        self._evaluations = 0
        self._next_reading = CHECK_SPACING
        self._sizes = np.bincount(self.group, minlength=self.simulator.count(self.node.plate))
        starts_a_group = np.diff(self.group, prepend=-1) != 0
        self._group_starts = np.flatnonzero(starts_a_group)
        self._row_starts = np.flatnonzero(starts_a_group | (np.diff(self.row, prepend=-1) != 0))

    @property
    @override
    def sizes(self) -> Array:
        return self._sizes

    @property
    def probes(self) -> int:
        """How often one evaluation simulates a group, on average."""
        sheets = self.system.sheets
        lines = [sheet.noise_map.lines for sheet in sheets]
        return math.ceil(np.average([sheet.calls for sheet in sheets], weights=lines))

    @property
    def arithmetic(self) -> float:
        """The part of the ``cost`` that a quicker simulator would not save."""
        entries = self.system.entries
        for_each_value = COSTS.value + COSTS.probed_value * self.probes
        for_each_pair = COSTS.low_rank_pair if self.system.low_rank else COSTS.held_pair
        pairs = np.square(entries.held, dtype=float).sum()
        return (
            for_each_value * len(self.row) + COSTS.entry * len(entries.slot) + for_each_pair * pairs
        )

    @property
    @override
    def cost(self) -> float:
        nodes = [self.node, *(self.simulator.nodes[each.name] for each in self.system.parameters)]
        loops = sum(self.simulator.count(node.plate) for node in nodes if not node.vectorized)
        return self.arithmetic + LOOP_COST * self.probes * loops

    @override
    def __call__(self, values: Values) -> Array:
        return self.by_group(self._joined(self._terms, values))

    @override
    def by_row(self, values: Values) -> Array:
        terms = self._joined(self._terms, values)
        return self._in_rows(np.add.reduceat(terms, self._row_starts, axis=1))

    @override
    def left_out(self, values: Values) -> Array:
        return self._in_rows(self._joined(self._left_out, values, gains=True))

    def total(self, values: Values) -> Array:
        """The log likelihood of all the data together: (draws, 1)."""
        return self._joined(self._total, values)

    def by_group(self, terms: Array, add: np.ufunc = np.add) -> Array:
        """Add up terms (draws, values) within each group: (draws, groups), zero if it is empty."""
        sums = np.zeros((len(terms), len(self._sizes)))
        sums[:, self.group[self._group_starts]] = add.reduceat(terms, self._group_starts, axis=1)
        return sums

    def chunks(self, values: Values, gains: bool = False) -> Iterator[Values]:
        """The draws, so few at a time that the arrays stay small, with or without the ``gains``."""
        entries = self.system.entries
        for_each_value = max(self.probes, entries.slots if gains else 0)
        cells = max(len(self.row) * for_each_value, len(entries.slot), self.system.width)
        count = count_rows(values)
        step = max(1, COSTS.cells_at_once // cells)
        if count <= step:
            yield values
            return
        for start in range(0, count, step):
            yield taken(self.simulator, values, np.arange(start, min(start + step, count)))

    def innovations(
        self, system: TableSystem, probed: Probed, gains: bool = False
    ) -> recursion.Innovations:
        """Each value's residual and variance, given the values before it."""
        residuals = self._linear_data - probed.mean
        return recursion.forwards(system.entries, probed.shown, residuals, gains)

    def noise_given_the_data(
        self, rng: np.random.Generator, system: TableSystem, probed: Probed
    ) -> Array:
        """Draw the noise, (draws, columns), with NaN where the data have no density.

        Free noise z is moved to z + Aᵀ Σ⁻¹ (g⁻¹(y) − m − A z), which has that distribution.
        """
        noise = rng.standard_normal((len(probed.mean), system.width))
        sizes = system.sizes(probed)
        simulated = probed.mean + system.by_value(sizes * noise[:, system.entries.column])
        if system.low_rank:
            solved, _ = system.low_rank.solve(probed.shown, self._linear_data - simulated)
        else:
            found = self.innovations(system, probed._replace(mean=simulated), gains=True)
            solved, _ = recursion.backwards(system.entries, probed.shown, found)
        return noise + system.by_column(sizes * solved[:, system.value_of_entry])

    def _joined(
        self, terms: Callable[[TableSystem, Probed], Array], values: Values, gains: bool = False
    ) -> Array:
        """Some terms at all the draws, with −∞ where they are not defined."""
        with np.errstate(all="ignore"):
            chunks = self.chunks(values, gains)
            parts = [terms(*self._probed(chunk)) for chunk in chunks]
        return np.fmax(np.concatenate(parts), -np.inf)

    def _probed(self, values: Values) -> tuple[TableSystem, Probed]:
        """Probe the functions, and now and then replace patterns that fail.

        Entries that vanish under the prior, as in a series that soon forgets, may not vanish at the
        posterior. Every evaluation would then be slow.
        """
        system, probed = self.system.probed(values, strict=False)
        self._evaluations += 1
        if system is not self.system and self._evaluations >= self._next_reading:
            self._next_reading = CHECK_SPACING * self._evaluations
            latest = taken(self.simulator, values, np.arange(2))
            both = {
                name: np.concatenate([value, self._first_draws[name]])
                for name, value in latest.items()
                if name in self._first_draws and name not in self.simulator.known
            }
            both = self.simulator.known | both
            with self.simulator.executor.recording():
                sheets = [_sheet(each.noise_map, each.links, both, False) for each in system.sheets]
            self.system = TableSystem(sheets)
        return system, probed

    def _terms(self, system: TableSystem, probed: Probed) -> Array:
        """The log density of each value, given those before it: (draws, values)."""
        residual, variance, _, _ = self.innovations(system, probed)
        terms = self._log_slopes - LOG_SQRT_2PI - 0.5 * (np.log(variance) + residual**2 / variance)
        return np.where(_is_undrawn(system) & (residual == 0), 0, terms)

    def _total(self, system: TableSystem, probed: Probed) -> Array:
        if not system.low_rank:
            return self._terms(system, probed).sum(axis=1, keepdims=True)
        residuals = self._linear_data - probed.mean
        solved, log_determinant = system.low_rank.solve(probed.shown, residuals)
        constant = (self._log_slopes - LOG_SQRT_2PI).sum()
        return (constant - 0.5 * (log_determinant + (residuals * solved).sum(axis=1)))[:, None]

    def _left_out(self, system: TableSystem, probed: Probed) -> Array:
        """The log density of each row that has data, given all the others: (draws, rows).

        With Q the row's block of Σ⁻¹ and u its part of Σ⁻¹ r, it lies Q⁻¹ u from its mean, and has
        the precision Q (Sundararajan and Keerthi, 2001). Its values are eliminated one by one.
        """
        first = self._row_starts
        counts = np.diff(first, append=len(self.row))
        bands = int(counts.max(initial=1))
        found = self.innovations(system, probed, gains=True)
        solved, precision = recursion.backwards(system.entries, probed.shown, found, bands)
        is_drawn = ~_is_undrawn(system)
        terms = np.zeros((len(solved), len(first)))
        for place in range(bands):
            rows = np.flatnonzero(counts > place)
            rows = rows[is_drawn[first[rows] + place]]
            at = first[rows] + place
            pivot = precision[:, at, 0]
            constant = self._log_slopes[at] - LOG_SQRT_2PI
            terms[:, rows] += constant + 0.5 * (np.log(pivot) - solved[:, at] ** 2 / pivot)
            for lag in range(1, bands - place):
                here = at[counts[rows] > place + lag]
                factor = precision[:, here, lag] / precision[:, here, 0]
                solved[:, here + lag] -= factor * solved[:, here]
                precision[:, here + lag, :-lag] -= factor[..., None] * precision[:, here, lag:]
        return terms

    def _in_rows(self, terms: Array) -> Array:
        """Lay out a term for each row that has data as (draws, groups, rows)."""
        result = np.zeros((len(terms), len(self._sizes), self.node.shape[-1]))
        result[:, self.group[self._row_starts], self.row[self._row_starts]] = terms
        return result


def _sheet(noise_map: NoiseMap, links: ValueLinks, draws: Values, strict: bool) -> Sheet:
    is_large = noise_map.cells_in_a_case * noise_map.width > COSTS.cells_to_read
    few = some_rows(draws, slice(COSTS.fewest_to_read if is_large else COSTS.most_to_read))
    return Sheet(noise_map, links, shared_pattern(read_strands(noise_map, links, few, strict)))


def _is_undrawn(system: TableSystem) -> Array:
    """Which values no noise reaches, such as a series' known start."""
    return np.diff(system.entries.starts) == 0
