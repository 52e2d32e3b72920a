"""Run a model's functions on many rows at once.

Users' functions only ever see rectangular arrays: groups of unequal length are simulated in
batches of equal length. Between calls every value has shape (rows, groups, *shape).
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import crossing, guard, restriction, structure
from abcg.graph.executor import DENSITY, NODE, RECORDER, BaseExecutor, Callee
from abcg.graph.functions import Raised, named_arguments
from abcg.graph.node import Array, Function, Node, Plate, Values
from abcg.graph.origin import Origin

CELLS_AT_ONCE, MOST_ROWS_AT_ONCE = 1 << 19, 4096


class DeclaredModel(Protocol):
    def _bound(self) -> tuple[dict[str, Node], dict[str, Plate]]: ...


class Batch(NamedTuple):
    """Groups of one node that are simulated in one call."""

    groups: Array | None  # None for all of them
    size: tuple[int, ...]  # `size` without the rows
    data_axes: int  # how many of those axes belong to the data


class Simulator:
    """A checked model, or the part of one that lies in some groups (see :meth:`restrict`).

    Its ``executor`` makes every call of the model's functions, and keeps the record of failures.
    """

    def __init__(self, model: DeclaredModel, executor: BaseExecutor | None = None) -> None:
        self.executor = executor or BaseExecutor()
        nodes, plates = model._bound()
        self.nodes = structure.ordered(nodes, plates)
        self.plates = dict(plates)
        self.real_parameters: frozenset[str] = (
            frozenset()
        )  # parameters that are floats, whatever is returned
        # The log densities of priors that a sampler has found, by parameter: (rows, groups).
        self.traced_densities: dict[str, Callable[[Values], Array]] = {}
        self._kept: restriction.Kept = {}
        self._named: dict[tuple[str, str], tuple[str, ...]] = {}
        self._enclosing: dict[tuple[str | None, str | None], Array] = {}

    def of_kind(self, *kinds: str) -> list[Node]:
        return [node for node in self.nodes.values() if node.kind in kinds]

    def count(self, plate: str | None) -> int:
        return 1 if plate is None else len(self.plates[plate].labels)

    @property
    def groups(self) -> int:
        """How many simulations one whole set of data is."""
        return sum(self.count(node.plate) for node in self.of_kind("observed"))

    def enclosing(self, plate: str | None, outer: str | None) -> Array:
        """For each group of ``plate``, the index of the group of ``outer`` that it lies in."""
        if (plate, outer) not in self._enclosing:
            self._enclosing[plate, outer] = structure.enclosing(self.plates, plate, outer)
        return self._enclosing[plate, outer]

    @cached_property
    def known(self) -> Values:
        """The data and the covariates."""
        return {n.name: n.value[None] for n in self.nodes.values() if n.value is not None}

    @cached_property
    def batches(self) -> dict[str, list[Batch]]:
        return {name: self._batches(node) for name, node in self.nodes.items()}

    def _batches(self, node: Node) -> list[Batch]:
        if node.kind != "observed":
            return [Batch(None, () if node.plate is None else (self.count(node.plate),), 0)]
        if node.lengths is None:
            return [self.batch_of(node, None)]
        return [
            self.batch_of(node, np.flatnonzero(node.lengths == n)) for n in np.unique(node.lengths)
        ]

    def batch_of(self, node: Node, groups: Array | None) -> Batch:
        """Some groups of an observed node, which must be of one length."""
        shape = node.shape[node.has_response_axis :]
        if node.plate is None:
            return Batch(None, shape, len(shape))
        if groups is None:
            return Batch(None, (self.count(node.plate), *shape), len(shape))
        length = shape[-1] if node.lengths is None else int(node.lengths[groups[0]])
        return Batch(groups, (len(groups), *shape[:-1], length), len(shape))

    def value(self, name: str, values: Values) -> Array:
        node = self.nodes[name]
        if node.kind != "derived":
            return values[name]
        batch = self.batches[name][0]
        parents = self.arguments(node, node.inputs, values, batch)
        rows = max(len(parent) for parent in parents.values())

        def attempt(cases: tuple[int, ...], some: Values) -> Array:
            return np.asarray(self.executor.run("derived", name, node.function, **some))

        record, owner, cases = self.executor.record, f"'{name}'", (rows, *batch.size)
        try:
            result = attempt((rows,), parents)
        except Raised:
            origin = Origin(self, node, values)
            result = guard.together(record, owner, attempt, cases, parents, origin=origin)
            return _as_derived(node, result, cases)
        result = _as_derived(node, result, cases)
        if record is not None and name in self._used:
            # An infinity may be meant, as the logarithm of zero is.
            meant = None if guard.all_finite(result) else np.isinf(result)
            origin = Origin(self, node, values)
            guard.count(record, owner, result, cases, parents, [], meant, origin)
        return result

    @cached_property
    def _used(self) -> frozenset[str]:
        """The nodes that are some node's parents. The others only report on the draws."""
        return frozenset(parent for node in self.nodes.values() for parent in node.parents)

    def arguments(self, node: Node, names: Iterable[str], values: Values, batch: Batch) -> Values:
        """The named nodes, shaped to broadcast against this batch of ``node``."""
        found = {}
        for name in names:
            if name in node.columns:
                found[name] = _column(node, name, batch)
                continue
            value, plate = self.value(name, values), self.nodes[name].plate
            if name in node.crossed:
                index = node.crossed[name][slice(None) if batch.groups is None else batch.groups]
                index = index[:, : batch.size[-1]]
                found[name] = value.take(index[0] if node.plate is None else index, axis=1)
                continue
            if node.plate is None:
                value = value[:, 0]
            elif plate is not None and (plate != node.plate or batch.groups is not None):
                index = self.enclosing(node.plate, plate)
                value = value[:, index if batch.groups is None else index[batch.groups]]
            if batch.data_axes:
                lead = 1 + len(batch.size) - batch.data_axes
                value = value.reshape(
                    value.shape[:lead] + (1,) * batch.data_axes + value.shape[lead:]
                )
            found[name] = value
        return found

    def as_seen_by(self, node: Node, name: str, values: Values) -> Array:
        """Another node, or a column, as each of this node's groups sees it."""
        if name in node.columns:
            return node.columns[name][None]
        if name in node.crossed:
            return self.value(name, values)[:, node.crossed[name]]
        return self.value(name, values)[:, self.enclosing(node.plate, self.nodes[name].plate)]

    def draw_batch(
        self, node: Node, batch: Batch, rng: np.random.Generator, rows: int, values: Values
    ) -> Array:
        """Simulate one batch, with NaN where that fails. With no plate it has no axis of groups."""
        size = (rows, *batch.size)
        cases, one = size[: len(size) - batch.data_axes], size[len(size) - batch.data_axes :]
        shape = one + (
            node.shape[: node.has_response_axis] if node.kind == "observed" else node.shape
        )
        shape = (*one, node.recorded) if node.recorded else shape
        role = RECORDER if node.recorded else NODE
        parents = self.arguments(node, node.inputs, values, batch)
        ignored = None if node.missing is None else _missing(node, batch)
        callee = Callee(role, node.name, node.function, of_data=node.kind == "observed")
        executor, record = self.executor, self.executor.record
        origin = Origin(self, node, values, batch.groups)

        def attempt(cases: tuple[int, ...], some: Values) -> Array:
            result = executor.call(callee, rng, cases + one, some, math.prod(cases))
            return _checked(node, guard.as_numbers(node.name, result), cases + one, cases + shape)

        if node.vectorized:
            drawn = guard.together(
                record, f"'{node.name}'", attempt, cases, parents, shape, ignored, origin
            )
        else:
            drawn = guard.one_at_a_time(
                record,
                node.name,
                partial(executor.map, callee, rng),
                size,
                parents,
                data_axes=batch.data_axes,
                shape=shape,
                by_row=node.row_inputs,
                ignored=ignored,
                origin=origin,
            )
            drawn = _checked(node, drawn, size, cases + shape)
        if drawn.dtype.kind != "f" and node.name in self.real_parameters:
            drawn = drawn.astype(float)
        return drawn.swapaxes(-1, -2) if node.has_response_axis and not node.recorded else drawn

    def draw(self, node: Node, rng: np.random.Generator, rows: int, values: Values) -> Array:
        """Simulate a node given its parents."""
        batches = self.batches[node.name]
        if batches[0].groups is None:
            drawn = self.draw_batch(node, batches[0], rng, rows, values)
            return drawn[:, None] if node.plate is None else drawn
        padded = np.full((rows, self.count(node.plate), *node.shape), np.nan)
        for batch in batches:
            drawn = self.draw_batch(node, batch, rng, rows, values)
            padded[..., : batch.size[-1]][:, batch.groups] = drawn
        return padded

    def prior(self, rng: np.random.Generator, rows: int, held: Values | None = None) -> Values:
        """Rows of all the parameters from the prior, beside the known values."""
        values = self.known | (held or {})
        for node in self.of_kind("parameter"):
            if node.name not in values:
                values[node.name] = self.draw(node, rng, rows, values)
        return values

    def log_density(self, node: Node, values: Values) -> Array:
        """The conditional prior's log density, (rows, groups)."""
        batch, value = self.batches[node.name][0], values[node.name]
        parents = self.arguments(node, self._density_arguments[node.name], values, batch)
        value = value[:, 0] if node.plate is None else value
        result = self.declared_density(node, value, parents, (len(value), *batch.size))
        return np.where(np.isnan(result), -np.inf, result).reshape(len(value), -1)

    def declared_density(
        self, node: Node, value: Array, parents: Values, cases: tuple[int, ...]
    ) -> Array:
        """One call of a parameter's ``log_density``, with those of its parents that it takes."""
        taken = {name: parents[name] for name in self._density_arguments[node.name]}
        result = self.executor.run(DENSITY, node.name, node.log_density, value, **taken)
        if np.shape(result) != cases:
            raise AbcgError(
                f"the log density of '{node.name}' returned shape {np.shape(result)}, not "
                f"{cases}; sum it over a vector's components"
            )
        return np.asarray(result, float)

    def prior_density(self, name: str, values: Values) -> Array | None:
        """A parameter's log density, if any is known and works. No failure of it is recorded."""
        node = self.nodes[name]
        with self.executor.recording(), suppress(Raised):
            if name in self.traced_densities:
                return self.traced_densities[name](values)
            if node.log_density is not None:
                return self.log_density(node, values)
        return None

    @cached_property
    def _density_arguments(self) -> dict[str, tuple[str, ...]]:
        found = {}
        for node in self.nodes.values():
            if node.log_density is not None:
                names = found[node.name] = named_arguments(node.log_density, 1, node.inputs)
                owner = f"the log density of '{node.name}'"
                structure.require_known(owner, names, node.inputs, "one of its parents")
        return found

    def plain(self, name: str, values: Values) -> Any:
        """One row of a node as a user would write it: a list of arrays for unequal groups."""
        node = self.nodes.get(name) or self.readers[name]
        value = self.value(name, values)[0] if name in self.nodes else node.columns[name]
        groups: Any = value
        if node.lengths is not None and value.ndim > 1:
            groups = [row[..., :n] for row, n in zip(value, node.lengths, strict=True)]
        if node.has_response_axis and name == node.name:
            groups = value.swapaxes(1, 2) if node.lengths is None else [g.T for g in groups]
        return groups[0] if node.plate is None else groups

    @property
    def readers(self) -> dict[str, Node]:
        """For each column in use, the node nearest the data that reads it."""
        return {name: node for node in self.nodes.values() for name in node.columns}

    def plain_call(
        self, role: str, name: str, function: Function, values: Values, *first: Any
    ) -> Any:
        """Call ``function(*first, *nodes)`` with the nodes that it names as plain values."""
        if (names := self._named.get((role, name))) is None:
            known = [*self.nodes, *self.readers]
            names = self._named[role, name] = named_arguments(function, len(first), known)
            structure.require_known(f"{role} '{name}'", names, known, "a node of the model")
        nodes = {node: self.plain(node, values) for node in names}
        return self.executor.run(role, name, function, *first, **nodes)

    def as_row(self, name: str, value: Any) -> Array:
        """The inverse of :meth:`plain`, for a parameter."""
        parameters = [node.name for node in self.of_kind("parameter")]
        structure.require_known("a value", [name], parameters, "a parameter")
        node = self.nodes[name]
        shape = self.batches[name][0].size + node.shape
        if np.shape(value) != shape:
            raise AbcgError(f"a value for '{name}' must have shape {shape}, not {np.shape(value)}")
        return np.reshape(value, (1, self.count(node.plate), *node.shape))

    def restrict(self, plate: str, groups: Array) -> "Simulator":
        """The model in these groups (sorted indices) of ``plate``, and all that lie in them."""
        kept = restriction.kept(self.nodes, self.plates, plate, np.asarray(groups), self.enclosing)
        nodes = [restriction.node_in(node, self.nodes, kept) for node in self.nodes.values()]
        plates = {
            name: restriction.plate_in(name, each, kept) for name, each in self.plates.items()
        }
        part = self.with_nodes(nodes, plates)
        part._kept = kept
        return part

    @cached_property
    def by_row(self) -> "Simulator":
        """The model as a likelihood sees it: each row of crossed data is a group of its own."""
        crossed = [node for node in self.nodes.values() if node.crossed]
        if not crossed:
            return self
        pairs = [crossing.rows_as_groups(node, self.nodes) for node in crossed]
        plates = {str(node.plate): plate for node, plate in pairs}
        return self.with_nodes([node for node, _ in pairs], self.plates | plates)

    def with_nodes(
        self, nodes: Iterable[Node], plates: dict[str, Plate] | None = None
    ) -> "Simulator":
        """The model with these in place of the nodes of their names."""
        other = copy(self)
        for cached in ("known", "batches", "by_row", "_used"):
            vars(other).pop(cached, None)
        other.nodes = self.nodes | {node.name: node for node in nodes}
        if plates is not None:
            other.plates = plates
            other._enclosing = {}
            other.traced_densities = {}  # those are for the old groups
        return other

    def select(self, values: Values) -> Values:
        """The share of the unrestricted model's values that this restriction keeps."""
        kept = {
            name: self._kept.get(self.nodes[name].plate) for name in values if name in self.nodes
        }
        return {n: values[n] if at is None else values[n][:, at] for n, at in kept.items()}


def _as_derived(node: Node, result: Array, cases: tuple[int, ...]) -> Array:
    """What a derived node's function returned, as (rows, groups, *shape)."""
    if result.shape[:1] != cases[:1] or result.shape[1 : len(cases)] not in (cases[1:], (1,)):
        raise AbcgError(
            f"derived '{node.name}' returned shape {result.shape}, which should begin with "
            f"{cases}; index a vector's components with [..., i]"
        )
    if node.plate is None:
        return result[:, None]
    shape = (*cases, *result.shape[2:])
    return result if result.shape == shape else np.broadcast_to(result, shape)


def _column(node: Node, name: str, batch: Batch) -> Array:
    column = node.columns[name]
    column = column if batch.groups is None else column[batch.groups]
    if node.rows is None:
        column = column.reshape(-1, *(1,) * batch.data_axes)
    else:
        column = column[:, : batch.size[-1]]
    return column if node.plate is None else column[None]


def chunks(cells: int, total: int) -> Iterator[int]:
    """How many of ``total`` rows, each of ``cells`` numbers, to simulate at a time."""
    rows = int(np.clip(CELLS_AT_ONCE // max(cells, 1), 1, MOST_ROWS_AT_ONCE))
    return (min(rows, total - start) for start in range(0, total, rows))


def _missing(node: Node, batch: Batch) -> Array:
    """Where a batch's data are missing, laid out as its function returns them."""
    assert node.missing is not None
    missing = node.missing if batch.groups is None else node.missing[batch.groups]
    missing = missing[..., : batch.size[-1]]
    if node.recorded:
        return np.expand_dims(missing.all(axis=-2) if node.has_response_axis else missing, -1)
    return missing.swapaxes(-1, -2) if node.has_response_axis else missing


def _checked(node: Node, drawn: Array, size: tuple[int, ...], expected: tuple[int, ...]) -> Array:
    if drawn.shape == expected:
        return drawn
    if not drawn.ndim and np.isnan(drawn):
        if math.prod(size[: 1 + (node.plate is not None)]) == 1:
            return np.full(expected, np.nan)
        raise Raised(f"node '{node.name}' returned one NaN")  # which cases it meant is found next
    remedy = "pass size to the generator, or use vectorized=False for one draw at a time"
    if node.kind == "parameter" and drawn.shape[: len(size)] == size:
        remedy = f"if it is a vector, declare it with shape={drawn.shape[len(size) :]}"
    if node.has_response_axis:
        remedy = "stack the responses on a last axis, with np.stack([...], axis=-1)"
    elif node.kind == "observed" and drawn.shape[:-1] == expected[:-1]:
        remedy = f"it must return as many values as the data have. {guard.VARYING}"
    raise AbcgError(f"node '{node.name}' returned shape {drawn.shape}, not {expected}; {remedy}")
