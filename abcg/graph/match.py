"""What a block must match: one child, simulated afresh and set against its present value.

ABC accepts a candidate by the distance between two summaries: that of a child simulated from the
candidate, and that of the child as it is, the *target*. A ``Match`` gives both, for any child.

Within this file, ``case_axes`` counts the leading axes that a summary keeps. It is 2, for the rows
and the groups, or 1 if there is no plate.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import guard, named, structure
from abcg.graph.cases import Size
from abcg.graph.executor import FUSED, SUMMARY, Callee
from abcg.graph.functions import Raised
from abcg.graph.gaps import Present, present
from abcg.graph.guard import all_finite
from abcg.graph.node import Node
from abcg.graph.origin import Origin
from abcg.graph.simulator import Simulator
from abcg.graph.summary import ITSELF, Summary
from abcg.graph.values import Array, Values

# Simulating this many numbers at a time bounds the memory, and keeps them in the cache.
CHUNK = 1 << 18
# These are finite only if all that they reduce is, which spares a pass over the simulations.
PROPAGATE_NAN = (np.mean, np.sum, np.std, np.var)

# The indices of some groups (None for all), and each summary of those: (rows, groups, components).
Piece = tuple[Array | None, list[Array]]


class Match:
    """The summaries of one child of a block whose groups are those of ``plate``.

    Summaries have shape (rows, groups, components). Data are summarised within each of their own
    groups; a parameter is summarised across its groups, within each of the block's.
    """

    def __init__(
        self, simulator: Simulator, node: Node, summaries: Sequence[Summary], plate: str | None
    ) -> None:
        self.simulator = simulator
        self.node = node
        self.summaries = tuple(summaries)
        self.observed = node.kind == "observed"
        self.plate = node.plate if self.observed else plate  # whose groups the summaries have
        self.groups = simulator.count(node.plate)
        self.cells = self.groups * math.prod(node.shape)  # the numbers in one simulation
        others = {*simulator.nodes, *node.columns} - {node.name}
        self._inputs = [summary._inputs(others) for summary in summaries]
        names = [name for inputs in self._inputs for name in inputs]
        self.needs = _parameters_behind(simulator, node, names)  # which the target depends on
        # A function that simulates the summary directly, if there is one and it can serve.
        fusable = len(summaries) == 1 and self.observed and node.missing is None
        self.fused = summaries[0].simulate if fusable else None
        self._propagates_nan = all(summary.statistic in PROPAGATE_NAN for summary in summaries)
        self._data_are_counts = node.value is not None and node.value.dtype.kind == "i"
        self._fixed_target: list[Array] | None = None
        self.returned_names: dict[Summary, tuple[str, ...]] = {}  # of those that have shown any

    def target(self, state: Values) -> list[Array]:
        """The summaries of the child as it is in ``state``."""
        if not self.observed:
            return self.summarise(state[self.node.name], state)
        if self._fixed_target is None or self.needs:
            self._fixed_target = self.summarise(state[self.node.name], state)
        return self._fixed_target

    def simulate(
        self, rng: np.random.Generator, rows: int, values: Values, state: Values
    ) -> list[Array]:
        """The summaries of a fresh simulation for each row of ``values``.

        The nodes that the summaries name are taken from ``state``, as they are for the target.
        """
        pieces = []
        for index, batch in enumerate(self.simulator.batches[self.node.name]):
            cells = self.cells if batch.groups is None else math.prod(batch.size)
            stride = rows if self.fused else max(1, CHUNK // cells)
            if rows <= stride:
                pieces += self._simulate_batch(index, rng, rows, values, state)
                continue
            chunks = []
            for start in range(0, rows, stride):
                count = min(stride, rows - start)
                some = _some_rows(values, slice(start, start + stride))
                chunks.append(self._simulate_batch(index, rng, count, some, state))
            pieces += map(_stacked, zip(*chunks, strict=True))
        return self._join(pieces)

    def summarise(self, value: Array, state: Values) -> list[Array]:
        """The summaries of a value of the child, which is shaped (rows, groups, *shape)."""
        pieces: list[Piece] = []
        if not self.observed:
            if self.plate is None:
                return self._across_groups(None, value, state)
            for groups, members in self._members:
                pieces.append((groups, self._across_groups(members, value, state)))
            return self._join(pieces)
        for index, batch in enumerate(self.simulator.batches[self.node.name]):
            data = value[:, 0] if self.node.plate is None else value
            if batch.groups is not None:
                data = data[..., : batch.size[-1]][:, batch.groups]
            pieces += self._within_groups(index, data, state)
        return self._join(pieces)

    def _simulate_batch(
        self, index: int, rng: np.random.Generator, rows: int, values: Values, state: Values
    ) -> list[Piece]:
        """Simulate and summarise the child's batch of this ``index``."""
        node = self.node
        batch = self.simulator.batches[node.name][index]
        if not self.observed:
            return [(None, self.summarise(self.simulator.draw(node, rng, rows, values), state))]
        if self.fused is None:
            data = self.simulator.draw_batch(node, batch, rng, rows, values)
            return self._within_groups(index, data, state)

        parents = self.simulator.arguments(node, node.inputs, values, batch)
        executor = self.simulator.executor
        callee = Callee(FUSED, node.name, self.fused)
        has_groups = node.plate is not None

        def attempt(some: Size, arguments: Values) -> Array:
            size = some + batch.data_shape
            result = executor.call(callee, rng, size, arguments, math.prod(some))
            flat = self._components(self.summaries[0], result, some)
            return flat if has_groups else flat[:, 0]

        shape = (self._fixed_target or self.target(state))[0].shape[-1:]
        cases = (rows, *batch.group_shape)
        origin = Origin(self.simulator, node, values, batch.groups)
        result = guard.together(
            executor.record, f"'{node.name}'", attempt, cases, parents, shape, origin=origin
        )
        return [(batch.groups, [result if has_groups else result[:, None]])]

    def _within_groups(self, index: int, data: Array, state: Values) -> list[Piece]:
        """Summarise each group of a batch of data, leaving out the missing observations."""
        node = self.node
        batch = self.simulator.batches[node.name][index]
        has_groups = node.plate is not None
        case_axes = 2 if has_groups else 1
        arguments = [self.simulator.arguments(node, names, state, batch) for names in self._inputs]
        if node.has_response_axis:  # which comes before the observations
            arguments = [
                {name: np.expand_dims(value, case_axes) for name, value in each.items()}
                for each in arguments
            ]
        if node.missing is None:
            return [(batch.groups, self._reduce(data, case_axes, arguments))]

        def along_rows(part: Present, column: Array) -> Array:
            return part.of(column) if has_groups else part.of(column[:, None])[:, 0]

        def cut_down(part: Present, name: str, value: Array) -> Array:
            if name in node.columns and node.rows is not None:  # it varies along the observations
                if name in node.components:
                    return np.stack([along_rows(part, c) for c in np.moveaxis(value, -1, 0)], -1)
                return along_rows(part, value)
            return value[:, part.members] if has_groups and value.shape[1] != 1 else value

        pieces: list[Piece] = []
        for part in self._present[index]:
            kept_arguments = [
                {name: cut_down(part, name, value) for name, value in each.items()}
                for each in arguments
            ]
            kept = part.data(data) if has_groups else part.data(data[:, None])[:, 0]
            groups = part.members if batch.groups is None else batch.groups[part.members]
            pieces.append((groups, self._reduce(kept, case_axes, kept_arguments)))
        return pieces

    @cached_property
    def _present(self) -> list[list[Present]]:
        """For each batch of data with gaps, its groups by how many observations they have."""
        return [list(present(self.node, b)) for b in self.simulator.batches[self.node.name]]

    def _across_groups(self, members: Array | None, value: Array, state: Values) -> list[Array]:
        """Summarise a parameter over each line of ``members``, or with None over all its groups."""
        case_axes = 1 if self.plate is None else 2

        def arrange(value: Array) -> Array:
            """Put the groups that are summarised together on the last axis."""
            value = value if members is None else value[:, members]
            if value.ndim == case_axes + 1:
                return value
            return value.transpose(*range(case_axes), *range(case_axes + 1, value.ndim), case_axes)

        arguments = [
            {name: arrange(self.simulator.as_seen_by(self.node, name, state)) for name in names}
            for names in self._inputs
        ]
        return self._reduce(arrange(value), case_axes, arguments)

    @cached_property
    def _members(self) -> list[tuple[Array, Array]]:
        """The block's groups, in sets that each hold equally many of the child's.

        Each set comes with the indices of those members: (the set's groups, members).
        """
        enclosing = self.simulator.enclosing(self.node.plate, self.plate)
        order = np.argsort(enclosing, kind="stable")
        counts = np.bincount(enclosing)
        starts = np.cumsum(counts) - counts
        sets = []
        for count in np.unique(counts):
            groups = np.flatnonzero(counts == count)
            sets.append((groups, order[starts[groups, None] + np.arange(count)]))
        return sets

    def _reduce(self, value: Array, case_axes: int, arguments: list[Values]) -> list[Array]:
        """Apply each summary, with its ``arguments``. A case that is not all finite gives NaN."""
        results = [
            self._apply(summary, value, case_axes, extra)
            for summary, extra in zip(self.summaries, arguments, strict=True)
        ]
        if self._propagates_nan or all_finite(value):
            return results
        # A median can be finite when the simulation is not.
        finite = np.isfinite(value).reshape(*results[0].shape[:2], -1).all(axis=-1, keepdims=True)
        return [np.where(finite, result, np.nan) for result in results]

    def _apply(self, summary: Summary, value: Array, case_axes: int, extra: Values) -> Array:
        """Apply one summary. If it raises on some simulations, only those are lost."""
        name = self.node.name
        cases = value.shape[:case_axes]
        executor = self.simulator.executor
        try:
            result = executor.run(SUMMARY, name, summary._reduce, value, **extra)
            return self._components(summary, result, cases)
        except Raised:
            if len(value) == 1:  # the target, which no other can replace
                raise

        def attempt(some: Size, arguments: Values) -> Array:
            data = arguments[name]
            if self._data_are_counts and all_finite(data) and (data == np.round(data)).all():
                data = data.astype(int)  # the NaN of another case had made them floats
            others = {key: arguments[key] for key in extra}
            result = executor.run(SUMMARY, name, summary._reduce, data, **others)
            flat = self._components(summary, result, some)
            return flat if case_axes == 2 else flat[:, 0]

        owner = f"{SUMMARY} '{name}'"
        result = guard.together(executor.record, owner, attempt, cases, extra | {name: value})
        return result if case_axes == 2 else result[:, None]

    def _components(self, summary: Summary, result: object, cases: Size) -> Array:
        """Shape a summary's result as (rows, groups, components). Names always have one order."""
        entries = named.entries(result)
        if entries is None:
            return self._flatten(result, cases)
        order = summary._orders.setdefault(frozenset(entries), list(entries))
        parts = {name: self._flatten(entries[name], cases) for name in order}
        names = named.component_names({name: part.shape[-1] for name, part in parts.items()})
        earlier = self.returned_names.setdefault(summary, names)
        if names != earlier:
            subject = f"one result of the summary of '{self.node.name}'"
            named.require_same_names(subject, names, "an earlier one", earlier)
        return np.concatenate(list(parts.values()), axis=-1)

    def _flatten(self, result: object, cases: Size) -> Array:
        """Shape what a summary returned, an array or several, as (rows, groups, components)."""
        if isinstance(result, (tuple, list)):
            return np.concatenate([self._flatten(part, cases) for part in result], axis=-1)
        array = np.asarray(result, dtype=float)
        if array.shape[: len(cases)] != cases:
            raise AbcgError(
                f"the summary of '{self.node.name}' returned shape {array.shape}, which should "
                f"begin with {cases}; reduce the last axis only, and return several as a tuple"
            )
        return array.reshape(cases[0], cases[1] if len(cases) > 1 else 1, -1)

    def _join(self, pieces: Sequence[Piece]) -> list[Array]:
        """Put the summaries of several batches back in the groups' order."""
        if len(pieces) == 1 and pieces[0][0] is None:
            return pieces[0][1]
        if not pieces:
            raise AbcgError(f"'{self.node.name}' has no data in these groups; leave them out")
        groups = np.concatenate([groups for groups, _ in pieces if groups is not None])
        joined = []
        for parts in zip(*(summaries for _, summaries in pieces), strict=True):
            if len({part.shape[-1] for part in parts}) > 1:
                raise AbcgError(
                    f"the summary of '{self.node.name}' has more components for some groups than "
                    "for others; make it reduce the last axis, whatever its length"
                )
            # A group with no data keeps zeros, so that every candidate matches it.
            whole = np.zeros((len(parts[0]), self.simulator.count(self.plate), parts[0].shape[-1]))
            whole[:, groups] = np.concatenate(parts, axis=1)
            joined.append(whole)
        return joined


def summaries_of_the_data(simulator: Simulator, node: Node, overall: bool = True) -> list[Summary]:
    """The distinct summaries of an observed node, but for those that need a parameter's value.

    If it has an ``overall`` summary, that stands for all the others, unless it is declined.
    Data with names are their own summary, if they have no other.
    """
    declared = (
        [node.overall] if overall and node.overall else [node.summary, *node.summary_for.values()]
    )
    distinct = [summary for summary in dict.fromkeys(declared) if summary is not None]
    if node.names and not distinct:
        return [ITSELF]
    return [summary for summary in distinct if not Match(simulator, node, [summary], None).needs]


def _parameters_behind(simulator: Simulator, node: Node, names: Sequence[str]) -> set[str]:
    """Check the names that a node's summaries take, and find the parameters that they rest on."""
    enclosing = structure.lineage(simulator.plates, node.plate)
    visible = [other.name for other in simulator.nodes.values() if other.plate in enclosing]
    visible += node.columns
    structure.require_known(f"the summary of '{node.name}'", names, visible, "a node it can see")
    sources = structure.sources(simulator.nodes, set(names) - set(node.columns))
    return {name for name in sources if simulator.nodes[name].kind == "parameter"}


def _some_rows(values: Values, rows: slice) -> Values:
    """Some rows of each value. One that has a single row stands for all, and stays."""
    return {name: value if len(value) == 1 else value[rows] for name, value in values.items()}


def _stacked(pieces: Sequence[Piece]) -> Piece:
    """Join pieces that have the same groups and successive rows."""
    by_summary = zip(*(summaries for _, summaries in pieces), strict=True)
    return pieces[0][0], [np.concatenate(parts) for parts in by_summary]
