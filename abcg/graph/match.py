"""What a block must match: one child, simulated afresh and set against its present value."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import guard, structure
from abcg.graph.executor import FUSED, Callee
from abcg.graph.functions import Raised
from abcg.graph.gaps import Present, present
from abcg.graph.guard import all_finite
from abcg.graph.node import Array, Node, Values
from abcg.graph.origin import Origin
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary

# Simulating this many numbers at a time bounds the memory, and keeps them in the cache.
CHUNK = 1 << 18
# These are finite only if all that they reduce is, which spares a pass over the simulations.
TELLTALE = (np.mean, np.sum, np.std, np.var)

Piece = tuple[Array | None, list[Array]]  # some groups (None for all), and their summaries


class Match:
    """The summaries of one child of a block whose groups are those of ``plate``.

    Summaries have shape (rows, groups, components). Data are summarised within each of their own
    groups; a parameter is summarised across its groups, within each of the block's.
    """

    def __init__(
        self, simulator: Simulator, node: Node, summaries: Sequence[Summary], plate: str | None
    ) -> None:
        self.simulator, self.node, self.summaries = simulator, node, tuple(summaries)
        self.observed = node.kind == "observed"
        self.plate = node.plate if self.observed else plate
        self.groups = simulator.count(node.plate)
        self.cells = self.groups * math.prod(node.shape)
        others = {*simulator.nodes, *node.columns} - {node.name}
        self._names = [(*s._arguments, *(n for n in s._optional if n in others)) for s in summaries]
        names = [name for own in self._names for name in own]
        reachable = structure.lineage(simulator.plates, node.plate)
        usable = [n.name for n in simulator.nodes.values() if n.plate in reachable]
        usable += node.columns
        structure.require_known(f"the summary of '{node.name}'", names, usable, "a node it can see")
        self.needs = {
            name
            for name in structure.sources(simulator.nodes, set(names) - set(node.columns))
            if simulator.nodes[name].kind == "parameter"
        }
        fusable = len(summaries) == 1 and self.observed and node.missing is None
        self.fused = summaries[0].simulate if fusable else None
        self._telltale = all(summary.statistic in TELLTALE for summary in summaries)
        self._no_arguments: list[Values] = [] if names else [{}] * len(summaries)
        self._counts = node.value is not None and node.value.dtype.kind == "i"
        self._fixed_target: list[Array] | None = None

    def target(self, state: Values) -> list[Array]:
        """The summaries of the child as it is."""
        if not self.observed:
            return self.summarise(state[self.node.name], state)
        if self._fixed_target is None or self.needs:
            self._fixed_target = self.summarise(state[self.node.name], state)
        return self._fixed_target

    def simulate(
        self, rng: np.random.Generator, rows: int, values: Values, state: Values
    ) -> list[Array]:
        """The summaries of a fresh simulation for each row of ``values``."""
        pieces = []
        for index, batch in enumerate(self.simulator.batches[self.node.name]):
            cells = self.cells if batch.groups is None else math.prod(batch.size)
            stride = rows if self.fused else max(1, CHUNK // cells)
            if rows <= stride:
                pieces += self._fresh(index, rng, rows, values, state)
                continue
            chunks = []
            for start in range(0, rows, stride):
                some = {
                    n: v if len(v) == 1 else v[start : start + stride] for n, v in values.items()
                }
                chunks.append(self._fresh(index, rng, min(stride, rows - start), some, state))
            for alike in zip(*chunks, strict=True):
                parts = zip(*(summaries for _, summaries in alike), strict=True)
                pieces.append((alike[0][0], [np.concatenate(part) for part in parts]))
        return self._join(pieces)

    def summarise(self, value: Array, state: Values) -> list[Array]:
        if not self.observed:
            if self.plate is None:
                return self._across(None, value, state)
            pieces = [(own, self._across(index, value, state)) for own, index in self._members]
            return self._join(pieces)
        by_batch = []
        for index, batch in enumerate(self.simulator.batches[self.node.name]):
            data = value[:, 0] if self.node.plate is None else value
            if batch.groups is not None:
                data = data[..., : batch.size[-1]][:, batch.groups]
            by_batch += self._within(index, data, state)
        return self._join(by_batch)

    def _fresh(
        self, index: int, rng: np.random.Generator, rows: int, values: Values, state: Values
    ) -> list[Piece]:
        node, batch = self.node, self.simulator.batches[self.node.name][index]
        if not self.observed:
            return [(None, self.summarise(self.simulator.draw(node, rng, rows, values), state))]
        if self.fused is None:
            data = self.simulator.draw_batch(node, batch, rng, rows, values)
            return self._within(index, data, state)
        lead = len(batch.size) - batch.data_axes
        parents = self.simulator.arguments(node, node.inputs, values, batch)
        executor, callee = self.simulator.executor, Callee(FUSED, node.name, self.fused)

        def attempt(cases: tuple[int, ...], some: Values) -> Array:
            size = cases + batch.size[lead:]
            result = executor.call(callee, rng, size, some, math.prod(cases))
            flat = self._flatten(result, cases)
            return flat if lead else flat[:, 0]

        own = (self._fixed_target or self.target(state))[0].shape[-1:]
        cases = (rows, *batch.size[:lead])
        owner, origin = f"'{node.name}'", Origin(self.simulator, node, values, batch.groups)
        result = guard.together(executor.record, owner, attempt, cases, parents, own, origin=origin)
        return [(batch.groups, [result if lead else result[:, None]])]

    def _within(self, index: int, data: Array, state: Values) -> list[Piece]:
        node, batch = self.node, self.simulator.batches[self.node.name][index]
        lead = 1 if node.plate is None else 2
        arguments = self._no_arguments or [
            self.simulator.arguments(node, names, state, batch) for names in self._names
        ]
        if node.has_response_axis:  # the axis of the responses comes before the rows
            arguments = [{n: np.expand_dims(v, lead) for n, v in a.items()} for a in arguments]
        if node.missing is None:
            return [(batch.groups, self._reduce(data, lead, arguments))]

        def argument(part: Present, name: str, value: Array) -> Array:
            if name in node.columns and node.rows is not None:
                return part.of(value) if lead == 2 else part.of(value[:, None])[:, 0]
            return value if lead == 1 or value.shape[1] == 1 else value[:, part.members]

        pieces: list[Piece] = []
        for part in self._present[index]:
            seen = [{n: argument(part, n, v) for n, v in a.items()} for a in arguments]
            kept = part.data(data) if lead == 2 else part.data(data[:, None])[:, 0]
            groups = part.members if batch.groups is None else batch.groups[part.members]
            pieces.append((groups, self._reduce(kept, lead, seen)))
        return pieces

    @cached_property
    def _present(self) -> list[list[Present]]:
        return [list(present(self.node, b)) for b in self.simulator.batches[self.node.name]]

    def _across(self, members: Array | None, value: Array, state: Values) -> list[Array]:
        node, simulator = self.node, self.simulator
        lead = 1 if self.plate is None else 2

        def arrange(value: Array) -> Array:
            """Put the groups that are summarised together on the last axis."""
            value = value if members is None else value[:, members]
            if value.ndim == lead + 1:
                return value
            return value.transpose(*range(lead), *range(lead + 1, value.ndim), lead)

        def argument(name: str) -> Array:
            return arrange(simulator.as_seen_by(node, name, state))

        arguments = self._no_arguments or [
            {name: argument(name) for name in names} for names in self._names
        ]
        return self._reduce(arrange(value), lead, arguments)

    def _reduce(self, value: Array, lead: int, arguments: list[Values]) -> list[Array]:
        results = [
            self._apply(summary, value, lead, extra)
            for summary, extra in zip(self.summaries, arguments, strict=True)
        ]
        if self._telltale or all_finite(value):
            return results
        # A median can be finite when the simulation is not.
        whole = np.isfinite(value).reshape(*results[0].shape[:2], -1).all(axis=-1, keepdims=True)
        return [np.where(whole, result, np.nan) for result in results]

    def _apply(self, summary: Summary, value: Array, lead: int, extra: Values) -> Array:
        name, cases, run = self.node.name, value.shape[:lead], self.simulator.executor.run
        try:
            return self._flatten(
                run("the summary of", name, summary._reduce, value, **extra), cases
            )
        except Raised:
            if len(value) == 1:  # the target, which no other can replace
                raise

        def attempt(cases: tuple[int, ...], some: Values) -> Array:
            own = some[name]
            if self._counts and np.isfinite(own).all():  # NaN beside them made them floats
                own = own.astype(int) if (own == np.round(own)).all() else own
            others = {key: some[key] for key in extra}
            flat = self._flatten(run("the summary of", name, summary._reduce, own, **others), cases)
            return flat if lead == 2 else flat[:, 0]

        record, owner = self.simulator.executor.record, f"the summary of '{name}'"
        result = guard.together(record, owner, attempt, cases, extra | {name: value})
        return result if lead == 2 else result[:, None]

    def _flatten(self, result: object, lead: tuple[int, ...]) -> Array:
        if isinstance(result, (tuple, list)):
            return np.concatenate([self._flatten(part, lead) for part in result], axis=-1)
        array = np.asarray(result, dtype=float)
        if array.shape[: len(lead)] != lead:
            raise AbcgError(
                f"the summary of '{self.node.name}' returned shape {array.shape}, which should "
                f"begin with {lead}; reduce the last axis only, and return several as a tuple"
            )
        return array.reshape(lead[0], lead[1] if len(lead) > 1 else 1, -1)

    def _join(self, pieces: Sequence[Piece]) -> list[Array]:
        """Put the summaries of several batches back in the groups' order."""
        if len(pieces) == 1 and pieces[0][0] is None:
            return pieces[0][1]
        if not pieces:
            raise AbcgError(f"'{self.node.name}' has no data in these groups; leave them out")
        groups = np.concatenate([groups for groups, _ in pieces if groups is not None])
        by_summary = list(zip(*(parts for _, parts in pieces), strict=True))
        if any(len({part.shape[-1] for part in parts}) > 1 for parts in by_summary):
            raise AbcgError(
                f"the summary of '{self.node.name}' has more components for some groups than for "
                "others; make it reduce the last axis, whatever its length"
            )
        # A group with no data keeps zeros, so that every candidate matches it.
        count = self.simulator.count(self.plate)
        joined = [np.zeros((len(p[0]), count, p[0].shape[-1])) for p in by_summary]
        for whole, parts in zip(joined, by_summary, strict=True):
            whole[:, groups] = np.concatenate(parts, axis=1)
        return joined

    @cached_property
    def _members(self) -> list[tuple[Array, Array]]:
        """The block's groups, batched by how many of the child's they hold, with those indices."""
        owner = self.simulator.enclosing(self.node.plate, self.plate)
        order, counts = np.argsort(owner, kind="stable"), np.bincount(owner)
        first = np.cumsum(counts) - counts
        alike = {count: np.flatnonzero(counts == count) for count in np.unique(counts)}
        return [(own, order[first[own, None] + np.arange(count)]) for count, own in alike.items()]


def summaries_of_the_data(simulator: Simulator, node: Node, overall: bool = True) -> list[Summary]:
    """An observed node's own summaries, but for those that need a parameter's value."""
    declared = (
        [node.overall] if overall and node.overall else [node.summary, *node.summary_for.values()]
    )
    distinct = [summary for summary in dict.fromkeys(declared) if summary is not None]
    return [s for s in distinct if not Match(simulator, node, [s], None).needs]
