"""The surrogate's part of a plan: which blocks take it, and the learning that they need first."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from abcg.blocks.match import summaries_of_the_data
from abcg.errors import Unsuitable
from abcg.graph.node import Values
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.summary import Summary
from abcg.likelihood import error
from abcg.mcmc.target import Target
from abcg.samplers.chain import far_apart
from abcg.samplers.gibbs import Plan
from abcg.samplers.rounds import MEASURE, Rounds
from abcg.samplers.walkers import WINDOW, Walkers
from abcg.simulation.groups import GroupSimulator

LEAST_BUDGET, FOR_EACH_GROUP = 100, 2  # below which nothing could be learned
# With no budget: the first, how it grows while the error is above SMALL, and how often.
FIRST_BUDGET, FIRST_FOR_EACH_GROUP, GROWTH, MOST_GROWTHS, SMALL = 10_000, 50, 3, 2, 0.3
MEMORY = 6.0  # the autocorrelation time, in draws, that sweeps between draws should bring about
MOST_SWEEPS, CELLS_SWEPT = 6, 3000  # between draws; and rows of data in all of them


@dataclass(frozen=True)
class Prepared:
    """``starts`` are far apart, and ``sweeps`` is how many a kept draw is worth making."""

    plan: Plan
    starts: list[Values]
    sweeps: int
    cells: int  # values in the data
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
        rounds = Rounds(source, path, bar.update)
        Target(simulator, rounds.laws, {}, free)  # it refuses now what it could not move later
        for growths in range(MOST_GROWTHS + 1):
            rounds.spend(goal)
            learned, walkers = rounds.final()
            rng, found = generator(*path, MEASURE, growths), None
            if measure or budget is None:
                learners, names = rounds.learners.values(), list(rounds.laws)
                found = error.measure(rng, simulator, learners, walkers.recent, names)
                found = found._replace(unsettled=not rounds.settled)
            if budget or not found or not found.wants_more(SMALL) or growths == MOST_GROWTHS:
                break
            bar.total = goal = GROWTH * goal

        wanted, affordable = walkers.memory() / MEMORY, CELLS_SWEPT / walkers.target.cells
        sweeps = math.ceil(min(wanted, affordable, MOST_SWEEPS))
        if set(free) != set(rounds.laws):
            target = Target(simulator, rounds.laws, walkers.target.likelihoods, free)
            walkers = Walkers(target, walkers.state, walkers.recent)
            walkers.run(rng, WINDOW)
        plan = walkers.plan(rng)
    states = [walkers.target.rows(walkers.state, np.array([row])) for row in range(walkers.count)]
    remarks = [
        f"the likelihood of {'the summary of ' * bool(source.summaries.get(name))}'{name}': "
        f"{own}; learned in {rounds.done} rounds"
        for name, own in learned.items()
    ]
    starts = far_apart(simulator, states, chains)
    return Prepared(
        plan, starts, max(sweeps, 1), walkers.target.cells, source.spent, remarks, found
    )
