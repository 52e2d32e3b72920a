"""What a row is scored given, where the rows of a series depend on one another.

A row that is left out is best scored given all the others. Only some likelihoods can do that. The
rest give each row's density given the *earlier* rows, which is a harder task, and so has lower
scores. Runs are compared on one task, so a run that can do both stores both.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from typing_extensions import override

from abcg.errors import Unsuitable, Untraceable
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.protocol import BoundLikelihood, LeavingOut, Likelihood
from abcg.tracing.rows import thinned

# What is left out, as the attribute ``left_out`` of a log likelihood and of a comparison says it.
GROUP = "a group"
ROW = "a row, given all the other rows"
NEXT_ROW = "a row, given the earlier rows of its series"

GIVEN_EARLIER = "given_earlier"  # the variable of a run's group ``left_out`` with the second scores
TRIED_DRAWS = 4  # at which rows are tested for ties


@dataclass(frozen=True, eq=False)
class GivenTheOthers(BoundLikelihood):
    """A likelihood whose rows are each given all the others, and so do not add up to it."""

    bound: BoundLikelihood

    @property
    @override
    def sizes(self) -> Array:
        return self.bound.sizes

    @property
    @override
    def cost(self) -> float:
        return self.bound.cost

    @override
    def __call__(self, values: Values) -> Array:
        return self.bound(values)

    @override
    def by_row(self, values: Values) -> Array:
        assert isinstance(self.bound, LeavingOut)
        return self.bound.left_out(values)

    def remainder(self, values: Values) -> Array:
        """Return what must be added to all the rows to make the log likelihood: (draws, 1)."""
        return (self(values) - self.by_row(values).sum(axis=2)).sum(axis=1, keepdims=True)


def depend_on_earlier_rows(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    likelihood: Likelihood,
    bound: BoundLikelihood,
    values: Values,
) -> bool:
    """Whether any row's density changes when some other rows are replaced by simulated ones."""
    if node.has_states:
        return True
    count, few = thinned(rng, values, TRIED_DRAWS)
    terms = bound.by_row(few)
    if node.crossed or terms.shape[2] != node.shape[-1]:  # its rows are no series
        return False
    data = simulator.known[node.name][0]
    row = np.arange(node.shape[-1])
    # Every second row shows an odd lag, and the later half any other, such as a season's.
    patterns = row % 2 == 1, row >= len(row) // 2
    for is_kept, simulated in zip(patterns, simulator.draw(node, rng, count, few), strict=False):
        mixed = np.where(is_kept | np.isnan(data) | np.isnan(simulated), data, simulated)
        other = simulator.with_nodes([replace(node, value=mixed)])
        with suppress(Unsuitable, Untraceable):
            changed = likelihood.bind(other).by_row(few | other.known)
            if np.allclose(changed[..., is_kept], terms[..., is_kept], 1e-4, 1e-6, equal_nan=True):
                continue
        return True
    return False
