"""A likelihood as a product of conditional densities, one for each response of a row.

By the chain rule, the density of a group's data y given its parents θ is

    p(y | θ) = ∏ᵢ ∏ₖ p(yᵢₖ | θ, the covariates of row i, the values before yᵢₖ),

over rows i and responses k. Each *factor* pairs the `ResponseInputs` that a response is predicted
from with an `Estimator` of its density. The learned likelihood has a factor for every response. An
emulated one uses a single factor, for the chance that a simulation works.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, cast

import numpy as np
from typing_extensions import override

from abcg.errors import Unsuitable
from abcg.graph.match import summaries_of_the_data
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.examples import Estimator, Examples, LogDensity, SumByOwner
from abcg.likelihood.features import ROUNDING, Context, ParentFeatures, RowFeatures
from abcg.likelihood.kinds import Kind
from abcg.likelihood.parents import Parents, parent_names
from abcg.likelihood.success import SuccessFeatures
from abcg.likelihood.table import RowTable

CELLS_AT_ONCE = 200_000  # values that are drawn together, which bounds their features' memory
CELLS_OF_SERIES = 2_000_000  # more of a series, since only one row's features are held at a time
USUAL_FEATURES = 25  # of a row; with more, those values are fewer in proportion


class ResponseInputs(Protocol):
    """What one response of a row is predicted from, beside the parents."""

    @property
    def response(self) -> int:
        """The index of the response in its row."""

    def observed(self, table: RowTable, context: Context) -> tuple[Examples, Array]:
        """Return a table's examples, which have no parents yet, and the row of each."""

    def to_draw(
        self, parents: Array, context: Context, groups: Array, data: Array, kept: Array, last: bool
    ) -> Examples:
        """Return the examples for the rows ``kept`` (n, rows) of ``data`` (n, rows, responses).

        Each of the n has its features of the ``parents``, and one of the table's ``groups``.
        ``last`` promises that only the last row is kept, which saves work.
        """


@dataclass(frozen=True, eq=False)
class LearnedLikelihood:
    """A product of fitted conditional densities. It follows `protocol.Fitted`."""

    node: str
    parents: ParentFeatures
    rows: RowFeatures
    factors: Sequence[tuple[ResponseInputs | SuccessFeatures, Estimator]]
    constants: dict[int, float]  # the responses that never varied; NaN if they were never seen
    shift: Array | float = 0.0  # is added to the parents' features, to correct a bias
    remembers: bool = False  # whether a row depends on those before it
    kind: Kind = "learned"

    def bind(self, simulator: Simulator) -> "BoundLearned":
        """Prepare it for the data of this model."""
        return BoundLearned(self, self.table(simulator))

    def table(self, simulator: Simulator) -> RowTable:
        """Lay out the model's data as those that it was learned on, or refuse them."""
        node = simulator.nodes[self.node]
        summaries = self.rows.summarised and summaries_of_the_data(simulator, node, overall=False)
        table = RowTable(simulator, node, summaries or (), self.rows.rows_first, self.rows.order_by)
        responses = {inputs.response for inputs, _ in self.factors} | set(self.constants)
        if table.data.shape[-1] != 1 + max(responses) or any(
            (np.isfinite(table.data[..., response]) & (table.data[..., response] != value)).any()
            for response, value in self.constants.items()
        ):
            raise Unsuitable(
                f"'{self.node}' has other responses than those that its likelihood was learned on",
                "learn the likelihood on this table",
            )
        self.rows(table)  # it refuses covariates that were never seen
        return table

    def covers(self, parents: Array) -> bool:
        """Say whether each group's draws lie mostly within the range that was simulated."""
        return not self.parents.misses(self.parents(parents), ROUNDING)

    def draw(
        self, rng: np.random.Generator, simulator: Simulator, values: Values, given: Array | None
    ) -> Array:
        """Draw data (draws, groups, *shape), keeping the values that are ``given``."""
        table = self.table(simulator)
        held = None if given is None else table.as_rows(given)
        parts = []
        for groups, parents in Parents(simulator, table.node, values).by_groups():
            each_draw = np.tile(groups, len(parents))
            drawn = self.draw_groups(rng, table, each_draw, np.concatenate(parents), held)
            parts.append(drawn.reshape(*parents.shape[:2], *drawn.shape[1:]))
        return np.concatenate(parts, axis=1)

    def draw_groups(
        self,
        rng: np.random.Generator,
        table: RowTable,
        groups: Array,
        parents: Array,
        given: Array | None = None,
    ) -> Array:
        """Draw each of these ``groups`` once at its ``parents``, laid out as a simulation is."""
        if given is None:
            given = np.full_like(table.data, np.nan)
        given = np.take_along_axis(given, table.order[..., None], axis=1)
        context = self.rows(table)
        at_once = CELLS_OF_SERIES if self.remembers else CELLS_AT_ONCE
        at_once //= 1 + context.features.shape[-1] // USUAL_FEATURES
        chunks = np.array_split(np.arange(len(groups)), 1 + len(groups) * given[0].size // at_once)
        parts = [
            self._draw_rows(rng, table, context, groups[chunk], parents[chunk], given)
            for chunk in chunks
            if len(chunk)
        ]
        unsorted = table.order.argsort()[groups, :, None]
        return table.from_rows(np.take_along_axis(np.concatenate(parts), unsorted, axis=1))

    def _draw_rows(
        self,
        rng: np.random.Generator,
        table: RowTable,
        context: Context,
        groups: Array,
        parents: Array,
        given: Array,
    ) -> Array:
        """Draw (n, rows, responses): one row after another, if they depend on each other."""
        features = self.parents(parents) + self.shift
        inside = table.inside[groups]
        drawn = given[groups]
        for response, value in self.constants.items():
            drawn[inside, response] = value
        # Later rows see the gaps that the table has, as they did in training.
        gaps = np.isnan(table.data[groups])
        seen = np.where(gaps, np.nan, drawn)
        length = inside.shape[1]
        spans = [(row, row + 1) for row in range(length)] if self.remembers else [(0, length)]
        of_data = [pair for pair in self.factors if not isinstance(pair[0], SuccessFeatures)]
        for start, stop in spans:
            for inputs, estimator in of_data:
                wanted = inside[:, :stop] & np.isnan(drawn[:, :stop, inputs.response])
                wanted[:, :start] = False
                if wanted.any():
                    examples = cast(ResponseInputs, inputs).to_draw(
                        features, context, groups, seen[:, :stop], wanted, self.remembers
                    )
                    which, row = np.nonzero(wanted)
                    cells = (which, row, inputs.response)
                    drawn[cells] = estimator.draw(rng, examples)
                    seen[cells] = np.where(gaps[cells], np.nan, drawn[cells])
        for inputs, estimator in self.factors:
            if isinstance(inputs, SuccessFeatures):
                examples = inputs.examples(features, context, groups, np.ones(len(groups)))
                drawn[estimator.draw(rng, examples) == 0] = np.nan
        return drawn

    @override
    def __str__(self) -> str:
        estimators = dict.fromkeys(str(estimator) for _, estimator in self.factors)
        text = ", ".join(estimators) or "constant"
        return f"{text}, in the order of '{self.rows.order_by}'" if self.rows.order_by else text


class _BoundFactor(NamedTuple):
    """One response's density at a table's examples, with the group and the row of each."""

    log_density: LogDensity
    sum_by_group: SumByOwner
    group: Array
    row: Array


class BoundLearned:
    """A `LearnedLikelihood` at the data of one table. It follows `protocol.BoundLikelihood`."""

    def __init__(self, likelihood: LearnedLikelihood, table: RowTable) -> None:
        self.likelihood = likelihood
        self.table = table
        self.sizes = table.sizes
        self.cost = 0.0
        nodes = table.simulator.nodes
        names = parent_names(table.simulator, table.node)
        # If all groups have the same parents, the first stands for them all.
        shared = all(nodes[name].plate is None for name in names)
        self._owners = slice(1 if shared else None)
        self._factors: list[_BoundFactor] = []
        context = likelihood.rows(table)
        for inputs, estimator in likelihood.factors:
            examples, row = inputs.observed(table, context)
            group = examples.owner
            if shared:
                examples = replace(examples, owner=np.zeros_like(group))
            total = SumByOwner(group, table.groups)
            self._factors.append(_BoundFactor(estimator.bind(examples), total, group, row))
            self.cost += estimator.cost(examples)

    def __call__(self, values: Values) -> Array:
        """Return the log likelihood of each group: (draws, groups)."""
        return self._in_blocks(self._of_groups, values)

    def by_row(self, values: Values) -> Array:
        """Return each row's log density (draws, groups, rows), in the order of the data."""
        return self._in_blocks(self._of_rows, values)

    def _in_blocks(self, work: Callable[[Array], Array], values: Values) -> Array:
        """Apply ``work`` to the parents' features, for a few draws at a time."""
        table = self.table
        blocks = Parents(table.simulator, table.node, values).by_draws(beside=table.data.size)
        return np.concatenate([work(self.likelihood.parents(block)) for block in blocks])

    def _of_groups(self, features: Array) -> Array:
        features = features[:, self._owners]
        result = self.likelihood.parents.wall(features) + np.zeros(len(self.sizes))
        shifted = features + self.likelihood.shift
        for factor in self._factors:
            result += factor.sum_by_group(factor.log_density(shifted))
        return result

    def _of_rows(self, features: Array) -> Array:
        present = np.isfinite(self.table.data).any(axis=2)
        share = present / np.maximum(present.sum(axis=1, keepdims=True), 1)
        result = self.likelihood.parents.wall(features)[..., None] * share
        shifted = features[:, self._owners] + self.likelihood.shift
        for factor in self._factors:
            result[:, factor.group, factor.row] += factor.log_density(shifted)
        return np.take_along_axis(result, self.table.order.argsort()[None], axis=2)

    @override
    def __reduce__(self) -> tuple[type, tuple[LearnedLikelihood, RowTable]]:
        return BoundLearned, (self.likelihood, self.table)  # the bound factors are closures
