"""The data of a whole table as one linear system, g⁻¹(y) = m + A z.

Its values are those of each rectangle in turn. Its columns are the noise of each parameter that is
integrated out, group by group, and then that of the simulator in each line of each rectangle.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from abcg.graph.values import Array, Values
from abcg.likelihood.exact.linear.low_rank import LowRank
from abcg.likelihood.exact.linear.recursion import Entries
from abcg.likelihood.exact.linear.sheet import Probed, Sheet


class TableSystem:
    """Some sheets of one node, with the entries of them all.

    Attributes:
        width: the number of columns.
        parameter_columns: for each parameter that is integrated out, its columns (groups, width).
        sheet_columns: for each sheet, the columns of its simulator (lines, width).
    """

    def __init__(self, sheets: Sequence[Sheet]) -> None:
        self.sheets = sheets
        first = sheets[0].noise_map
        self.simulator = first.rectangle.simulator
        self.node = first.rectangle.node
        self.parameters = first.parameters
        self.width = 0
        self.parameter_columns = [
            self._new_columns(self.simulator.count(self._plate_of(each.name)), each.draws.width)
            for each in self.parameters
        ]
        self.sheet_columns = [
            self._new_columns(sheet.noise_map.lines, sheet.noise_map.draws.width)
            for sheet in sheets
        ]
        self.entries = self._joined_entries()

    def probed(self, values: Values, strict: bool) -> tuple["TableSystem", Probed]:
        """Call the functions at these draws. The system that holds there comes with the results."""
        sheets, parts = zip(*(sheet.probed(values, strict) for sheet in self.sheets), strict=True)
        is_same = all(new is old for new, old in zip(sheets, self.sheets, strict=True))
        joined = Probed(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))
        return (self if is_same else TableSystem(sheets)), joined

    def sizes(self, probed: Probed) -> Array:
        """The entries of A: (draws, entries)."""
        return probed.shown.take(self.entries.source, axis=1) * self.entries.share

    def by_value(self, terms: Array) -> Array:
        """Add up terms (draws, entries) within each value: (draws, values)."""
        return (self._value_sums @ terms.T).T

    def by_column(self, terms: Array) -> Array:
        """Add up terms (draws, entries) within each column: (draws, columns)."""
        return (self._column_sums @ terms.T).T

    def parameters_from(self, values: Values, noise: Array) -> Values:
        """The ``values``, with the parameters that this noise (draws, columns) gives."""
        values = dict(values)
        for parameter, columns in zip(self.parameters, self.parameter_columns, strict=True):
            drawn = parameter.value(
                self.simulator, values, noise[:, columns], strict=True, probing=False
            )
            values[parameter.name] = drawn
        return values

    def simulated(self, values: Values, noise: Array) -> Array:
        """What the functions themselves make of noise (draws, columns): (draws, values)."""
        values = self.parameters_from(values, noise)
        parts = [
            sheet.noise_map.on_noise(values, noise[:, columns], strict=True)
            for sheet, columns in zip(self.sheets, self.sheet_columns, strict=True)
        ]
        return np.concatenate(parts, axis=1)

    @cached_property
    def low_rank(self) -> LowRank | None:
        """The quicker solution, if it suits and only the density of all the data is wanted."""
        is_shared = (self._plate_of(parameter.name) is None for parameter in self.parameters)
        return LowRank.of(self.entries) if any(is_shared) else None

    @cached_property
    def value_of_entry(self) -> Array:
        """The value in which each entry lies."""
        return np.arange(len(self.entries.held)).repeat(np.diff(self.entries.starts))

    @cached_property
    def _value_sums(self) -> sparse.csr_array:
        return _sums(self.value_of_entry, len(self.entries.held))

    @cached_property
    def _column_sums(self) -> sparse.csr_array:
        return _sums(self.entries.column, self.width)

    def _plate_of(self, name: str) -> str | None:
        return self.simulator.nodes[name].plate

    def _new_columns(self, groups: int, width: int) -> Array:
        columns = self.width + np.arange(groups * width).reshape(groups, width)
        self.width += columns.size
        return columns

    def _joined_entries(self) -> Entries:
        as_data_see_them = [
            columns[self.simulator.enclosing(self.node.plate, self._plate_of(parameter.name))]
            for parameter, columns in zip(self.parameters, self.parameter_columns, strict=True)
        ]
        counts = []
        columns = []
        sources = []
        shown_before = 0
        for sheet, of_simulator in zip(self.sheets, self.sheet_columns, strict=True):
            noise_map = sheet.noise_map
            of_parameters = [by_group[noise_map.rectangle.groups] for by_group in as_data_see_them]
            of_lines = np.hstack([*of_parameters, of_simulator])
            counts.append(np.bincount(sheet.value, minlength=len(noise_map.data)))
            columns.append(of_lines[noise_map.line[sheet.value], sheet.column])
            sources.append(shown_before + sheet.source)
            shown_before += sheet.sources
        starts = np.append(0, np.concatenate(counts).cumsum())
        shares = np.concatenate([sheet.share for sheet in self.sheets])
        return Entries.of(starts, np.concatenate(columns), np.concatenate(sources), shares)


def _sums(places: Array, count: int) -> sparse.csr_array:
    """The matrix that adds each entry's term to its place among so many."""
    entries = np.arange(len(places))
    return sparse.csr_array((np.ones(len(places)), (places, entries)), (count, len(places)))
