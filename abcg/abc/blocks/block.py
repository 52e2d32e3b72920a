"""The block: parameters that move together, given all the others.

A block proposes candidates from its conditional prior, simulates its children for each, and
measures how far their summaries land from the *target*, which is the summary of the children's
present values. A step turns that table into a draw. The groups of a block are independent given
their parents, so one table serves them all (Algorithm 4 of the paper). Rejection ABC and SMC use
the block of all parameters.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abcg.abc.blocks.features import data_features, parameter_features
from abcg.errors import AbcgError
from abcg.graph import structure
from abcg.graph.distances import euclidean
from abcg.graph.functions import is_trusted, named_arguments
from abcg.graph.guard import all_finite
from abcg.graph.match import Match
from abcg.graph.model import BlockSpec
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.summary import ITSELF, Summary
from abcg.graph.values import Array, Values
from abcg.graph.wording import first_few
from abcg.simulation.chain import Cost


class CandidateTable(NamedTuple):
    """The paper's reference table for one update: a row for each candidate."""

    candidates: Values  # each (rows, groups, *shape)
    summaries: list[Array]  # each (rows, groups, components)
    targets: list[Array]  # each (1, groups, components)
    distance: Array  # (rows, the block's groups); infinite where a simulation was not finite
    cost: Cost


class StateTable(NamedTuple):
    """A table, with the block and the state at which it was simulated."""

    block: "Block"
    state: Values
    table: CandidateTable


# Maps a block's summaries to fewer, shaped (rows, the block's groups, components).
Compression = Callable[["Block", list[Array], Values], Array]


class Block:
    """One θⱼ of the paper, with its conditional prior, its statistics and their distances.

    A ``whole`` block is one group, which is matched on the data's overall summaries. With
    ``compress``, a learned summary takes the place of the declared ones.
    """

    def __init__(
        self,
        simulator: Simulator,
        spec: BlockSpec,
        *,
        whole: bool = False,
        compress: Compression | None = None,
    ) -> None:
        self.simulator = simulator
        self.spec = spec
        self.name = spec.name
        self.compress = compress
        self.nodes = [node for node in simulator.nodes.values() if node.name in spec.parameters]
        self.plate = None if whole else _common_plate(simulator, self.nodes)
        self.groups = simulator.count(self.plate)
        self.each_group = np.arange(self.groups)
        self.units: list[Array] | None = None  # of each summary, if they are put on one scale

        self.matches: list[Match] = []  # one for each child
        self.unsummarised = False  # whether generic features stand in for some child's summary
        for child in simulator.of_kind("parameter", "observed"):
            if child.name in spec.parameters or not self._parents_of(child):
                continue
            declared = self._declared_summaries(child, whole)
            summaries = [summary or self._features(child) for summary in declared]
            self.matches.append(Match(simulator, child, summaries, self.plate))
            self.unsummarised |= None in declared
        # The distance has a term for each of these, and a table lists its summaries in this order.
        self.parts = [(match, summary) for match in self.matches for summary in match.summaries]

        # What one row of a table simulates: numbers, groups of data, and groups of parameters.
        self.cells = sum(match.cells for match in self.matches)
        self.data_groups = sum(match.groups for match in self.matches if match.observed)
        self._latent_groups = sum(match.groups for match in self.matches if not match.observed)

        owner = f"block '{self.name}'"
        visible = [*simulator.nodes, *self.nodes[0].columns]
        self._prior_arguments = named_arguments(spec.prior, 2, visible) if spec.prior else ()
        structure.require_known(owner, self._prior_arguments, visible, "a node")
        children = [match.node.name for match in self.matches]
        structure.require_known(owner, spec.summary or (), children, "one of its children")

    @property
    def has_custom_distance(self) -> bool:
        """Whether the user wrote a distance for one of its summaries."""
        return not all(is_trusted(summary._metric) for _, summary in self.parts)

    def table(self, rng: np.random.Generator, rows: int, state: Values) -> CandidateTable:
        """Propose ``rows`` candidates for each group, and measure them."""
        return self.measure(rng, rows, self.propose(rng, rows, state), state)

    def propose(self, rng: np.random.Generator, rows: int, state: Values) -> Values:
        """Draw candidates from the block's prior, given its parents in the ``state``."""
        if self.spec.component is not None:
            return self._propose_component(rng, rows, state)
        candidates: Values = {}
        for node in self.nodes:
            candidates[node.name] = self.simulator.draw(node, rng, rows, state | candidates)
        return candidates

    def measure(
        self, rng: np.random.Generator, rows: int, candidates: Values, state: Values
    ) -> CandidateTable:
        """Simulate the children for each candidate, and find their distance to the target.

        With no ``candidates``, they are simulated at the block's value in the ``state``.
        """
        state = self.with_given(state)
        summaries = []
        targets = []
        for match in self.matches:
            summaries += match.simulate(rng, rows, state | candidates, state)
            targets += match.target(state)
        if self.compress is not None:
            summaries = [self.compress(self, summaries, state)]
            targets = [self.compress(self, targets, state)]
        distance = self.distance(summaries, targets) if summaries else np.zeros((rows, self.groups))
        # A simulator may swallow an infinite candidate, and return finite data for it.
        for node in self.nodes:
            if candidates and not all_finite(candidates[node.name]):
                invalid = ~np.isfinite(candidates[node.name])
                count = self.total(invalid.reshape(*invalid.shape[:2], -1).sum(axis=-1), node.plate)
                distance = np.where(count == 0, distance, np.inf)
        non_finite = 0
        if not all_finite(distance):
            finite = np.isfinite(distance)
            distance = np.where(finite, distance, np.inf)
            non_finite = int(np.count_nonzero(~finite))
        return CandidateTable(candidates, summaries, targets, distance, self.cost(rows, non_finite))

    def replicates(self, rng: np.random.Generator, rows: int, state: Values) -> CandidateTable:
        """A table whose every candidate is the present value. It shows the simulator's noise."""
        copies = {node.name: state[node.name].repeat(rows, axis=0) for node in self.nodes}
        return self.measure(rng, rows, copies, state)

    def cost(self, rows: int, non_finite: int) -> Cost:
        """The cost of so many rows of a table, in which some candidates were not finite."""
        candidates = rows * self.groups
        return Cost(rows * self.data_groups, rows * self._latent_groups, candidates, non_finite)

    def distance(self, summaries: Sequence[Array], targets: Sequence[Array]) -> Array:
        """The paper's dⱼ, as (rows, the block's groups): the sum of :meth:`distances`."""
        if self.compress is not None:
            return euclidean(summaries[0], targets[0])
        terms = self.distances(summaries, targets)
        return sum(terms[1:], terms[0])

    def distances(self, summaries: Sequence[Array], targets: Sequence[Array]) -> list[Array]:
        """The distance of each summary, summed within each of the block's groups."""
        by_group = zip(self.parts, self.distances_by_group(summaries, targets), strict=True)
        return [self.total(term, match.plate) for (match, _), term in by_group]

    def distances_by_group(
        self, summaries: Sequence[Array], targets: Sequence[Array]
    ) -> list[Array]:
        """The distance of each summary in each group of its child: (rows, groups)."""
        if self.units is not None:
            summaries = [array / unit for array, unit in zip(summaries, self.units, strict=True)]
            targets = [array / unit for array, unit in zip(targets, self.units, strict=True)]
        terms = []
        for (match, summary), simulated, target in zip(self.parts, summaries, targets, strict=True):
            name = match.node.name
            term = self.simulator.executor.run(
                "the distance of", name, summary._metric, simulated, target
            )
            if getattr(term, "shape", ()) != simulated.shape[:2]:
                raise AbcgError(f"the distance of '{name}' must reduce the last axis, and no other")
            terms.append(term)
        return terms

    def total(self, array: Array, plate: str | None) -> Array:
        """Sum axis 1, the groups of ``plate``, within each of the block's groups."""
        if plate == self.plate:
            return array
        if self.plate is None:
            return array.sum(axis=1, keepdims=True)
        owner = self.simulator.enclosing(plate, self.plate)
        order = np.argsort(owner, kind="stable")
        starts = np.searchsorted(owner[order], np.arange(self.groups))
        return np.add.reduceat(array[:, order], starts, axis=1)

    def pick(self, candidates: Values, rows: Array) -> Values:
        """Take one candidate for each of the block's groups, from its entry of ``rows``."""
        if self.groups == 1:
            return {name: value.take(rows, axis=0) for name, value in candidates.items()}
        picked = {}
        for node in self.nodes:
            if node.plate == self.plate:
                value = candidates[node.name][rows, self.each_group]
            else:
                owner = self.simulator.enclosing(node.plate, self.plate)
                value = candidates[node.name][rows[owner], np.arange(len(owner))]
            picked[node.name] = value[None]
        return picked

    def where(self, moved: Array, new: Values, old: Values) -> Values:
        """The new values in the groups that ``moved``, and the old ones elsewhere."""
        if moved.all():
            return new
        mixed = {}
        for node in self.nodes:
            mask = moved[self.simulator.enclosing(node.plate, self.plate)]
            mask = mask.reshape(-1, *(1,) * len(node.shape))
            mixed[node.name] = np.where(mask, new[node.name], old[node.name])
        return mixed

    def restrict(self, groups: Array, state: Values) -> tuple["Block", Values]:
        """Cut this block and the state down to some of its groups, given as sorted indices."""
        if self.plate is None or len(groups) == self.groups:
            return self, state
        simulator = self.simulator.restrict(self.plate, groups)
        # `given` may read any group, so it is applied before the others are left out.
        block = Block(simulator, replace(self.spec, given=None), compress=self.compress)
        return block, simulator.select(self.with_given(state))

    def put_back(self, groups: Array, new: Values, old: Values) -> Values:
        """The ``old`` values, with ``new`` ones from the block as restricted to these groups."""
        merged = {}
        for node in self.nodes:
            inside = np.isin(self.simulator.enclosing(node.plate, self.plate), groups)
            value = old[node.name].astype(np.result_type(old[node.name], new[node.name]))
            value[:, inside] = new[node.name]
            merged[node.name] = value
        return merged

    def describe(self, groups: Iterable[int] = ()) -> str:
        """The block's name, with the first few of some groups: ``'mu' (town Ayr, Perth)``."""
        groups = list(groups)
        if self.plate is None or not groups:
            return f"'{self.name}'"
        labels = self.simulator.plates[self.plate].labels
        return f"'{self.name}' ({self.plate} {first_few([labels[group] for group in groups])})"

    def with_given(self, state: Values) -> Values:
        """The state as the block's children see it, once its ``given=`` has replaced some nodes."""
        if self.spec.given is None:
            return state
        given = self.simulator.plain_call("block", self.name, self.spec.given, state)
        return state | {name: self.simulator.as_row(name, value) for name, value in given.items()}

    def _propose_component(self, rng: np.random.Generator, rows: int, state: Values) -> Values:
        """Copies of the present vector, with one component drawn from the block's ``prior=``."""
        (node,) = self.nodes
        batch = self.simulator.batches[node.name][0]
        size = (rows, *batch.size)
        arguments = self.simulator.arguments(node, self._prior_arguments, state, batch)
        drawn = self.simulator.executor.run(
            "the prior of block", self.name, self.spec.prior, rng, size, **arguments
        )
        if np.shape(drawn) != size:
            raise AbcgError(
                f"the prior of block '{self.name}' returned shape {np.shape(drawn)}, not {size}; "
                "pass size to the generator"
            )
        vector = state[node.name]
        candidates = vector.astype(np.result_type(vector, drawn), copy=False).repeat(rows, axis=0)
        candidates[..., self.spec.component] = drawn.reshape(rows, -1)
        return {node.name: candidates}

    def _parents_of(self, child: Node) -> list[str]:
        """The block's parameters that a node takes, directly or through derived nodes."""
        upstream = structure.sources(self.simulator.nodes, child.parents)
        return [name for name in self.spec.parameters if name in upstream]

    def _declared_summaries(self, child: Node, whole: bool) -> list[Summary | None]:
        """A child's summaries for the block's parameters, with None if one of those has none."""
        if self.spec.summary and child.name in self.spec.summary:
            return [self.spec.summary[child.name]]
        if whole and child.overall is not None:
            return [child.overall]
        # A parameter in the block's own plate has no groups for its summary to reduce.
        has_one_group = child.kind == "parameter" and child.plate == self.plate
        default = ITSELF if has_one_group else child.summary
        parents = self._parents_of(child)
        chosen = dict.fromkeys(child.summary_for.get(parent, default) for parent in parents)
        # One number needs no summary, and data with names are summaries already.
        if child.kind == "observed" and (child.shape == (1,) or child.names):
            return [summary or ITSELF for summary in chosen]
        return list(chosen)

    def _features(self, child: Node) -> Summary:
        """Generic features of a child that has no summary."""
        if child.kind == "observed":
            return data_features(child)
        nodes = self.simulator.nodes
        outer_plates = structure.lineage(self.simulator.plates, self.plate)
        others = structure.sources(nodes, child.parents) - set(self.spec.parameters)
        varying = sorted(name for name in others if nodes[name].plate not in outer_plates)
        varying += [name for name in child.reads if child.columns[name].dtype.kind != "U"]
        return parameter_features(varying, leading_axes=1 if self.plate is None else 2)


def _common_plate(simulator: Simulator, nodes: Sequence[Node]) -> str | None:
    """The finest plate that holds all these nodes."""
    first, *others = (structure.lineage(simulator.plates, node.plate) for node in nodes)
    return next(plate for plate in first if all(plate in lineage for lineage in others))
