"""Did failed simulations rule out values that matter?"""

from collections.abc import Sequence

import numpy as np

from abcg.blocks.block import Cost
from abcg.graph.failures import CRASHED, OVERFLOWED, TIMED_OUT, Failures, Record
from abcg.samplers.chain import Chain

MANY_FAILED = 0.01  # fewer, if far from the posterior, are only listed in the run's plan
TAIL = 0.005  # the share of the draws, at either end, that is not where the posterior lies
MANY_NON_FINITE = 0.05  # a share that cuts a visible piece out of the prior


def problems(record: Record, at_posterior: Record, chains: Sequence[Chain]) -> list[str]:
    """``record`` is the run's, and ``at_posterior`` that of simulations at its draws."""
    found = []
    late = {owner: own for owner, own in at_posterior.failed.items() if own.lost}
    for owner, own in (late | record.failed).items():
        near = at_posterior.of[owner]
        lost = near.counts[CRASHED] + near.counts[TIMED_OUT]
        if lost := lost + (own is not near) * _lost_among(own, chains):
            found.append(
                f"{own.describe(owner)}. Crashes or time-outs fell where the posterior lies "
                f"({lost:,} or more). If they depend on the parameters or on the outcome, it is "
                "biased: mend the simulator"
                + ", or raise the timeout"
                * bool(own.counts[TIMED_OUT])
            )
        elif near.count > MANY_FAILED * near.tried:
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
        "and those values were ruled out. Narrow the prior, or make the simulator and its summary "
        "handle them"
        for name, cost in costs.items()
        if cost.non_finite > MANY_NON_FINITE * cost.candidates
    ]


def _lost_among(own: Failures, chains: Sequence[Chain]) -> int:
    """How many crashes and time-outs had every parent within the draws of one of its groups."""
    inside = []
    for label, values in own.lost.items():
        name, _, index = label.rstrip("]").partition("[")
        if name in chains[0].draws:
            draws = np.concatenate([chain.draws[name] for chain in chains])
            seen = draws.reshape(*draws.shape[:2], -1)[..., int(index or 0)]
            low, high = np.quantile(seen.astype(float), [TAIL, 1 - TAIL], axis=0)
            at = np.array(values)[:, None]
            inside.append(((low <= at) & (at <= high)).any(axis=1))
    return int(np.all(inside, axis=0).sum()) if len({len(each) for each in inside}) == 1 else 0
