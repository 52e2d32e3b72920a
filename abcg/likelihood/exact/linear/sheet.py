"""One rectangle of a linear system: its entries, and their sizes at some parameters.

The probes see a vector from ``rng.multivariate_normal`` with independent components. So a value
that has the entries b in that vector's columns really has b R, where R is the root of its
covariance. Those products are added to what the probes have shown.
"""

from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array, Values
from abcg.likelihood.exact.linear.links import ValueLinks
from abcg.likelihood.exact.linear.noise_map import NoiseMap
from abcg.likelihood.exact.linear.pattern import (
    Pattern,
    check_fails,
    read_strands,
    separate_pattern,
)
from abcg.tracing.normal_draws import VectorDraw


class Probed(NamedTuple):
    """What the probes have shown of some values, at some draws."""

    mean: Array  # (draws, values), with NaN in each line for which a function failed
    magnitude: Array  # (draws, values): the size of the numbers whose rounding the mean carries
    shown: Array  # (draws, sources): the numbers of which each entry is a share


class _VectorEntries(NamedTuple):
    """What the probes show of one draw of vectors, by *pair* of a value and a vector."""

    source: Array  # (entries,), like the next three
    share: Array
    pair: Array
    component: Array
    value: Array  # (pairs,)
    columns: Array  # (pairs, length)


class Sheet:
    """A rectangle's function of noise, with the pattern of its probes.

    Attributes:
        value, column, source, share: of each entry, in the order of the values.
        sources: how many numbers are shown at one draw.
    """

    def __init__(self, noise_map: NoiseMap, links: ValueLinks, pattern: Pattern) -> None:
        self.noise_map = noise_map
        self.links = links
        self.pattern = pattern
        self.sources = pattern.check_weights.size
        source = pattern.probe * len(noise_map.data) + pattern.value
        self._of_vectors = []
        is_plain = np.ones(len(source), bool)
        products = []
        for vector in noise_map.vectors:
            inside = (vector.start <= pattern.column) & (pattern.column < vector.stop)
            is_plain &= ~inside
            entries = self._vector_entries(vector, inside, source)
            self._of_vectors.append(entries)
            count = entries.columns.size
            value = entries.value.repeat(vector.length)
            sources = self.sources + np.arange(count)
            products.append((value, entries.columns.ravel(), sources, np.ones(count)))
            self.sources += count
        plain = [each[is_plain] for each in (pattern.value, pattern.column, source, pattern.share)]
        joined = [np.concatenate(parts) for parts in zip(plain, *products, strict=True)]
        order = np.argsort(joined[0], kind="stable")
        self.value, self.column, self.source, self.share = (each[order] for each in joined)

    @property
    def calls(self) -> int:
        """How often one evaluation simulates each line."""
        return len(self.pattern.probes) + bool(self.noise_map.draws.vectors)

    def probed(self, values: Values, strict: bool) -> tuple["Sheet", Probed]:
        """Call the functions at these draws. The sheet that holds there comes with the results.

        That is this one, unless its check fails. The rectangle is then read afresh. If the
        functions are not linear there, that reading only approximates them. It is kept, since a
        density of zero would keep the chains from the draws at which a confirmation refuses it.
        """
        probed, holds = self._probed(values, strict)
        if holds:
            return self, probed
        strands = read_strands(self.noise_map, self.links, values, strict)
        afresh = Sheet(self.noise_map, self.links, separate_pattern(strands))
        return afresh, afresh._probed(values, strict)[0]

    def _probed(self, values: Values, strict: bool) -> tuple[Probed, bool]:
        """What the probes show, and whether the pattern holds at all these draws."""
        noise_map = self.noise_map
        results = noise_map.on_probes(values, self.pattern.probes, strict)
        linear = self.links.inverse(results)
        mean = linear[:, 0]
        magnitude = self.links.magnitude(mean, results[:, 0])
        shown = linear[:, 1:-1] - mean[:, None]
        fails = check_fails(self.pattern, shown, linear[:, -1] - mean, magnitude)
        if not np.isfinite(linear).all():
            draw, value = np.nonzero(~np.isfinite(linear).all(axis=1))
            is_broken = np.zeros((len(mean), noise_map.lines), bool)
            is_broken[draw, noise_map.line[value]] = True
            mean = np.where(is_broken[:, noise_map.line], np.nan, mean)
            fails &= ~np.isnan(mean)
        shown = shown.reshape(len(shown), self.pattern.check_weights.size)
        if self._of_vectors:
            shown = self._with_products(shown, noise_map.roots(values))
        return Probed(mean, magnitude, shown), not fails.any()

    def _with_products(self, shown: Array, roots: list[Array]) -> Array:
        parts = [shown]
        for entries, root in zip(self._of_vectors, roots, strict=True):
            sizes = np.zeros((len(shown), *entries.columns.shape))
            sizes[:, entries.pair, entries.component] = shown[:, entries.source] * entries.share
            parts.append((sizes @ root).reshape(len(shown), entries.columns.size))
        return np.concatenate(parts, axis=1)

    def _vector_entries(self, draw: VectorDraw, inside: Array, source: Array) -> _VectorEntries:
        """Sort the entries that lie ``inside`` a draw's columns into pairs."""
        pattern = self.pattern
        vectors = (draw.stop - draw.start) // draw.length
        vector, component = np.divmod(pattern.column[inside] - draw.start, draw.length)
        pairs, pair = np.unique(pattern.value[inside] * vectors + vector, return_inverse=True)
        value, vector = np.divmod(pairs, vectors)
        columns = draw.start + vector[:, None] * draw.length + np.arange(draw.length)
        return _VectorEntries(
            source[inside], pattern.share[inside], pair, component, value, columns
        )
