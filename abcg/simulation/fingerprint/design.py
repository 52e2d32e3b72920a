"""The groups and the parameters at which a function is sampled."""

import math
from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from abcg.graph.cases import singly
from abcg.graph.executor import NODE
from abcg.graph.node import Array, Values
from abcg.graph.simulator import Batch, Simulator
from abcg.graph.streams import generator
from abcg.simulation.fingerprint import kinds
from abcg.simulation.fingerprint.functions import PRIOR, SUMMARY, ModelFunction
from abcg.simulation.fingerprint.results import MOST_DRAWS, draws_to_tell
from abcg.simulation.fingerprint.samples import Sample

MOST_VALUES = 100_000  # in the results of one design, unless a single group has more


class Allowance(NamedTuple):
    """The groups that may be simulated for one function."""

    fewest: int
    most: int
    repeated: float = 0  # the first so many are made twice
    costly: bool = True  # if not, every kind of group gets many draws of counts


class Case(NamedTuple):
    """What one call simulates: some groups of one length, so many times."""

    groups: Array
    rows: int


class SampleDesign:
    """The calls of one function. The parameters that are not ``held`` come from the prior.

    ``most`` is the simulations that they may take, and ``telling`` how many cover every kind.
    """

    def __init__(
        self,
        path: Sequence[int],
        simulator: Simulator,
        function: ModelFunction,
        held: Values,
        allowance: Allowance,
    ) -> None:
        self.function = function
        self.rng = generator(*path)
        self.streams = ((*path, number) for number in count())
        node = function.node
        values_in_a_group = math.prod(node.shape)
        self.most = min(allowance.most, max(1, MOST_VALUES // values_in_a_group))

        first = simulator.prior(self.rng, 1, {name: value[:1] for name, value in held.items()})
        chosen = kinds.one_of_each(simulator, node, first)[: self.most]
        self.part = simulator.restrict(node.plate, np.sort(chosen)) if node.plate else simulator
        self.groups = np.argsort(np.argsort(chosen))  # their places in that part
        self.node = self.part.nodes[node.name]
        self.values = self.part.prior(self.rng, MOST_DRAWS, self._some_draws(held))

        # A change may leave most counts as they were, so those need more draws.
        is_drawn = function.callee.role in (NODE, PRIOR)
        are_counts = is_drawn and not (np.nan_to_num(first[node.name][0, chosen]) % 1).any()
        self.telling = max(len(chosen), draws_to_tell(values_in_a_group) if are_counts else 1)
        wanted = -(-max(self.telling, allowance.fewest) // len(chosen))
        if are_counts and not allowance.costly:
            wanted = MOST_DRAWS
        self.rows = min(wanted, self.most // len(chosen))

    def cases(self) -> list[Case]:
        """Those of all the calls. They are small, so that a small budget can repeat some."""
        if not self.function.vectorized:
            return [Case(group[None], 1) for _ in range(self.rows) for group in self.groups]
        if self.node.kind != "observed":
            return [Case(self.groups, self.rows)]
        at_once = MOST_DRAWS // self.rows
        blocks = np.split(self.groups, range(at_once, len(self.groups), at_once))
        return [Case(some, self.rows) for block in blocks for some in self._by_length(block)]

    def sample(self, case: Case) -> Sample:
        """A call that is yet to be made, at other parameters each time."""
        rows = self.rng.permutation(MOST_DRAWS)[: case.rows]
        values = {name: v if len(v) == 1 else v[rows] for name, v in self.values.items()}
        batch = self._batch(case.groups)
        inputs = self._inputs(batch, values)
        size = (case.rows, *batch.size)
        if not self.function.vectorized:
            cases = size[: len(size) - batch.data_axes]
            _, inputs = next(singly(cases, inputs, batch.data_axes, self.node.row_inputs))
            size = size[len(cases) :]
        copies = {name: np.array(value, order="C") for name, value in inputs.items()}
        return Sample(next(self.streams), size, copies, case.rows * len(case.groups))

    def _some_draws(self, held: Values) -> Values:
        kept = self.part.select(held) if self.function.node.plate else held
        return {
            name: value[np.linspace(0, len(value) - 1, MOST_DRAWS).astype(int)]
            for name, value in kept.items()
        }

    def _by_length(self, groups: Array) -> Iterator[Array]:
        lengths = np.zeros(len(groups)) if self.node.lengths is None else self.node.lengths[groups]
        for length in dict.fromkeys(lengths.tolist()):
            yield groups[lengths == length]

    def _batch(self, groups: Array) -> Batch:
        if self.node.kind == "observed":
            return self.part.batch_of(self.node, groups)
        return Batch(groups, (len(groups),), 0) if self.node.plate else Batch(None, (), 0)

    def _inputs(self, batch: Batch, values: Values) -> Values:
        node = self.node
        names = [name for name in self.function.inputs if name != node.name]
        inputs = self.part.arguments(node, names, values, batch)
        if self.function.callee.role != SUMMARY:
            return inputs
        data = values[node.name][..., : batch.size[-1]]
        data = data[:, 0] if batch.groups is None else data[:, batch.groups]
        if node.has_response_axis:  # the axis of the responses comes before the rows
            inputs = {name: np.expand_dims(value, -2) for name, value in inputs.items()}
        return {node.name: np.nan_to_num(data, nan=float(np.nanmax(data))), **inputs}
