"""What a fit on likelihoods is asked to find, and how many simulations it may learn from."""

from collections.abc import Collection
from dataclasses import dataclass

from abcg.fitting.request import Choice, Request
from abcg.graph.simulator import Simulator
from abcg.likelihood.learned.learner import FINAL_EXAMPLES
from abcg.simulation.executor import executor_of

# The streams of random numbers under that of the whole preparation.
SETUP_STREAM = 0
SIMULATION_STREAM = 1
LEARNING_STREAM = 2
CHOICE_STREAM = 3


@dataclass(frozen=True)
class Effort:
    """How many simulations a likelihood is learned from."""

    least: int = 100  # for each node, below which nothing could be learned
    least_for_a_group: int = 2
    first: int = 10_000  # with no budget
    first_for_a_group: int = 50
    growth: int = 3  # with no budget, they grow by this factor while the error is large
    most_growths: int = 2
    small_error: float = 0.3  # in posterior sds
    search_rounds: int = 25  # an emulator's search has the budget of so many small rounds, at most


EFFORT = Effort()


@dataclass(frozen=True)
class Problem:
    """The posterior that is wanted, and the likelihoods that have been chosen for it."""

    simulator: Simulator  # the model, or a pilot sample of its groups
    whole: Simulator  # the model
    free: Collection[str]  # the parameters that the chains move
    request: Request
    choices: tuple[Choice, ...]
    measured: bool  # whether the error of a likelihood that is not exact is wanted

    @property
    def is_noisy(self) -> bool:
        """Whether some likelihood is only estimated, so that importance sampling must serve."""
        return any(choice.is_noisy for choice in self.choices)

    @property
    def allows_gradients(self) -> bool:
        """Whether the chains may give a regression's coefficients a level, and follow gradients.

        Shards and other steps know only the usual levels, and a budget allows for no more calls.
        """
        moves_all = len(self.free) == len(self.whole.of_kind("parameter"))
        has_budget = executor_of(self.simulator).ledger.budget is not None
        pays_for_calls = has_budget and any(choice.calls for choice in self.choices)
        return moves_all and self.simulator is self.whole and not pays_for_calls


def least_budget(simulator: Simulator) -> int:
    """The simulations below which nothing could be learned."""
    nodes = len(simulator.of_kind("observed"))
    return max(EFFORT.least * nodes, EFFORT.least_for_a_group * simulator.groups)


def first_budget(simulator: Simulator) -> int:
    """The simulations with which a fit starts to learn, if it has no budget."""
    values = sum(simulator.known[node.name].size for node in simulator.of_kind("observed"))
    useful = FINAL_EXAMPLES * simulator.groups // values  # a learner would not look at more
    return max(EFFORT.first, min(EFFORT.first_for_a_group * simulator.groups, useful))
