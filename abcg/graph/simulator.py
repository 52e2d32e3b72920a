"""Run a model's functions on many rows at once.

A ``Model`` holds what the user has declared. A ``Simulator`` is that model once it has been
checked, and is what all the samplers work with.

Between calls, every value has shape (rows, groups, *shape). For a call, ``arguments`` lays the
parents out so that they broadcast against the function's ``size``, which is (rows, groups, *data
axes). A node with no plate has one group between calls, and no axis of groups within a call.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import crossing, guard, restriction, returned, structure
from abcg.graph.batch import Batch, batch_of_data, batches_of
from abcg.graph.cases import Size, every, part
from abcg.graph.executor import DENSITY, DERIVED, NODE, RECORDER, BaseExecutor, Callee
from abcg.graph.functions import Raised, is_trusted, named_arguments
from abcg.graph.node import Node, Plate
from abcg.graph.origin import Origin
from abcg.graph.values import Array, Function, Values

CELLS_AT_ONCE = 1 << 19  # numbers in one chunk of simulations, which bounds the memory
MOST_ROWS_AT_ONCE = 4096  # in one chunk, however small a row is
LONG_VECTOR = 8  # components, from which the products of a regression outweigh its data
PRODUCTS_AT_ONCE = 1 << 21  # of those in one call, which then take 17 MB


class DeclaredModel(Protocol):
    """What a simulator is made from. In practice it is a ``Model``, which imports this module."""

    def _bound(self, for_prediction: bool) -> tuple[dict[str, Node], dict[str, Plate]]: ...


class Simulator:
    """A checked model, or the part of one that lies in some groups (see :meth:`restrict`).

    Its ``executor`` makes every call of the model's functions, and keeps the record of failures.
    ``for_prediction``, its data also carry the derived values by row on which they do not depend.

    Two attributes hold what higher layers find out about the priors, and are set by them:

    real_parameters
        The parameters whose draws are made floats, even when their prior happens to return a whole
        number. ``inference/trial.py`` finds them.
    traced_densities
        The log densities that ``tracing/`` has read from priors, by parameter. Each takes values
        and returns (rows, groups). They let a failure that the prior rules out go unreported.
    """

    def __init__(
        self,
        model: DeclaredModel,
        executor: BaseExecutor | None = None,
        for_prediction: bool = False,
    ) -> None:
        self.executor = executor or BaseExecutor()
        nodes, plates = model._bound(for_prediction)
        self.nodes = structure.ordered(nodes, plates)  # parents come before their children
        self.plates = dict(plates)
        self.real_parameters: frozenset[str] = frozenset()
        self.traced_densities: dict[str, Callable[[Values], Array]] = {}
        self._kept: restriction.Kept = {}  # the groups that it has of the model it was cut from
        self._plain_arguments: dict[tuple[str, str], tuple[str, ...]] = {}  # by role and name
        self._enclosing: dict[tuple[str | None, str | None], Array] = {}

    # The structure of the model

    def of_kind(self, *kinds: str) -> list[Node]:
        """The nodes of these kinds, with parents first."""
        return [node for node in self.nodes.values() if node.kind in kinds]

    def count(self, plate: str | None) -> int:
        """The number of a plate's groups. With no plate there is one."""
        return 1 if plate is None else len(self.plates[plate].labels)

    @property
    def groups(self) -> int:
        """The number of groups in all the data, and so of simulations in one whole data set."""
        return sum(self.count(node.plate) for node in self.of_kind("observed"))

    def enclosing(self, plate: str | None, outer: str | None) -> Array:
        """For each group of ``plate``, the index of the group of ``outer`` that it lies in."""
        if (plate, outer) not in self._enclosing:
            self._enclosing[plate, outer] = structure.enclosing(self.plates, plate, outer)
        return self._enclosing[plate, outer]

    @cached_property
    def known(self) -> Values:
        """The values of the data and the covariates, each with one row."""
        return {n.name: n.value[None] for n in self.nodes.values() if n.value is not None}

    @property
    def readers(self) -> dict[str, Node]:
        """For each column in use, the node nearest the data that reads it."""
        return {name: node for node in self.nodes.values() for name in node.columns}

    @property
    def columns_read(self) -> list[str]:
        """The names of the columns in use, with its components in place of a vector covariate."""
        of_nodes = (node.with_components(node.columns) for node in self.nodes.values())
        return list(dict.fromkeys(name for names in of_nodes for name in names))

    @cached_property
    def batches(self) -> dict[str, list[Batch]]:
        """For each node, the batches that together hold all its groups."""
        return {name: batches_of(node, self.count(node.plate)) for name, node in self.nodes.items()}

    def batch_of(self, node: Node, groups: Array | None) -> Batch:
        """The batch for some groups of an observed node, which must be of one length."""
        return batch_of_data(node, self.count(node.plate), groups)

    @cached_property
    def _parents(self) -> frozenset[str]:
        """The nodes that are some node's parents. The others only report on the draws."""
        return frozenset(parent for node in self.nodes.values() for parent in node.parents)

    # Values and arguments

    def value(self, name: str, values: Values) -> Array:
        """A node's value, (rows, groups, *shape). A derived one is computed from ``values``."""
        node = self.nodes[name]
        if node.kind != "derived":
            return values[name]
        batch = self.batches[name][0]
        parents = self.arguments(node, node.inputs, values, batch)
        cases = (max(len(parent) for parent in parents.values()), *batch.size)
        record = self.executor.record
        owner = f"'{name}'"

        def attempt(_: Size, arguments: Values) -> Array:
            return np.asarray(self.executor.run(DERIVED, name, node.function, **arguments))

        try:
            result = attempt(cases, parents)
        except Raised:
            origin = Origin(self, node, values)
            result = guard.together(record, owner, attempt, cases, parents, origin=origin)
            return returned.as_derived(node, result, cases)
        result = returned.as_derived(node, result, cases)
        if record is not None and name in self._parents:
            # An infinity may be meant, as the logarithm of zero is.
            meant = None if guard.all_finite(result) else np.isinf(result)
            origin = Origin(self, node, values)
            guard.record_call(record, owner, result, cases, parents, [], meant, origin)
        return result

    def arguments(self, node: Node, names: Iterable[str], values: Values, batch: Batch) -> Values:
        """The named nodes and columns, shaped to broadcast against this batch of ``node``."""
        found = {}
        for name in names:
            if name in node.columns:
                found[name] = batch.column(node, name)
                continue
            value = self.value(name, values)
            if name in node.crossed:
                index = node.crossed[name][slice(None) if batch.groups is None else batch.groups]
                index = index[:, : batch.size[-1]]
                found[name] = value.take(index[0] if node.plate is None else index, axis=1)
                continue
            plate = self.nodes[name].plate
            if node.plate is None:
                value = value[:, 0]
            elif plate is not None and (plate != node.plate or batch.groups is not None):
                index = self.enclosing(node.plate, plate)
                value = value[:, index if batch.groups is None else index[batch.groups]]
            if axis_count := batch.data_axes:  # they go between the cases and a vector's components
                case_axes = 1 + len(batch.size) - axis_count
                value = value.reshape(
                    value.shape[:case_axes] + (1,) * axis_count + value.shape[case_axes:]
                )
            found[name] = value
        return found

    def as_seen_by(self, node: Node, name: str, values: Values) -> Array:
        """Another node, or a column, with an entry for each of this node's groups on axis 1."""
        if name in node.columns:
            return node.columns[name][None]
        if name in node.crossed:
            return self.value(name, values)[:, node.crossed[name]]
        return self.value(name, values)[:, self.enclosing(node.plate, self.nodes[name].plate)]

    # Drawing

    def prior(self, rng: np.random.Generator, rows: int, held: Values | None = None) -> Values:
        """Draw rows of every parameter that is not ``held``. The known values come with them."""
        values = self.known | (held or {})
        for node in self.of_kind("parameter"):
            if node.name not in values:
                values[node.name] = self.draw(node, rng, rows, values)
        return values

    def draw(self, node: Node, rng: np.random.Generator, rows: int, values: Values) -> Array:
        """Simulate a node given its parents: (rows, groups, *shape), with NaN where that fails."""
        batches = self.batches[node.name]
        if batches[0].groups is None:
            drawn = self.draw_batch(node, batches[0], rng, rows, values)
            return drawn[:, None] if node.plate is None else drawn
        padded = np.full((rows, self.count(node.plate), *node.shape), np.nan)
        for batch in batches:
            drawn = self.draw_batch(node, batch, rng, rows, values)
            padded[..., : batch.size[-1]][:, batch.groups] = drawn
        return padded

    def draw_batch(
        self, node: Node, batch: Batch, rng: np.random.Generator, rows: int, values: Values
    ) -> Array:
        """Simulate one batch, with NaN where that fails. With no plate it has no axis of groups."""
        cases = (rows, *batch.group_shape)
        data_shape = batch.data_shape
        shape = data_shape + _axes_after_size(node)  # of what one case returns
        parents = self.arguments(node, node.inputs, values, batch)
        ignored = None if node.missing is None else batch.missing_results(node)
        role = RECORDER if node.recorded else NODE
        callee = Callee(role, node.name, node.function, of_data=node.kind == "observed")
        executor = self.executor
        origin = Origin(self, node, values, batch.groups)

        def in_one_call(some: Size, arguments: Values) -> Array:
            size = some + data_shape
            result = executor.call(callee, rng, size, arguments, math.prod(some))
            result = returned.as_numbers(node.name, result)
            return returned.as_draws(node, result, size, some + shape)

        def attempt(some: Size, arguments: Values) -> Array:
            spans = self.spans_of_rows(node, some + data_shape)
            if len(spans) == 1:
                return in_one_call(some, arguments)
            indices = [(span, *every(some)[1:]) for span in spans]
            return np.concatenate([in_one_call(*part(some, arguments, at)) for at in indices])

        if node.vectorized:
            drawn = guard.together(
                executor.record, f"'{node.name}'", attempt, cases, parents, shape, ignored, origin
            )
        else:
            drawn = guard.one_at_a_time(
                executor.record,
                node.name,
                partial(executor.map, callee, rng, data_shape),
                cases,
                parents,
                data_axes=batch.data_axes,
                shape=shape,
                row_inputs=node.row_inputs,
                ignored=ignored,
                origin=origin,
            )
            drawn = returned.as_draws(node, drawn, cases + data_shape, cases + shape)
        if drawn.dtype.kind != "f" and node.name in self.real_parameters:
            drawn = drawn.astype(float)
        return drawn.swapaxes(-1, -2) if node.has_response_axis and not node.recorded else drawn

    def spans_of_rows(self, node: Node, size: Size) -> list[slice]:
        """Divide the rows of a call of this ``size`` among several, if it takes a long vector.

        A simulator is likely to multiply that by a design matrix before it sums, which takes a
        number for each component of each value that it returns.
        """
        widths = [math.prod(self.nodes[name].shape) for name in node.parents]
        width = max([1, *widths, *map(len, node.components.values())])
        is_the_users = node.function is not None and not is_trusted(node.function)
        simulates_many = node.kind == "observed" and node.vectorized
        if width < LONG_VECTOR or not (is_the_users and simulates_many):
            return [slice(size[0])]
        rows = max(1, PRODUCTS_AT_ONCE // (width * math.prod(size[1:])))
        return [slice(start, min(start + rows, size[0])) for start in range(0, size[0], rows)]

    # The densities of priors

    def log_density(self, node: Node, values: Values) -> Array:
        """Evaluate a parameter's declared ``log_density``: (rows, groups), with −∞ for NaN."""
        batch = self.batches[node.name][0]
        parents = self.arguments(node, self._density_arguments[node.name], values, batch)
        value = values[node.name][:, 0] if node.plate is None else values[node.name]
        result = self.declared_density(node, value, parents, (len(value), *batch.size))
        return np.where(np.isnan(result), -np.inf, result).reshape(len(value), -1)

    def declared_density(self, node: Node, value: Array, parents: Values, cases: Size) -> Array:
        """Call a parameter's ``log_density`` on arguments that are already laid out for a call."""
        taken = {name: parents[name] for name in self._density_arguments[node.name]}
        result = self.executor.run(DENSITY, node.name, node.log_density, value, **taken)
        if np.shape(result) != cases:
            raise AbcgError(
                f"the log density of '{node.name}' returned shape {np.shape(result)}, not "
                f"{cases}; sum it over a vector's components"
            )
        return np.asarray(result, float)

    def prior_density(self, name: str, values: Values) -> Array | None:
        """A parameter's log density, traced or declared, or None if it has none that works.

        This is asked while a failure is being recorded, so its own failures are not.
        """
        node = self.nodes[name]
        with self.executor.recording(), suppress(Raised):
            if name in self.traced_densities:
                return self.traced_densities[name](values)
            if node.log_density is not None:
                return self.log_density(node, values)
        return None

    @cached_property
    def _density_arguments(self) -> dict[str, tuple[str, ...]]:
        """For each node with a ``log_density``, those of its inputs that the density takes."""
        found = {}
        for node in self.nodes.values():
            if node.log_density is not None:
                names = named_arguments(node.log_density, 1, node.inputs)
                owner = f"the log density of '{node.name}'"
                structure.require_known(owner, names, node.inputs, "one of its parents")
                found[node.name] = names
        return found

    # Plain values: a single row as a user would write it, as for an exact step

    def plain(self, name: str, values: Values) -> Any:
        """The first row of a node or a column. Unequal groups come as a list of arrays."""
        node = self.nodes.get(name) or self.readers[name]
        value = self.value(name, values)[0] if name in self.nodes else node.columns[name]
        groups: Any = value
        if node.lengths is not None and name in node.components:
            groups = [group[:n] for group, n in zip(value, node.lengths, strict=True)]
        elif node.lengths is not None and value.ndim > 1:
            groups = [group[..., :n] for group, n in zip(value, node.lengths, strict=True)]
        if node.has_response_axis and name == node.name:
            groups = value.swapaxes(1, 2) if node.lengths is None else [g.T for g in groups]
        return groups[0] if node.plate is None else groups

    def plain_call(
        self, role: str, name: str, function: Function, values: Values, *first: Any
    ) -> Any:
        """Call ``function(*first, *nodes)`` with the nodes that it names as plain values."""
        if (role, name) not in self._plain_arguments:
            known = [*self.nodes, *self.readers]
            names = named_arguments(function, len(first), known)
            structure.require_known(f"{role} '{name}'", names, known, "a node of the model")
            self._plain_arguments[role, name] = names
        nodes = {node: self.plain(node, values) for node in self._plain_arguments[role, name]}
        return self.executor.run(role, name, function, *first, **nodes)

    def as_row(self, name: str, value: Any) -> Array:
        """Shape a parameter's plain value as one row: (1, groups, *shape)."""
        parameters = [node.name for node in self.of_kind("parameter")]
        structure.require_known("a value", [name], parameters, "a parameter")
        node = self.nodes[name]
        shape = self.batches[name][0].size + node.shape
        if np.shape(value) != shape:
            raise AbcgError(f"a value for '{name}' must have shape {shape}, not {np.shape(value)}")
        return np.reshape(value, (1, self.count(node.plate), *node.shape))

    # Other views of the model, which share its executor

    def restrict(self, plate: str, groups: Array) -> "Simulator":
        """The model in these groups (sorted indices) of ``plate``, and all that lie in them."""
        kept = restriction.kept(self.nodes, self.plates, plate, np.asarray(groups), self.enclosing)
        nodes = [restriction.node_in(node, self.nodes, kept) for node in self.nodes.values()]
        plates = {
            name: restriction.plate_in(name, each, kept) for name, each in self.plates.items()
        }
        restricted = self.with_nodes(nodes, plates)
        restricted._kept = kept
        return restricted

    def forget_the_whole(self) -> None:
        """Make a restricted model stand alone, so that ``select`` leaves values as they are."""
        self._kept = {}

    def select(self, values: Values) -> Values:
        """Cut the values of the model that this one was restricted from down to its groups."""
        selected = {}
        for name, value in values.items():
            if name in self.nodes:
                groups = self._kept.get(self.nodes[name].plate)
                selected[name] = value if groups is None else value[:, groups]
        return selected

    @cached_property
    def by_row(self) -> "Simulator":
        """The model as a likelihood sees it: each observation of crossed data is a group."""
        crossed = [node for node in self.nodes.values() if node.crossed]
        if not crossed:
            return self
        pairs = [crossing.rows_as_groups(node, self.nodes) for node in crossed]
        plates = {str(node.plate): plate for node, plate in pairs}
        return self.with_nodes([node for node, _ in pairs], self.plates | plates)

    def with_nodes(
        self, nodes: Iterable[Node], plates: dict[str, Plate] | None = None
    ) -> "Simulator":
        """A copy of the model, with these in place of the nodes of the same names."""
        other = copy(self)
        for cached in ("known", "batches", "by_row", "_parents"):
            vars(other).pop(cached, None)
        other.nodes = self.nodes | {node.name: node for node in nodes}
        if plates is not None:
            other.plates = plates
            other._enclosing = {}
            other.traced_densities = {}  # those are for the old groups
        return other


def chunks(cells: int, total: int) -> Iterator[int]:
    """Divide ``total`` rows, each of ``cells`` numbers, into chunks, and yield the size of each."""
    rows = int(np.clip(CELLS_AT_ONCE // max(cells, 1), 1, MOST_ROWS_AT_ONCE))
    return (min(rows, total - start) for start in range(0, total, rows))


def _axes_after_size(node: Node) -> Size:
    """The axes that a node's function returns beyond the ``size`` that it was given."""
    if node.recorded:
        return (node.recorded,)
    if node.kind != "observed":
        return node.shape
    return node.shape[:1] if node.has_response_axis else ()
