"""How a budget is shared among the trial, the sampler and the checks. The ledger keeps account."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from abcg.abc.blocks.block import Block
from abcg.errors import AbcgError
from abcg.graph.functions import is_trusted
from abcg.inference import ties
from abcg.simulation.ledger import Ledger

TRIAL_SIMULATIONS = 24  # the most that the trial of a node takes of a budget, if none fails
CHECKS_SHARE = 0.1  # of a budget


class CheckNeeds(NamedTuple):
    """The data sets that a method's checks cannot do without, and the most that they can use."""

    fewest: int
    most: float


NO_CHECKS = CheckNeeds(fewest=0, most=0)
CHECKS_OF_TABLES = CheckNeeds(fewest=72, most=math.inf)  # they make tables of their own
CHECKS_OF_A_LIKELIHOOD = CheckNeeds(fewest=0, most=64)  # they only simulate at the posterior


def overhead(blocks: Sequence[Block], check: bool) -> int:
    """The simulations that the trial and the checks need, beside a sampler that makes tables."""
    simulator = blocks[0].simulator
    observed = simulator.of_kind("observed")
    for_nodes = TRIAL_SIMULATIONS * len(observed)
    for_fused = sum(2 * block.data_groups for block in blocks if _has_a_fused_simulator(block))
    for_ties = ties.MOST_SIMULATIONS * sum(node.vectorized for node in observed)
    for_checks = CHECKS_OF_TABLES.fewest * simulator.groups if check else 0
    return for_nodes + for_fused + for_ties + for_checks


def _has_a_fused_simulator(block: Block) -> bool:
    """Whether the user gave a function that simulates a summary directly, which is tried too."""
    return any(match.fused and not is_trusted(match.fused) for match in block.matches)


def require(ledger: Ledger, least: int, what: str, remedy: str) -> None:
    """Refuse a budget that cannot pay for ``least`` simulations more than it has paid for."""
    least += ledger.total - ledger.spent["checks"]
    if ledger.budget is not None and ledger.budget < least:
        raise AbcgError(
            f"the budget is too small for {what}: the least that would do is {least:,} "
            f"simulations, not {ledger.budget:,}. {remedy}"
        )


def share_of_the_checks(ledger: Ledger, needs: CheckNeeds, groups: int, least: int) -> int:
    """The simulations that the checks get: whole data sets, each of so many ``groups``.

    That is ``CHECKS_SHARE`` of the budget, kept within their ``needs``, and as far as it leaves the
    sampler the ``least`` that it can do with.
    """
    if ledger.budget is None:
        return 0
    data_sets = min(max(CHECKS_SHARE * ledger.budget // groups, needs.fewest), needs.most)
    return max(0, int(min(data_sets * groups, ledger.budget - ledger.total - least)))
