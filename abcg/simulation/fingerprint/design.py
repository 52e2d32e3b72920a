"""The groups and the parameters at which a function is sampled."""

import math
from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from abcg.graph.batch import Batch
from abcg.graph.cases import singly
from abcg.graph.executor import NODE, SUMMARY
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.values import Array, Values
from abcg.simulation.fingerprint import kinds
from abcg.simulation.fingerprint.functions import PRIOR, ModelFunction
from abcg.simulation.fingerprint.results import MOST_DRAWS, draws_to_tell
from abcg.simulation.fingerprint.samples import Sample

MOST_VALUES = 100_000  # in the results of one design, unless a single group has more


class Allowance(NamedTuple):
    """How many groups are to be simulated for the samples of one function."""

    fewest: int  # even if fewer would cover every kind
    most: int
    repeated: float = 0  # the calls that simulate the first so many are made twice
    costly: bool = True  # if not, every kind of group gets many draws of counts


class PlannedCall(NamedTuple):
    """What one call simulates: some groups of one length, so many times."""

    groups: Array
    rows: int


class SampleDesign:
    """Plans the calls that sample one function, so that they cover every kind of group.

    The parameters are rows of ``held``, and those that it lacks come from the prior. ``path`` is
    the root seed and a stream under it.

    Attributes:
        part: the model in the chosen groups, one of each kind as far as the allowance goes.
        groups: their indices in that part, with the most distinctive first.
        values: ``MOST_DRAWS`` rows of the parameters, from which each call takes some.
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
        # The simulations that the calls may take.
        self.most = min(allowance.most, max(1, MOST_VALUES // values_in_a_group))

        first = simulator.prior(self.rng, 1, {name: value[:1] for name, value in held.items()})
        chosen = kinds.one_of_each(simulator, node, first)[: self.most]
        self.part = simulator.restrict(node.plate, np.sort(chosen)) if node.plate else simulator
        self.groups = np.argsort(np.argsort(chosen))
        self.node = self.part.nodes[node.name]
        self.values = self.part.prior(self.rng, MOST_DRAWS, self._some_draws(held))

        # A change may leave most counts as they were, so those need more draws.
        is_drawn = function.callee.role in (NODE, PRIOR)
        are_counts = is_drawn and not (np.nan_to_num(first[node.name][0, chosen]) % 1).any()
        # The simulations that would show a change in any kind of group.
        self.telling = max(len(chosen), draws_to_tell(values_in_a_group) if are_counts else 1)
        wanted = math.ceil(max(self.telling, allowance.fewest) / len(chosen))
        if are_counts and not allowance.costly:
            wanted = MOST_DRAWS
        self.rows = min(wanted, self.most // len(chosen))  # the draws of each group

    def calls(self) -> list[PlannedCall]:
        """Divide the work into calls. They are small, so that a small budget can repeat some."""
        if not self.function.vectorized:
            return [PlannedCall(group[None], 1) for _ in range(self.rows) for group in self.groups]
        if self.node.kind != "observed":
            return [PlannedCall(self.groups, self.rows)]
        at_once = MOST_DRAWS // self.rows
        blocks = np.split(self.groups, range(at_once, len(self.groups), at_once))
        return [PlannedCall(some, self.rows) for block in blocks for some in self._by_length(block)]

    def sample(self, call: PlannedCall) -> Sample:
        """Choose the inputs of a call, at other parameters each time. It has no result yet."""
        rows = self.rng.permutation(MOST_DRAWS)[: call.rows]
        values = {name: v if len(v) == 1 else v[rows] for name, v in self.values.items()}
        batch = self._batch(call.groups)
        inputs = self._inputs(batch, values)
        size = (call.rows, *batch.size)
        if not self.function.vectorized:
            cases = (call.rows, *batch.group_shape)
            _, inputs = next(singly(cases, inputs, batch.data_axes, self.node.row_inputs))
            size = batch.data_shape
        copies = {name: np.array(value, order="C") for name, value in inputs.items()}
        return Sample(next(self.streams), size, copies, call.rows * len(call.groups))

    def _some_draws(self, held: Values) -> Values:
        """``MOST_DRAWS`` rows from all through the held values, in the chosen groups."""
        kept = self.part.select(held) if self.function.node.plate else held
        return {
            name: value[np.linspace(0, len(value) - 1, MOST_DRAWS).astype(int)]
            for name, value in kept.items()
        }

    def _by_length(self, groups: Array) -> Iterator[Array]:
        """Split some groups into sets of one length."""
        lengths = np.zeros(len(groups)) if self.node.lengths is None else self.node.lengths[groups]
        for length in dict.fromkeys(lengths.tolist()):
            yield groups[lengths == length]

    def _batch(self, groups: Array) -> Batch:
        if self.node.kind == "observed":
            return self.part.batch_of(self.node, groups)
        return Batch(groups, (len(groups),), 0) if self.node.plate else Batch(None, (), 0)

    def _inputs(self, batch: Batch, values: Values) -> Values:
        """The function's arguments. Those of a summary begin with the data, with gaps filled."""
        node = self.node
        names = [name for name in self.function.inputs if name != node.name]
        inputs = self.part.arguments(node, names, values, batch)
        if self.function.callee.role != SUMMARY:
            return inputs
        data = values[node.name][..., : batch.size[-1]]
        data = data[:, 0] if batch.groups is None else data[:, batch.groups]
        if node.has_response_axis:  # the axis of the responses comes before the rows
            case_axes = 1 + len(batch.group_shape)
            inputs = {name: np.expand_dims(value, case_axes) for name, value in inputs.items()}
        return {node.name: np.nan_to_num(data, nan=float(np.nanmax(data))), **inputs}
