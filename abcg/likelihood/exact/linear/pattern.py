"""Where the matrix A of a rectangle is not zero, and the few probes that show all its entries.

A probe w shows only the sum (A w)ᵢ in each value i. That is enough if its columns never meet in a
value, as those of independent errors do not (Curtis, Powell and Reid, 1974). It is also enough if
they keep their proportions there whatever the parameters, as the steps of a random walk do. Each
entry is then a fixed *share* of what the probe shows.

Those proportions are seen at only a few draws. So every evaluation has one more probe. If its
result does not follow from the entries, they are read again there, with no further check.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.linear.links import ValueLinks
from abcg.likelihood.exact.linear.noise_map import NoiseMap
from abcg.likelihood.exact.linear.screening import LINEARITY
from abcg.tracing.lines import describe_function


@dataclass(frozen=True)
class StrandReading:
    """How the entries are read, and when two columns may share a probe."""

    strides: tuple[int, ...] = (
        1,
        3,
        16,
    )  # between the columns of a strand, as for a moving average
    shortest_strand: int = 8  # fewer columns are as quickly read one by one
    most_cells: int = 10_000_000  # that are read at one draw, which bounds the memory
    negligible: float = 1e-14  # of the mean's size; a smaller entry is its rounding
    proportional: float = 1e-9  # of a value's sd, by which two columns may differ in proportion
    least_sd: float = 1e-6  # of the mean's size; at a draw with less, proportions count for less
    most_shared: int = 32  # probes that a column is tried with


READING = StrandReading()
FEWEST_PROBES = 3  # of an evaluation: zero, one that shows the entries, and the check


class TooCostly(Untraceable):
    """A refusal of a likelihood that would be exact, but would take too long."""


class Strands(NamedTuple):
    """All of A at some draws. A *strand* is a set of columns that never meet in a value."""

    of_column: Array  # (width,): the strand of each column
    columns: Array  # (strands, values): the column that each value has
    entries: Array  # (strands, draws, values), with zero where they could not be read
    magnitude: Array  # (draws, values): the size of the numbers whose rounding they carry


class Pattern(NamedTuple):
    """The probes of a rectangle, and its entries in the order of their values."""

    probes: Array  # (probes + 2, width): first zero, and last the check
    value: Array  # (entries,), like the next three
    column: Array
    probe: Array  # counted from the first after zero
    share: Array
    # (probes, values): what each probe's result adds to the check's, and to the size of its parts.
    check_weights: Array
    check_sizes: Array


def read_strands(noise_map: NoiseMap, links: ValueLinks, values: Values, strict: bool) -> Strands:
    """Read every entry at these draws, with a unit vector for each column that needs one."""
    reader = _Reader(noise_map, links, values, strict)
    of_column = np.full(noise_map.width, -1)
    columns: list[Array] = []
    entries = []
    for stop, width in zip(np.cumsum(noise_map.widths), noise_map.widths, strict=True):
        for members, column, entry in reader.strands_of(np.arange(stop - width, stop)):
            of_column[members] = len(columns)
            columns.append(column)
            entries.append(entry)

    singles = np.flatnonzero(of_column < 0)
    if len(singles) * max(len(noise_map.data), noise_map.width) > READING.most_cells:
        function = describe_function(noise_map.rectangle.node)
        raise TooCostly(f"{function} ties too many rows together for their normal density")
    if len(singles):
        of_column[singles] = len(columns) + np.arange(len(singles))
        columns += [np.full(len(noise_map.data), single) for single in singles]
        entries += list(reader.shown_by(singles[:, None] == np.arange(noise_map.width)))
    return Strands(of_column, np.array(columns), np.array(entries), reader.magnitude)


class _Reader:
    """Gives probes to a rectangle at some draws, whose mean it has read."""

    def __init__(
        self, noise_map: NoiseMap, links: ValueLinks, values: Values, strict: bool
    ) -> None:
        self.links = links
        self.width = noise_map.width
        self.on_probes = partial(noise_map.on_probes, values, strict=strict)
        at_zero = self.on_probes(np.zeros((1, self.width)))[:, 0]
        self.mean = links.inverse(at_zero)
        self.magnitude = np.nan_to_num(links.magnitude(self.mean, at_zero))

    def shown_by(self, probes: Array) -> Array:
        """What each adds to the mean, (probes, draws, values). Rounding and failures give zero."""
        shown = self.links.inverse(self.on_probes(probes)).swapaxes(0, 1) - self.mean
        is_entry = np.isfinite(shown) & (np.abs(shown) > READING.negligible * self.magnitude)
        return np.where(is_entry, shown, 0)

    def strands_of(self, draw: Array) -> list[tuple[Array, Array, Array]]:
        """The columns of one draw as a few strands, each of every so many columns; or none.

        Each comes as its members, the one of those that each value has, and the entries there.
        """
        for stride in READING.strides:
            if len(draw) <= READING.shortest_strand * stride:
                break
            strands = []
            for members in (draw[first::stride] for first in range(stride)):
                probes = np.zeros((3, self.width))
                probes[:, members] = _telling_weights(len(members))
                shown = self.shown_by(probes)
                place = _only_column(shown, self.magnitude, len(members))
                if place is None:
                    break
                strands.append((members, members[place], shown[0]))
            else:
                return strands
        return []


def _telling_weights(width: int) -> Array:
    """Three probes of some columns: all ones, each column's place, and weights with no order."""
    unordered = np.random.default_rng(0).uniform(0.5, 1.5, width)
    return np.array([np.ones(width), 1 + np.arange(width) / width, unordered])


def _only_column(found: Array, magnitude: Array, width: int) -> Array | None:
    """The one of some columns that each value has, or None if some value has several.

    ``found``, (3, draws, values), is what the ``_telling_weights`` gave.
    """
    ones, placed, _ = found
    clearest = np.abs(ones).argmax(axis=0)[None]
    ratio = np.take_along_axis(placed, clearest, 0) / np.take_along_axis(ones, clearest, 0)
    column = np.rint(np.nan_to_num((ratio[0] - 1) * width)).clip(0, width - 1).astype(int)
    error = np.abs(found - ones * _telling_weights(width)[:, None, column])
    allowed = READING.proportional * np.abs(ones) + 10 * READING.negligible * magnitude
    return column if (error <= allowed).all() else None


def separate_pattern(strands: Strands) -> Pattern:
    """The pattern with a probe for each strand, which holds wherever the strands were read."""
    count = len(strands.entries)
    is_entry = (strands.entries != 0).any(axis=1)
    return _pattern(strands, np.arange(count), np.ones(count), 1.0 * is_entry)


def shared_pattern(strands: Strands) -> Pattern:
    """The pattern in which strands share a probe if they kept their proportions at every draw."""
    sds = np.maximum(np.linalg.norm(strands.entries, axis=0), READING.least_sd * strands.magnitude)
    scaled = np.nan_to_num(strands.entries / sds)
    probe_of, directions = _assigned_to_probes(scaled)
    # The weights of a probe add up to about one, so that a link does not overflow.
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(scaled))
    weights /= np.bincount(probe_of)[probe_of]
    sizes = np.array(
        [
            (strand * directions[probe]).sum(axis=0)
            for strand, probe in zip(scaled, probe_of, strict=True)
        ]
    )
    shown = np.zeros((len(directions), sizes.shape[1]))
    np.add.at(shown, probe_of, sizes * weights[:, None])
    return _pattern(strands, probe_of, weights, np.where(sizes == 0, 0, sizes / shown[probe_of]))


def _assigned_to_probes(scaled: Array) -> tuple[Array, list[Array]]:
    """Give each strand, (strands, draws, values), the first probe that it is proportional to.

    It also returns each probe's direction: in each value, a unit vector over the draws.
    """
    probe_of = []
    directions: list[Array] = []
    lengths: list[Array] = []  # of the longest strand in each value, which gives the direction
    for strand in scaled:
        length = np.linalg.norm(strand, axis=0)
        for probe, direction in enumerate(directions[: READING.most_shared]):
            across = np.linalg.norm(strand - direction * (strand * direction).sum(axis=0), axis=0)
            # Rounding turns the shorter of the two, so that is held against the longer.
            if (across * np.minimum(length, lengths[probe]) <= READING.proportional * length).all():
                break
        else:
            probe = len(directions)
            directions.append(np.zeros_like(strand))
            lengths.append(np.zeros_like(length))
        is_longer = length > lengths[probe]
        directions[probe][:, is_longer] = strand[:, is_longer] / length[is_longer]
        lengths[probe][is_longer] = length[is_longer]
        probe_of.append(probe)
    return np.array(probe_of), directions


def _pattern(strands: Strands, probe_of: Array, weights: Array, shares: Array) -> Pattern:
    """Lay out a pattern, given each strand's probe and weight, and the (strands, values) shares."""
    width = len(strands.of_column)
    count = probe_of.max() + 1
    probes = np.zeros((count + 2, width))
    probes[1 + probe_of[strands.of_column], np.arange(width)] = weights[strands.of_column]
    probes[-1] = np.random.default_rng(1).standard_normal(width) / np.sqrt(width)

    value, strand = np.nonzero(shares.T)
    column = strands.columns[strand, value]
    probe = probe_of[strand]
    share = shares[strand, value]
    shape = (count, shares.shape[1])
    cell = probe * shape[1] + value
    parts = share * probes[-1, column]
    check_weights = np.bincount(cell, parts, minlength=count * shape[1]).reshape(shape)
    check_sizes = np.bincount(cell, np.abs(parts), minlength=count * shape[1]).reshape(shape)
    return Pattern(probes, value, column, probe, share, check_weights, check_sizes)


def check_fails(pattern: Pattern, shown: Array, checked: Array, magnitude: Array) -> Array:
    """Where the check's result, (draws, values), does not follow from what has been ``shown``."""
    expected = np.einsum("dpv,pv->dv", shown, pattern.check_weights)
    sizes = np.einsum("dpv,pv->dv", np.abs(shown), pattern.check_sizes)
    return np.abs(checked - expected) > LINEARITY.tolerance(sizes, magnitude)
