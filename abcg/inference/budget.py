"""A fit's executor, and how its budget is shared among the trial, the sampler and the checks."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from abcg.abc import digests
from abcg.abc.blocks.block import Block
from abcg.errors import AbcgError
from abcg.graph.functions import is_trusted
from abcg.graph.model import Model
from abcg.graph.settings import positive_number, whole_number
from abcg.graph.simulator import Simulator
from abcg.graph.streams import root_seed
from abcg.inference import layout, ties
from abcg.simulation.checkpoint import Checkpoint
from abcg.simulation.executor import Executor, Settings
from abcg.simulation.fingerprint.kinds import known_inputs
from abcg.simulation.ledger import Ledger
from abcg.simulation.processes import CAN_ISOLATE

TRIAL = 24  # the most simulations of a node that a trial makes under a budget, if none fails
CHECKS_SHARE = 0.1  # of a budget


class CheckNeeds(NamedTuple):
    """The data sets that a method's checks cannot do without, and the most that they can use."""

    fewest: int
    most: float


NO_CHECKS = CheckNeeds(fewest=0, most=0)
CHECKS_OF_TABLES = CheckNeeds(fewest=72, most=math.inf)  # they make tables of their own
CHECKS_OF_A_LIKELIHOOD = CheckNeeds(fewest=0, most=64)  # they only simulate at the posterior


def new_executor(
    model: Model,
    seed: int | str | None,
    budget: int | None,
    folder: Any,
    timeout: float | None,
    client: Any,
    steps: Any = None,
) -> tuple[Executor, int]:
    """And the fit's seed. ``steps`` are the settings that decide what a step does."""
    if not isinstance(model, Model):
        raise AbcgError(f"expected an abcg.Model, not {type(model).__name__}; call its function")
    simulator, checkpoint = Simulator(model), None
    if isinstance(budget, float) and budget.is_integer():  # as in budget=1e4
        budget = int(budget)
    budget = None if budget is None else whole_number("budget", budget)
    if timeout is not None and timeout != math.inf:
        timeout = positive_number("timeout", timeout)
        if not CAN_ISOLATE:
            raise AbcgError("timeout needs Linux or macOS; let the simulator end its own calls")
    if folder is not None:
        data = layout.data_digest(simulator)
        checkpoint = Checkpoint(folder, seed, data, digests.of_blocks(digests.all_blocks(model)))
        folder, seed = checkpoint.folder, checkpoint.seed
    budgeted = budget is not None
    call_by_call = budgeted and not all(node.vectorized for node in simulator.of_kind("observed"))
    settings = Settings(budget, timeout, folder, layout.as_json(steps), budgeted, call_by_call)
    executor = Executor(settings, client)
    if checkpoint:
        executor.use_checkpoint(checkpoint, known_inputs(simulator))
    return executor, root_seed(seed)


def overhead(blocks: Sequence[Block], check: bool) -> int:
    """What the trial and the checks need beside a sampler that makes tables."""
    simulator = blocks[0].simulator
    fused = [b for b in blocks if any(m.fused and not is_trusted(m.fused) for m in b.matches)]
    trial = TRIAL * len(simulator.of_kind("observed")) + sum(2 * b.data_groups for b in fused)
    tied = ties.MOST_SIMULATIONS * sum(node.vectorized for node in simulator.of_kind("observed"))
    return trial + tied + check * CHECKS_OF_TABLES.fewest * simulator.groups


def require(ledger: Ledger, least: int, what: str, remedy: str) -> None:
    """Refuse a budget that cannot pay for so much more."""
    least += ledger.total - ledger.spent["checks"]
    if ledger.budget is not None and ledger.budget < least:
        raise AbcgError(
            f"the budget is too small for {what}: the least that would do is {least:,} "
            f"simulations, not {ledger.budget:,}. {remedy}"
        )


def share_of_the_checks(ledger: Ledger, needs: CheckNeeds, groups: int, least: int) -> int:
    """A tenth of the budget, within the checks' ``needs``, in data sets of so many ``groups``.

    It leaves the sampler the ``least`` that it can do with.
    """
    if ledger.budget is None:
        return 0
    data_sets = min(max(CHECKS_SHARE * ledger.budget // groups, needs.fewest), needs.most)
    return max(0, int(min(data_sets * groups, ledger.budget - ledger.total - least)))
