"""What rules a particle filter out before it is tried: too many rows, or too small a budget.

The variance of a log likelihood grows with the rows, so the particles must too, and the work goes
with the square of the rows. These bounds are hopeful, and the search measures the real need.
"""

from dataclasses import dataclass

from abcg.fitting.importance.sizes import IMPORTANCE
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.likelihood.filtered.bound import BoundFilter


@dataclass(frozen=True)
class LeastNeeds:
    """What a fit takes at the least."""

    points: int = 1500  # in the search and after it
    particles: int = 32  # for each group, at one point
    variance_of_a_row: float = 0.1  # that it adds to the log likelihood, times the particles
    budget_if_insisted: int = 20_000  # which pays for reading and confirming the densities


LEAST_NEEDS = LeastNeeds()


def fewest_simulations(simulator: Simulator, node: Node) -> int:
    """The simulations that a filter of this node takes, however few particles its data need."""
    pools = [] if node.crossed else BoundFilter(simulator, node, ()).pools
    return LEAST_NEEDS.points * LEAST_NEEDS.particles * (len(pools) or simulator.count(node.plate))


def obstacle(simulator: Simulator, node: Node, left: float, is_insisted: bool) -> str:
    """Why a node with states should get no particle filter, or else the empty text.

    ``left`` is what the budget leaves. By default a filter may count on half of that.
    """
    if is_insisted:
        is_enough = left >= LEAST_NEEDS.budget_if_insisted
        return "" if is_enough else "the budget cannot pay for its particles"
    if node.crossed:
        return ""  # the likelihood refuses those itself
    bound = BoundFilter(simulator, node, ())
    for_the_rows = LEAST_NEEDS.variance_of_a_row * bound.sizes.sum()
    needed = LEAST_NEEDS.points * len(bound.sizes) * max(LEAST_NEEDS.particles, for_the_rows)
    if 2 * needed > left:
        return f"the budget cannot pay for its particles, which take {2 * needed:,.0f} or more"
    work_of_a_particle = bound.pooled_work if bound.pools else bound.work.sum()
    if IMPORTANCE.fewest_weighted * for_the_rows * work_of_a_particle > IMPORTANCE.most_work:
        return f"its {bound.sizes.sum():,} values are too many for a particle filter"
    return ""
