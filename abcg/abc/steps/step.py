"""What a step is: a way to draw one block, given all the others.

A step says what it :class:`Needs`, and reads its own statistics. The pilot and the chains know it
in no other way, so a new kind of step is one new file, which a user names in ``steps=``. But:

- Its block is checked only if its updates have the statistic ``distance``; see :class:`Update`.
- The check of a table's size never calls the step. ``probe.py`` imitates a :class:`TableStep` as
  the best of N, corrected by regression if it has ``scales``. A step that draws in another way
  should subclass :class:`Step` directly, or it will be judged as one of those two.
- A run's settings can rebuild it only if it is in ``PLAIN_STEPS`` of ``inference/settings.py``.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from typing_extensions import override

from abcg.abc.blocks.block import Block, CandidateTable
from abcg.abc.steps.scales import Scales
from abcg.graph.settings import whole_number
from abcg.graph.values import Array, Function, Values
from abcg.simulation.chain import Cost

Stats = Mapping[str, Array]  # by name, each (draws, the block's groups)


class Update(NamedTuple):
    """What a step did: the block's new values, and statistics with one entry for each group.

    The statistic ``distance`` is how near the target the step came. It is infinite for a group
    that had no finite simulation, and NaN for one whose candidate was refused.
    """

    values: Values
    stats: dict[str, Array]  # their names have no underscore
    cost: Cost


class Needs(NamedTuple):
    """What must be arranged before a step can run."""

    summaries: bool = True  # it compares simulations with a target
    nearby_start: bool = False  # far from the data it would never move
    real_values: bool = False  # it moves candidates, which integers do not allow
    rows_per_summary: int = 0  # that its table needs, if it regresses on the summaries
    likelihood: bool = False  # it marks the surrogate step, whose moves `fitting/` supplies
    tuning_rows: int = 0  # the size of the table that `tuned` wants


class Step(ABC):
    """A way to draw a block from its conditional distribution, exactly or approximately.

    Its ``str`` is printed in the plan, and names its updates in a checkpoint. So it must give each
    setting that changes the draws, and be the same in every process.
    """

    needs: ClassVar[Needs] = Needs()

    @abstractmethod
    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        """Draw the block, given the ``state`` of the chain."""

    @property
    def with_table(self) -> "TableStep | None":
        """The step whose table the pilot may size and the checks may judge, if it has a table."""
        return None

    @property
    def is_the_papers(self) -> bool:
        """Whether it is the plain best of N, for which a built-in model may have compiled code."""
        return False

    @property
    def function(self) -> Function | None:
        """The user's function that it draws with, if it has one."""
        return None

    def tuned(self, block: Block, table: CandidateTable) -> Self:
        """Return the step as tuned on a table that was simulated near the posterior."""
        return self

    def remark(self, stats: Stats) -> str:
        """Say how the step fared, if the run's plan should tell of that."""
        return ""

    def out_of_reach(self, stats: Stats) -> Array:
        """For each group, or for all at once, whether the step knows that it missed the target."""
        return np.array(False)


@dataclass(frozen=True)
class TableStep(Step):
    """A step that draws from ``table_size`` candidates (N in the paper)."""

    table_size: int

    def __post_init__(self) -> None:
        whole_number("table_size", self.table_size)

    @property
    @override
    def with_table(self) -> Self:
        return self

    @property
    def scales(self) -> Scales | None:
        """The scales on which it corrects the best candidate, if it does."""
        return None

    @property
    def holds(self) -> bool:
        """Whether it can keep the present value when its table is far from the target."""
        return False

    def resized(self, table_size: int) -> Self:
        """Return the same step with a table of another size."""
        return replace(self, table_size=table_size)
