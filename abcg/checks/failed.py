"""Did failed calls rule out values that matter?

A call that fails gives its parameters no probability. That is harmless far from the posterior, so
the warnings depend on where the failures lie, which ``cut_off.py`` finds.
"""

from collections.abc import Sequence

from abcg.checks.cut_off import NearbyFailures
from abcg.graph.failures import OVERFLOWED, TIMED_OUT, FailureRecord, Failures
from abcg.simulation.chain import Chain, Cost

MANY_FAILED = 0.01  # of the calls; fewer, if far from the posterior, are only listed in the plan
MANY_NON_FINITE = 0.05  # a share that cuts a visible piece out of the prior


def problems(
    record: FailureRecord,
    nearby: NearbyFailures,
    at_posterior: FailureRecord,
    chains: Sequence[Chain],
    has_tables: bool,
) -> list[str]:
    """The warnings about failures, at most one for each function.

    ``record`` is the run's, and ``at_posterior`` that of simulations at its draws. A sampler that
    ``has_tables`` keeps drawing from the prior, so failures cost it candidates wherever they lie.
    """
    found = []
    # A function may have crashed or timed out in the checks alone.
    in_checks = {
        owner: failures for owner, failures in at_posterior.failed.items() if failures.lost
    }
    for owner, failures in (in_checks | record.failed).items():
        at_draws = at_posterior.of[owner]
        judged_by_share = has_tables or not failures.places
        lost = at_draws.lost + nearby.lost[owner]
        if lost:
            longer = ", or raise the timeout" if failures.counts[TIMED_OUT] else ""
            harm = (
                f"Crashes or time-outs fell where the posterior lies ({lost:,} or more). If they "
                "depend on the parameters or on the outcome, it is biased: mend the simulator"
                f"{longer}"
            )
        elif at_draws.count > MANY_FAILED * at_draws.tried:
            harm = (
                f"At the posterior's own draws {at_draws.count / at_draws.tried:.0%} fail, so it "
                "leans away from where they do. Make the function handle those values"
            )
        elif owner in nearby.cutting:
            harm = (
                "Those values were ruled out, and some lie right beside the draws, so the "
                "posterior is cut off there. If they are possible, make the function handle them; "
                "if not, narrow the prior"
            )
        elif judged_by_share and _many_failed(failures):
            harm = (
                "Those values were ruled out. If they are possible, make the function handle them; "
                "if not, narrow the prior"
            )
        else:
            continue
        found.append(f"{failures.describe(owner)}. {harm}")
    return found or _not_finite(chains)


def _many_failed(failures: Failures) -> bool:
    """Whether many calls failed, other than by overflowing, which a vague prior makes usual."""
    return failures.count - failures.counts[OVERFLOWED] > MANY_FAILED * failures.tried


def _not_finite(chains: Sequence[Chain]) -> list[str]:
    """The warnings about blocks that lost many candidates, as when a summary is not finite."""
    blocks = chains[0].costs
    costs = {name: sum((chain.costs[name] for chain in chains), Cost()) for name in blocks}
    return [
        f"{cost.non_finite / cost.candidates:.0%} of the simulations for '{name}' were not finite, "
        "and those values were ruled out. Narrow the prior, or make the simulator and its summary "
        "handle them"
        for name, cost in costs.items()
        if cost.non_finite > MANY_NON_FINITE * cost.candidates
    ]
