"""What a sampler hands back: its chains, and what the checks must know of how they were made."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from abcg.abc.blocks.block import Block
from abcg.abc.gibbs import Scan
from abcg.graph.simulator import Simulator
from abcg.simulation.chain import Chain, Cost
from abcg.simulation.moments import Moments

if TYPE_CHECKING:  # it needs SciPy's statistics, which are slow to import
    from abcg.fitting.importance.outcome import WeightedDraws
    from abcg.fitting.preparation import Prepared


class Watched(NamedTuple):
    """A model, or a sample of its groups, with chains that hold all of its parameters."""

    simulator: Simulator
    chains: Sequence[Chain]


class Sampled(NamedTuple):
    """The chains of a fit, and how they were made."""

    chains: Sequence[Chain]
    cost_before: Cost | None = None  # of the tables that were made before the chains started
    steps: Scan = ()  # ABC-Gibbs has a step for each block
    whole: Block | None = None  # rejection and SMC have this one block, and no steps
    remarks: Sequence[str] = ()  # lines of the printed plan
    prepared: "Prepared | None" = None  # the likelihoods, if any block moved on them
    weighted: "WeightedDraws | None" = None  # if importance sampling made the chains' draws
    # A fit in shards keeps too few draws of its groups for the checks, so it has these two.
    watched: Watched | None = None
    moments: Mapping[str, Moments] | None = None  # of every group, by parameter

    @property
    def table_sizes(self) -> dict[str, int]:
        """The size of the table of each block that draws from one."""
        tables = {block.name: step.with_table for block, step in self.steps}
        return {name: table.table_size for name, table in tables.items() if table}
