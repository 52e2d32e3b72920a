"""The surrogate's part of a plan: which blocks take it, and the learning that they need first."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from abcg.blocks.match import summaries_of_the_data
from abcg.errors import Unsuitable
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.summary import Summary
from abcg.likelihood import error
from abcg.likelihood.learner import DensityLearner
from abcg.likelihood.protocol import Learner, parent_names
from abcg.samplers.metropolis import Metropolis
from abcg.samplers.posterior import Posterior
from abcg.samplers.rounds import MEASURE, SETUP, Rounds
from abcg.simulation.groups import GroupSimulator

LEAST_BUDGET, FOR_EACH_GROUP = 100, 2  # below which nothing could be learned
# With no budget: the first, how it grows while the error is above SMALL, and how often.
FIRST_BUDGET, FIRST_FOR_EACH_GROUP, GROWTH, MOST_GROWTHS, SMALL = 10_000, 50, 3, 2, 0.3


@dataclass(frozen=True)
class Prepared:
    sampler: Metropolis
    spent: int
    remarks: list[str]
    error: error.Error | None


def summaries_to_learn(simulator: Simulator) -> dict[str, list[Summary]]:
    """Where data have a summary, it is the summary's likelihood that is learned."""
    found = {}
    for node in simulator.of_kind("observed"):
        declared = [node.summary, *node.summary_for.values()]
        if any(summary and callable(summary.distance) for summary in declared):
            raise Unsuitable(f"the summary of '{node.name}' has a distance of its own")
        found[node.name] = summaries_of_the_data(simulator, node, overall=False)
    return found


def least_budget(simulator: Simulator) -> int:
    return max(LEAST_BUDGET * len(simulator.of_kind("observed")), FOR_EACH_GROUP * simulator.groups)


def prepare(
    source: GroupSimulator,
    path: Sequence[int],
    free: Collection[str],
    *,
    budget: int | None,
    chains: int,
    measure: bool,
    progress: bool,
) -> Prepared:
    """Learn the likelihood, and make the steps of the ``free`` parameters.

    With no ``budget``, rounds are added while chance leaves the error large.
    """
    simulator = source.simulator
    goal = budget or max(FIRST_BUDGET, FIRST_FOR_EACH_GROUP * simulator.groups)
    shape = "learning the likelihood: {n:,} of {total:,} simulations |{bar}| {elapsed}"
    bar = tqdm(total=goal, disable=not progress, leave=False, bar_format=shape)
    # One thread, because the last bits of a matrix product depend on their number.
    with bar, threadpool_limits(1):
        posterior = Posterior(generator(*path, SETUP), simulator)
        posterior.target({}, free)  # it refuses now what it could not move later
        learners: dict[str, Learner] = {
            node.name: DensityLearner(simulator, node, source.summaries.get(node.name, ()))
            for node in simulator.of_kind("observed")
            if parent_names(simulator, node)
        }
        if not learners:
            raise Unsuitable("no data depend on a parameter")
        rounds = Rounds(source, posterior, learners, path, bar.update)
        for growths in range(MOST_GROWTHS + 1):
            rounds.spend(goal)
            learned = rounds.final()
            rng, found = generator(*path, MEASURE, growths), None
            if measure or budget is None:
                draws, names = posterior.draws(rng), list(posterior.priors)
                found = error.measure(rng, simulator, learners.values(), draws, names)
                found = found._replace(unsettled=not rounds.settled)
            if budget or not found or not found.wants_more(SMALL) or growths == MOST_GROWTHS:
                break
            bar.total = goal = GROWTH * goal
        sampler = Metropolis.of(rng, posterior, free, chains)
    remarks = [
        f"the likelihood of {'the summary of ' * bool(source.summaries.get(name))}'{name}': "
        f"{own}; learned in {rounds.done} rounds"
        for name, own in learned.items()
    ]
    return Prepared(sampler, source.spent, remarks, found)
