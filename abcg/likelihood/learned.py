"""The learned likelihood: for each response, a density given the parents and all before it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from abcg.blocks.match import summaries_of_the_data
from abcg.errors import Unsuitable
from abcg.graph.node import Array, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood.features import (
    Examples,
    ParentFeatures,
    ResponseFeatures,
    RowFeatures,
    SuccessFeatures,
)
from abcg.likelihood.linear import LogDensity
from abcg.likelihood.protocol import Kind, parent_values
from abcg.likelihood.table import Table


class Estimator(Protocol):
    """A fitted conditional density of one response."""

    @property
    def cost(self) -> float:
        """The time that one example takes, over that in a normal regression, as measured."""

    def bind(self, examples: Examples) -> LogDensity: ...


@dataclass(frozen=True, eq=False)
class LearnedLikelihood:
    node: str
    parents: ParentFeatures
    rows: RowFeatures
    factors: Sequence[tuple[ResponseFeatures | SuccessFeatures, Estimator]]
    constants: dict[int, float]  # the responses that never varied; NaN if they were never seen
    kind: Kind = "learned"

    def bind(self, simulator: Simulator) -> "BoundLearned":
        node = simulator.nodes[self.node]
        summaries = self.rows.summarised and summaries_of_the_data(simulator, node, overall=False)
        table = Table(simulator, node, summaries or (), self.rows.rows_first)
        known = {features.response for features, _ in self.factors} | set(self.constants)
        if table.data.shape[-1] != 1 + max(known) or any(
            (np.isfinite(table.data[..., k]) & (table.data[..., k] != value)).any()
            for k, value in self.constants.items()
        ):
            raise Unsuitable(
                f"'{self.node}' has other responses than those that its likelihood was learned on",
                "learn the likelihood on this table",
            )
        return BoundLearned(self, table)

    def __str__(self) -> str:
        return ", ".join(dict.fromkeys(str(own) for _, own in self.factors)) or "constant"


class BoundLearned:
    def __init__(self, likelihood: LearnedLikelihood, table: Table) -> None:
        self.likelihood, self.table, self.sizes = likelihood, table, table.sizes
        context, self._factors, self.cost = likelihood.rows(table), [], 0.0
        for features, estimator in likelihood.factors:
            examples, row = features.observed(table, context)
            total = SumByOwner(examples.owner, table.groups)
            self._factors.append((estimator.bind(examples), total, examples.owner, row))
            self.cost += estimator.cost * len(row)

    def __call__(self, values: Values) -> Array:
        return self.at(self.features(values))

    def by_row(self, values: Values) -> Array:
        features, present = self.features(values), np.isfinite(self.table.data).any(axis=2)
        share = present / np.maximum(present.sum(axis=1, keepdims=True), 1)
        result = self.likelihood.parents.wall(features)[..., None] * share
        for log_density, _, owner, row in self._factors:
            result[:, owner, row] += log_density(features)
        return result

    def features(self, values: Values) -> Array:
        """Those of the parents: (draws, groups, features)."""
        return self.likelihood.parents(parent_values(self.table.simulator, self.table.node, values))

    def at(self, features: Array) -> Array:
        result = self.likelihood.parents.wall(features)
        for log_density, total, _, _ in self._factors:
            result += total(log_density(features))
        return result

    def __reduce__(self) -> tuple[type, tuple[LearnedLikelihood, Table]]:
        return BoundLearned, (self.likelihood, self.table)


class SumByOwner:
    """Sums (draws, examples) over the examples of each of ``count`` owners, which lie together."""

    def __init__(self, owner: Array, count: int) -> None:
        self.starts, self.count = np.flatnonzero(np.diff(owner, prepend=-1)), count
        self.owners = owner[self.starts]

    def __call__(self, each: Array) -> Array:
        total = np.zeros((len(each), self.count))
        if len(self.starts):
            total[:, self.owners] = np.add.reduceat(each, self.starts, axis=1)
        return total
