"""Did failed simulations rule out values that matter?"""

from collections.abc import Sequence

from abcg.blocks.block import Cost
from abcg.graph.failures import OVERFLOWED, Record
from abcg.samplers.chain import Chain

MANY_FAILED = 0.01  # fewer, if far from the posterior, are only listed in the run's plan
MANY_NON_FINITE = 0.05  # a share that cuts a visible piece out of the prior


def problems(record: Record, at_posterior: Record, chains: Sequence[Chain]) -> list[str]:
    """``record`` is the run's, and ``at_posterior`` that of simulations at its draws."""
    found = []
    for owner, own in record.failed.items():
        near = at_posterior.of[owner]
        if near.count > MANY_FAILED * near.tried:
            found.append(
                f"{own.describe(owner)}. At the posterior's own draws "
                f"{near.count / near.tried:.0%} fail, so it leans away from where they do. Make "
                "the function handle those values"
            )
        elif own.count - own.counts[OVERFLOWED] > MANY_FAILED * own.tried:
            found.append(
                f"{own.describe(owner)}. Those values were ruled out. If they are possible, make "
                "the function handle them; if not, narrow the prior"
            )
    costs = {name: sum((c.costs[name] for c in chains), Cost()) for name in chains[0].costs}
    return found or [
        f"{cost.non_finite / cost.candidates:.0%} of the simulations for '{name}' were not finite, "
        f"and those values were ruled out. Narrow the prior of '{name}', or make the simulator and "
        "its summary handle them"
        for name, cost in costs.items()
        if cost.non_finite > MANY_NON_FINITE * cost.candidates
    ]
