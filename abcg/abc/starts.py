"""Where chains of ABC-Gibbs start: apart from one another, and where simulations are finite.

R-hat only sees the modes that some chain is in, and the block that moves first tends to decide the
mode. So very short chains, the *scouts*, leave from the prior, each with another block first. The
real chains start from those of their ends that lie furthest apart.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from abcg.abc.gibbs import Iteration, Scan, abc_gibbs
from abcg.abc.resumable import resumable
from abcg.abc.steps.best import Best
from abcg.abc.steps.step import Update
from abcg.errors import AbcgError
from abcg.graph.values import Values
from abcg.simulation.chain import Cost, far_apart


@dataclass(frozen=True)
class StartSearch:
    """How much work goes into finding the starts."""

    scouts: int = 16  # with only one for each chain, all may fall into the same mode
    scout_iterations: int = 2  # enough to fall into a mode, and too few to leave it
    approach_iterations: int = 10  # in place of those, to come where a tolerance can be met
    approach_table: int = 100  # the size of the best-of-N step that stands in on the way there
    patience: int = 10  # iterations to wait for finite simulations, before starting again
    most_starts: int = 30  # that are tried before giving up

    def scouts_for(self, chains: int) -> int:
        """How many scouts leave for so many chains."""
        return 1 if chains == 1 else max(self.scouts, chains)

    def iterations_for(self, chains: int, must_approach: bool) -> int:
        """How far each scout goes. A lone chain has no other to be apart from."""
        if must_approach:
            return self.approach_iterations
        return 0 if chains == 1 else self.scout_iterations


START_SEARCH = StartSearch()


def starting_points(
    rng: np.random.Generator, scan: Scan, chains: int, origins: Sequence[Values] = ()
) -> tuple[list[Values], Cost]:
    """Find a start for each chain, and return them with what the search simulated.

    The scouts leave from the ``origins`` in turn, or from the prior if there are none.
    """
    simulator = scan[0][0].simulator
    must_approach = any(step.needs.nearby_start for _, step in scan)
    iterations = START_SEARCH.iterations_for(chains, must_approach)
    scan = without_tolerances(scan)
    ends = []
    cost = Cost()
    for scout in range(START_SEARCH.scouts_for(chains)):
        origin = origins[scout % len(origins)] if origins else simulator.prior(rng, 1)
        first = scout % len(scan)
        path, spent = walk(rng, [*scan[first:], *scan[:first]], origin, iterations)
        ends.append(path[-1] if path else origin)
        cost += spent
    return [ends[index] for index in far_apart(simulator, ends, chains)], cost


def without_tolerances(scan: Scan) -> Scan:
    """The scan with steps that move from anywhere. Far from the data, no tolerance is met."""
    approach = Best(START_SEARCH.approach_table)
    return [(block, approach if step.needs.nearby_start else step) for block, step in scan]


def walk(
    rng: np.random.Generator, scan: Scan, start: Values, iterations: int
) -> tuple[list[Values], Cost]:
    """Run a short chain, and return its states and what it simulated."""
    path = []
    cost = Cost()
    for state, updates in from_a_finite_start(rng, scan, start, iterations):
        path.append(state)
        cost = sum((update.cost for update in updates.values()), cost)
    return path, cost


def from_a_finite_start(
    rng: np.random.Generator, scan: Scan, start: Values, iterations: int
) -> Iterator[Iteration]:
    """Run ABC-Gibbs from ``start``, or from another draw of the prior if it is stuck there.

    A vague prior can underflow or overflow, and then no candidate of some block is ever finite.
    What the abandoned starts simulated is added to the cost of the first iteration.
    """
    if not iterations:
        return iter(())
    simulator = scan[0][0].simulator
    wasted = {block.name: Cost() for block, _ in scan}
    for _ in range(START_SEARCH.most_starts):
        sampler = abc_gibbs(rng, resumable(scan), start, max(iterations, START_SEARCH.patience))
        early = []
        for state, updates in islice(sampler, START_SEARCH.patience):
            early.append((state, updates))
            stuck = stuck_block(scan, updates)
            if not stuck:
                _add_costs(early[0][1], wasted)
                return islice(chain(early, sampler), iterations)
        for name in wasted:
            wasted[name] = sum((updates[name].cost for _, updates in early), wasted[name])
        start = start | simulator.prior(rng, 1, _on_a_likelihood(scan, start))
    simulator.executor.require_most_to_work()  # failing calls are the likelier cause
    raise AbcgError(
        f"no simulation for {stuck} was finite, from any of {START_SEARCH.most_starts} starting "
        "points; check the simulator and its summary, and narrow any vague prior"
    )


def stuck_block(scan: Scan, updates: dict[str, Update]) -> str | None:
    """Describe the first block in which some group had no finite candidate, if there is one."""
    for block, _ in scan:
        update = updates[block.name]
        if update.cost.non_finite:
            groups = np.flatnonzero(np.isinf(update.stats.get("distance", 0)))
            if len(groups):
                return block.describe(groups)
    return None


def _add_costs(updates: dict[str, Update], costs: dict[str, Cost]) -> None:
    for name, cost in costs.items():
        updates[name] = updates[name]._replace(cost=updates[name].cost + cost)


def _on_a_likelihood(scan: Scan, state: Values) -> Values:
    """The parameters that steps on a likelihood draw. Their warm-up has placed them already."""
    blocks = [block for block, step in scan if step.needs.likelihood]
    return {name: state[name] for block in blocks for name in block.spec.parameters}
