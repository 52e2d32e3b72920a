"""The block: parameters that move together, given all the others.

A block proposes candidates from its conditional prior, simulates its children for each, and
measures how far they land from the children's present values. A step turns that table into a
draw. The groups of a block are independent given their parents, so one table serves them all
(Algorithm 4 of the paper). Rejection ABC and SMC use the block of all parameters.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abcg.abc.blocks.features import ITSELF, data_features, parameter_features
from abcg.errors import AbcgError
from abcg.graph import structure
from abcg.graph.distances import euclidean
from abcg.graph.functions import is_trusted, named_arguments
from abcg.graph.guard import all_finite
from abcg.graph.match import Match
from abcg.graph.model import BlockSpec
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.graph.wording import first_few
from abcg.simulation.chain import Cost


class CandidateTable(NamedTuple):
    """A reference table: one row for each candidate."""

    candidates: Values
    summaries: list[Array]  # each (rows, groups, components)
    targets: list[Array]  # each (1, groups, components)
    distance: Array  # (rows, the block's groups); infinite where a simulation was not finite
    cost: Cost


# Maps a block's summaries to fewer, shaped (rows, the block's groups, components).
Compression = Callable[["Block", list[Array], Values], Array]


class Block:
    """``whole`` makes it one group, matched on the data's overall summaries."""

    def __init__(
        self,
        simulator: Simulator,
        spec: BlockSpec,
        *,
        whole: bool = False,
        compress: Compression | None = None,
    ) -> None:
        self.simulator, self.spec, self.name, self.compress = simulator, spec, spec.name, compress
        self.nodes = [n for n in simulator.nodes.values() if n.name in spec.parameters]
        lineages = [structure.lineage(simulator.plates, node.plate) for node in self.nodes]
        shared = [plate for plate in lineages[0] if all(plate in other for other in lineages)]
        self.plate = None if whole else shared[0]
        self.groups = simulator.count(self.plate)
        self.each_group = np.arange(self.groups)
        self.unsummarised = False
        self.units: list[Array] | None = None  # of each summary, if they are put on one scale
        self.matches = [
            Match(simulator, child, self._summaries(child, whole), self.plate)
            for child in simulator.of_kind("parameter", "observed")
            if child.name not in spec.parameters and self._parents_of(child)
        ]
        self.parts = [(match, summary) for match in self.matches for summary in match.summaries]
        self.cells = sum(match.cells for match in self.matches)
        self.data_groups = sum(match.groups for match in self.matches if match.observed)
        self._latent_groups = sum(match.groups for match in self.matches if not match.observed)
        owner, children = f"block '{self.name}'", [match.node.name for match in self.matches]
        visible = [*simulator.nodes, *self.nodes[0].columns]
        self._prior_arguments = named_arguments(spec.prior, 2, visible) if spec.prior else ()
        structure.require_known(owner, self._prior_arguments, visible, "a node")
        structure.require_known(owner, spec.summary or (), children, "one of its children")

    @property
    def has_own_distance(self) -> bool:
        """Whether the user wrote a distance for one of its summaries."""
        return not all(is_trusted(summary._metric) for _, summary in self.parts)

    def table(self, rng: np.random.Generator, rows: int, state: Values) -> CandidateTable:
        """Propose ``rows`` candidates for each group, and measure them."""
        return self.measure(rng, rows, self.propose(rng, rows, state), state)

    def propose(self, rng: np.random.Generator, rows: int, state: Values) -> Values:
        """Candidates from the conditional prior."""
        if self.spec.component is not None:
            return self._propose_component(rng, rows, state)
        candidates: Values = {}
        for node in self.nodes:
            candidates[node.name] = self.simulator.draw(node, rng, rows, state | candidates)
        return candidates

    def measure(
        self, rng: np.random.Generator, rows: int, candidates: Values, state: Values
    ) -> CandidateTable:
        """Simulate the children for each candidate, and find their distance to the target."""
        state = self.seen(state)
        summaries, targets = [], []
        for match in self.matches:
            summaries += match.simulate(rng, rows, state | candidates, state)
            targets += match.target(state)
        if self.compress is not None:
            summaries = [self.compress(self, summaries, state)]
            targets = [self.compress(self, targets, state)]
        distance = self.distance(summaries, targets) if summaries else np.zeros((rows, self.groups))
        for node in self.nodes if candidates else ():  # a simulator may swallow an infinity
            if not all_finite(candidates[node.name]):
                wild = ~np.isfinite(candidates[node.name])
                wild = self.total(wild.reshape(*wild.shape[:2], -1).sum(axis=-1), node.plate)
                distance = np.where(wild == 0, distance, np.inf)
        lost = 0
        if not all_finite(distance):
            finite = np.isfinite(distance)
            distance, lost = np.where(finite, distance, np.inf), int(np.count_nonzero(~finite))
        return CandidateTable(candidates, summaries, targets, distance, self.cost(rows, lost))

    def cost(self, rows: int, lost: int) -> Cost:
        """Of so many rows of a table, in which ``lost`` candidates were not finite."""
        return Cost(rows * self.data_groups, rows * self._latent_groups, rows * self.groups, lost)

    def distance(self, summaries: Sequence[Array], targets: Sequence[Array]) -> Array:
        """The sum over children, and over their groups within each of the block's."""
        if self.compress is not None:
            return euclidean(summaries[0], targets[0])
        parts = self.distances(summaries, targets)
        return sum(parts[1:], parts[0])

    def distances(self, summaries: Sequence[Array], targets: Sequence[Array]) -> list[Array]:
        """The terms of that sum, one for each summary."""
        by_group = zip(self.parts, self.distances_by_group(summaries, targets), strict=True)
        return [self.total(part, match.plate) for (match, _), part in by_group]

    def distances_by_group(
        self, summaries: Sequence[Array], targets: Sequence[Array]
    ) -> list[Array]:
        """The distance of each summary in each of its own groups: (rows, groups)."""
        if self.units is not None:
            summaries, targets = (
                [array / unit for array, unit in zip(arrays, self.units, strict=True)]
                for arrays in (summaries, targets)
            )
        parts = []
        for (match, summary), simulated, target in zip(self.parts, summaries, targets, strict=True):
            name = match.node.name
            part = self.simulator.executor.run(
                "the distance of", name, summary._metric, simulated, target
            )
            if getattr(part, "shape", ()) != simulated.shape[:2]:
                raise AbcgError(f"the distance of '{name}' must reduce the last axis, and no other")
            parts.append(part)
        return parts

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
        """Each group's candidate in its own one of ``rows``."""
        if self.groups == 1:
            return {name: value.take(rows, axis=0) for name, value in candidates.items()}
        picked = {}
        for node in self.nodes:
            own, groups = rows, self.each_group
            if node.plate != self.plate:
                own = rows[self.simulator.enclosing(node.plate, self.plate)]
                groups = self.simulator.enclosing(node.plate, node.plate)
            picked[node.name] = candidates[node.name][own, groups][None]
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
        """This block and the state, in some of its groups (sorted indices)."""
        if self.plate is None or len(groups) == self.groups:
            return self, state
        part = self.simulator.restrict(self.plate, groups)
        block = Block(part, replace(self.spec, given=None), compress=self.compress)
        return block, part.select(self.seen(state))  # `given` may read any group

    def describe(self, groups: Iterable[int] = ()) -> str:
        """The block's name, with the first few of some groups: ``'mu' (town Ayr, Perth)``."""
        groups = list(groups)
        if self.plate is None or not groups:
            return f"'{self.name}'"
        labels = self.simulator.plates[self.plate].labels
        return f"'{self.name}' ({self.plate} {first_few([labels[g] for g in groups])})"

    def seen(self, state: Values) -> Values:
        """The state, with what the block is ``given`` in place of it."""
        if self.spec.given is None:
            return state
        seen = self.simulator.plain_call("block", self.name, self.spec.given, state)
        return state | {name: self.simulator.as_row(name, value) for name, value in seen.items()}

    def _propose_component(self, rng: np.random.Generator, rows: int, state: Values) -> Values:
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
        upstream = structure.sources(self.simulator.nodes, child.parents)
        return [name for name in self.spec.parameters if name in upstream]

    def _summaries(self, child: Node, whole: bool) -> list[Summary]:
        if self.spec.summary and child.name in self.spec.summary:
            return [self.spec.summary[child.name]]
        if whole and child.overall is not None:
            return [child.overall]
        # A parameter in the block's own plate has no groups for its summary to reduce.
        alone = child.kind == "parameter" and child.plate == self.plate
        default = ITSELF if alone else child.summary
        chosen = dict.fromkeys(child.summary_for.get(p, default) for p in self._parents_of(child))
        return [summary or self._features(child) for summary in chosen]

    def _features(self, child: Node) -> Summary:
        """What to start from, for a child with no summary."""
        if child.kind == "observed" and child.shape == (1,):
            return ITSELF
        self.unsummarised = True
        if child.kind == "observed":
            return data_features(child)
        nodes, alike = self.simulator.nodes, structure.lineage(self.simulator.plates, self.plate)
        others = structure.sources(nodes, child.parents) - set(self.spec.parameters)
        beside = sorted(name for name in others if nodes[name].plate not in alike)
        beside += [name for name in child.reads if child.columns[name].dtype.kind != "U"]
        return parameter_features(beside, lead=1 if self.plate is None else 2)
