"""What a block must match: one child, simulated afresh and set against its present value."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import structure
from abcg.graph.node import Array, Node, Values, call
from abcg.graph.simulator import Batch, Simulator
from abcg.graph.summary import Summary

# Simulating this many numbers at a time bounds the memory, and keeps them in the cache.
CHUNK = 1 << 18
# These are finite only if all that they reduce is, which spares a pass over the simulations.
TELLTALE = (np.mean, np.sum, np.std, np.var)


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
        names = [name for summary in summaries for name in summary._arguments]
        reachable = structure.lineage(simulator.plates, node.plate)
        usable = [n.name for n in simulator.nodes.values() if n.plate in reachable]
        structure.require_known(f"the summary of '{node.name}'", names, usable, "a node it can see")
        self.needs = {
            name
            for name in structure.sources(simulator.nodes, names)
            if simulator.nodes[name].kind == "parameter"
        }
        self._fused = summaries[0].simulate if len(summaries) == 1 and self.observed else None
        self._telltale = all(summary.statistic in TELLTALE for summary in summaries)
        self._no_arguments: list[Values] = [] if names else [{}] * len(summaries)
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
        stride = max(1, CHUNK // self.cells)
        if rows > stride and self._fused is None:
            chunks = []
            for start in range(0, rows, stride):
                some = {
                    n: v if len(v) == 1 else v[start : start + stride] for n, v in values.items()
                }
                chunks.append(self.simulate(rng, min(stride, rows - start), some, state))
            return [np.concatenate(parts) for parts in zip(*chunks, strict=True)]
        if not self.observed:
            return self.summarise(self.simulator.draw(self.node, rng, rows, values), state)
        batches = self.simulator.batches[self.node.name]
        if len(batches) == 1:
            return self._fresh(batches[0], rng, rows, values, state)
        return self._join([(b.groups, self._fresh(b, rng, rows, values, state)) for b in batches])

    def summarise(self, value: Array, state: Values) -> list[Array]:
        if not self.observed:
            if self.plate is None:
                return self._across(None, value, state)
            pieces = [(own, self._across(index, value, state)) for own, index in self._members]
            return self._join(pieces)
        by_batch = []
        for batch in self.simulator.batches[self.node.name]:
            data = value[:, 0] if self.node.plate is None else value
            if batch.groups is not None:
                data = data[..., : batch.size[-1]][:, batch.groups]
            by_batch.append((batch.groups, self._within(batch, data, state)))
        return self._join(by_batch)

    def _fresh(
        self, batch: Batch, rng: np.random.Generator, rows: int, values: Values, state: Values
    ) -> list[Array]:
        node, size = self.node, (rows, *batch.size)
        if self._fused is None:
            data = self.simulator.draw_batch(node, batch, rng, rows, values)
            return self._within(batch, data, state)
        parents = self.simulator.arguments(node, node.parents, values, batch)
        result = call("the fused simulator of", node.name, self._fused, rng, size, **parents)
        return [self._flatten(result, size[: len(size) - batch.own_axes])]

    def _within(self, batch: Batch, data: Array, state: Values) -> list[Array]:
        arguments = self._no_arguments or [
            self.simulator.arguments(self.node, s._arguments, state, batch) for s in self.summaries
        ]
        return self._reduce(data, data.ndim - batch.own_axes, arguments)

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
            index = simulator.enclosing(node.plate, simulator.nodes[name].plate)
            return arrange(simulator.value(name, state)[:, index])

        arguments = self._no_arguments or [
            {name: argument(name) for name in s._arguments} for s in self.summaries
        ]
        return self._reduce(arrange(value), lead, arguments)

    def _reduce(self, value: Array, lead: int, arguments: list[Values]) -> list[Array]:
        name, shape = self.node.name, value.shape[:lead]
        results = [
            self._flatten(call("the summary of", name, summary._reduce, value, **extra), shape)
            for summary, extra in zip(self.summaries, arguments, strict=True)
        ]
        if self._telltale:
            return results
        finite = np.isfinite(value)
        if np.count_nonzero(finite) == finite.size:  # quicker than all()
            return results
        # A median can be finite when the simulation is not.
        whole = finite.reshape(*results[0].shape[:2], -1).all(axis=-1, keepdims=True)
        return [np.where(whole, result, np.nan) for result in results]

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

    def _join(self, pieces: Sequence[tuple[Array | None, list[Array]]]) -> list[Array]:
        """Put the summaries of several batches back in the groups' order."""
        if len(pieces) == 1:
            return pieces[0][1]
        order = np.argsort(np.concatenate([groups for groups, _ in pieces if groups is not None]))
        by_summary = list(zip(*(parts for _, parts in pieces), strict=True))
        if any(len({part.shape[-1] for part in parts}) > 1 for parts in by_summary):
            raise AbcgError(
                f"the summary of '{self.node.name}' has more components for some groups than for "
                "others; make it reduce the last axis, whatever its length"
            )
        return [np.concatenate(parts, axis=1)[:, order] for parts in by_summary]

    @cached_property
    def _members(self) -> list[tuple[Array, Array]]:
        """The block's groups, batched by how many of the child's they hold, with those indices."""
        owner = self.simulator.enclosing(self.node.plate, self.plate)
        order, counts = np.argsort(owner, kind="stable"), np.bincount(owner)
        first = np.cumsum(counts) - counts
        alike = {count: np.flatnonzero(counts == count) for count in np.unique(counts)}
        return [(own, order[first[own, None] + np.arange(count)]) for count, own in alike.items()]


def summaries_of_the_data(simulator: Simulator, node: Node) -> list[Summary]:
    """An observed node's own summaries, but for those that need a parameter's value."""
    declared = [node.overall] if node.overall else [node.summary, *node.summary_for.values()]
    distinct = [summary for summary in dict.fromkeys(declared) if summary is not None]
    return [s for s in distinct if not Match(simulator, node, [s], None).needs]
