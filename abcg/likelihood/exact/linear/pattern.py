"""Where the matrix A of a rectangle is not zero, and the few probes that show all its entries.

A probe w shows only the sum (A w)ᵢ in each value i. That is enough if its columns never meet in a
value, as those of independent errors do not (Curtis, Powell and Reid, 1974). It is also enough if
they keep their proportions there whatever the parameters, as the steps of a random walk do. Each
entry is then a fixed *share* of what the probe shows.

Those proportions are seen at only a few draws. So every evaluation has one more probe, whose result
must follow from the entries.
"""

from dataclasses import dataclass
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

    widest_by_units: int = 8  # a draw with more columns may prove to have only one in each value
    most_cells: int = 10_000_000  # that are read at one draw, which bounds the memory
    negligible: float = 1e-14  # of the mean's size; a smaller entry is its rounding
    proportional: float = 1e-9  # of a value's sd, by which two columns may differ in proportion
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

    def differences(probes: Array) -> tuple[Array, Array]:
        with_zero = np.vstack([np.zeros(noise_map.width), probes])
        results = noise_map.on_probes(values, with_zero, strict)
        linear = links.inverse(results)
        magnitude = links.magnitude(linear[:, 0], results[:, 0])
        found = (linear[:, 1:] - linear[:, :1]).swapaxes(0, 1)
        is_entry = np.isfinite(found) & (np.abs(found) > READING.negligible * magnitude)
        return np.where(is_entry, found, 0), np.nan_to_num(magnitude)

    of_column = np.full(noise_map.width, -1)
    columns: list[Array] = []
    entries = []
    for stop, width in zip(np.cumsum(noise_map.widths), noise_map.widths, strict=True):
        if width <= READING.widest_by_units:
            continue
        probes = np.zeros((3, noise_map.width))
        probes[:, stop - width : stop] = _telling_weights(width)
        if (column := _only_column(*(found := differences(probes)), width)) is not None:
            of_column[stop - width : stop] = len(columns)
            columns.append(stop - width + column)
            entries.append(found[0][0])

    singles = np.flatnonzero(of_column < 0)
    if len(singles) * max(len(noise_map.data), noise_map.width) > READING.most_cells:
        function = describe_function(noise_map.rectangle.node)
        raise TooCostly(f"{function} ties too many rows together for their normal density")
    if len(singles):
        of_column[singles] = len(columns) + np.arange(len(singles))
        columns += [np.full(len(noise_map.data), single) for single in singles]
        entries += list(differences(singles[:, None] == np.arange(noise_map.width))[0])
    return Strands(of_column, np.array(columns), np.array(entries))


def _telling_weights(width: int) -> Array:
    """Three probes of one draw: all ones, each column's place, and weights with no order."""
    unordered = np.random.default_rng(0).uniform(0.5, 1.5, width)
    return np.array([np.ones(width), 1 + np.arange(width) / width, unordered])


def _only_column(found: Array, magnitude: Array, width: int) -> Array | None:
    """The one column of a draw that each value has, or None if some value has several.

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
    sds = np.linalg.norm(strands.entries, axis=0)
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
