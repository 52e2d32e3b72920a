"""What an emulator is, the simulations that it is fitted to, and the rows that it is applied to."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array
from abcg.likelihood.features import RowFeatures
from abcg.likelihood.table import RowTable

# Takes the parents (draws, groups, components), and gives a number for each row that holds data:
# (draws, rows).
Predictor = Callable[[Array], Array]


class Rows:
    """The rows of one observed node, as emulators see them.

    Groups with the same length and covariates have one *pattern*, and so their numbers are one
    function of their parents.

    Attributes:
        table: the node's data and covariates, by group and row.
        features: the map from a row's covariates to features; by default it is fitted here.
        context: those features, for every row.
        present: which rows hold data, (groups, rows).
        group, position: where each of those rows lies. Predictors give them in this order.
        data: (groups, rows), with a last axis if there are several responses.
        patterns: a digest of each group's pattern.
    """

    def __init__(
        self, simulator: Simulator, node: Node, features: RowFeatures | None = None
    ) -> None:
        assert node.value is not None
        if len(node.shape) > 1 and not node.has_response_axis:  # each value of a matrix is a row
            value = node.value.reshape(len(node.value), -1)
            node = replace(node, shape=value.shape[1:], value=value, lengths=None)
        table = RowTable(simulator, node)
        self.table = table
        self.features = features or RowFeatures(table)
        self.context = self.features(table)
        self.present = np.asarray(np.isfinite(table.data).any(axis=2))
        self.group, self.position = np.nonzero(self.present)
        self.data = table.data if node.has_response_axis else table.data[..., 0]
        self.patterns = [_pattern(table, group) for group in range(len(table.lengths))]

    @property
    def has_one_pattern(self) -> bool:
        """Whether all the groups are alike, so that what is computed for one serves them all."""
        return len(set(self.patterns)) <= 1

    @property
    def patterns_with_data(self) -> set[str]:
        """The patterns of the groups that hold data."""
        return {self.patterns[group] for group in self.group}

    def stacked(self, by_pattern: Mapping[str, Array], missing: Array) -> Array:
        """Stack each group's array, padded with zeros, or only one if the groups are all alike.

        A group whose pattern has no array is filled with the one value of ``missing``.
        """
        patterns = self.patterns[:1] if self.has_one_pattern else self.patterns
        shapes = [by_pattern.get(pattern, missing).shape for pattern in patterns]
        result = np.zeros((len(patterns), *np.max(shapes, axis=0)))
        for padded, pattern, shape in zip(result, patterns, shapes, strict=True):
            if pattern in by_pattern:
                padded[tuple(map(slice, shape))] = by_pattern[pattern]
            else:
                padded[...] = missing
        return result


class Records(NamedTuple):
    """Simulations of single groups, oldest first, with the numbers that each one recorded."""

    groups: Array  # (n,)
    parents: Array  # (n, components)
    numbers: Array  # (n, rows, numbers), or (n, rows) for one; NaN beyond a group's length
    rounds: Array  # (n,): the round in which each was made, from 0
    near: Array  # (n,): whether it was made at a posterior draw, or close to one

    def where(self, kept: Array | slice) -> "Records":
        """Select some of the simulations."""
        return Records(*(part[kept] for part in self))

    def of_number(self, index: int) -> "Records":
        """Keep only one of each row's numbers."""
        return self._replace(numbers=self.numbers[..., index])

    def by_pattern(self, rows: Rows) -> dict[str, Array]:
        """Return the indices of the simulations of each pattern that has any."""
        patterns, pattern_of = np.unique(np.array(rows.patterns)[self.groups], return_inverse=True)
        ends = np.cumsum(np.bincount(pattern_of))
        indices = np.split(np.argsort(pattern_of, kind="stable"), ends[:-1])
        return dict(zip(patterns.tolist(), indices, strict=False))


class Emulator(Protocol):
    """One number of every row, as a function of the parents."""

    @property
    def by_pattern(self) -> bool:
        """Whether it knows only the patterns that were simulated."""

    def bind(self, rows: Rows) -> Predictor:
        """Return it at these rows, with all that does not depend on the parents done once."""


def predict(emulator: Emulator, rows: Rows, records: Records) -> Array:
    """Emulate the number in some simulations: (n, rows), with NaN in rows that hold no data."""
    # A predictor takes every group at once, so each group's simulations go in successive draws.
    draw = rank_in_group(records.groups)
    parents = np.empty((draw.max() + 1, rows.table.groups, records.parents.shape[1]))
    parents[:] = records.parents[0]  # any valid value, where a group has fewer simulations
    parents[draw, records.groups] = records.parents
    emulated = np.full((len(parents), *rows.present.shape), np.nan)
    emulated[:, rows.group, rows.position] = emulator.bind(rows)(parents)
    return emulated[draw, records.groups]


def rank_in_group(groups: Array) -> Array:
    """Count, for each simulation, the later ones of the same group."""
    order = np.argsort(groups, kind="stable")
    end_of_group = np.searchsorted(groups[order], groups[order], "right")
    rank = np.empty(len(groups), int)
    rank[order] = end_of_group - np.arange(len(groups)) - 1
    return rank


def _pattern(table: RowTable, group: int) -> str:
    """Digest a group's length and covariates. Stored likelihoods rely on this exact form."""
    length = int(table.lengths[group])
    columns = [column[group, :length].tolist() for column in table.covariates.values()]
    return hashlib.sha256(repr((length, columns)).encode()).hexdigest()[:16]
