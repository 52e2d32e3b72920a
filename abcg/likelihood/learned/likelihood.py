"""The learned likelihood: for each response, a density given the parents and all before it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from abcg.errors import Unsuitable
from abcg.graph.match import summaries_of_the_data
from abcg.graph.node import Array, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood.features import ParentFeatures, RowFeatures
from abcg.likelihood.kinds import Kind
from abcg.likelihood.learned.examples import Examples, LogDensity
from abcg.likelihood.learned.responses import ResponseFeatures, SuccessFeatures
from abcg.likelihood.protocol import parent_names, parent_values
from abcg.likelihood.table import Table


class Estimator(Protocol):
    """A fitted conditional density of one response."""

    def cost(self, examples: Examples) -> float:
        """Their time, over that of one example in a normal regression, as measured."""

    def bind(self, examples: Examples) -> LogDensity: ...

    def draw(self, rng: np.random.Generator, examples: Examples) -> Array:
        """A value for each example, at its owner's parents."""


@dataclass(frozen=True, eq=False)
class LearnedLikelihood:
    node: str
    parents: ParentFeatures
    rows: RowFeatures
    factors: Sequence[tuple[ResponseFeatures | SuccessFeatures, Estimator]]
    constants: dict[int, float]  # the responses that never varied; NaN if they were never seen
    shift: Array | float = 0.0  # of the parents' features, which corrects a bias
    remembers: bool = False  # whether a row depends on those before it
    kind: Kind = "learned"

    def bind(self, simulator: Simulator) -> "BoundLearned":
        node = simulator.nodes[self.node]
        summaries = self.rows.summarised and summaries_of_the_data(simulator, node, overall=False)
        table = Table(simulator, node, summaries or (), self.rows.rows_first, self.rows.order_by)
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
        text = ", ".join(dict.fromkeys(str(own) for _, own in self.factors)) or "constant"
        return text + f", in the order of '{self.rows.order_by}'" * bool(self.rows.order_by)


class BoundLearned:
    def __init__(self, likelihood: LearnedLikelihood, table: Table) -> None:
        self.likelihood, self.table, self.sizes = likelihood, table, table.sizes
        context, self._factors, self.cost = likelihood.rows(table), [], 0.0
        parents = [table.simulator.nodes[n] for n in parent_names(table.simulator, table.node)]
        alike = all(parent.plate is None for parent in parents)  # so one group can own all rows
        for features, estimator in likelihood.factors:
            examples, row = features.observed(table, context)
            owner, total = examples.owner, SumByOwner(examples.owner, table.groups)
            examples = replace(examples, owner=0 * owner) if alike else examples
            self._factors.append((estimator.bind(examples), total, owner, row))
            self.cost += estimator.cost(examples)
        self._owners = slice(1 if alike else None)

    def __call__(self, values: Values) -> Array:
        return self.at(self.features(values))

    def by_row(self, values: Values) -> Array:
        features, present = self.features(values), np.isfinite(self.table.data).any(axis=2)
        share = present / np.maximum(present.sum(axis=1, keepdims=True), 1)
        result = self.likelihood.parents.wall(features)[..., None] * share
        for log_density, _, owner, row in self._factors:
            result[:, owner, row] += log_density(self._seen(features))
        return np.take_along_axis(result, self.table.order.argsort()[None], axis=2)

    def features(self, values: Values) -> Array:
        """Those of the parents: (draws, groups, features)."""
        return self.likelihood.parents(parent_values(self.table.simulator, self.table.node, values))

    def at(self, features: Array) -> Array:
        result = self.likelihood.parents.wall(features[:, self._owners]) + np.zeros(len(self.sizes))
        for log_density, total, _, _ in self._factors:
            result += total(log_density(self._seen(features)))
        return result

    def _seen(self, features: Array) -> Array:
        return features[:, self._owners] + self.likelihood.shift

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
