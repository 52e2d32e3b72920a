"""The terms on which a fit may simulate: its budget, its checkpoint and its time-out."""

import math
from collections.abc import Sequence
from typing import Any

from abcg import __version__
from abcg.blocks.block import Block, Cost
from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.graph.node import is_trusted
from abcg.graph.settings import positive_number, whole_number
from abcg.graph.simulator import Simulator
from abcg.graph.streams import root_seed
from abcg.simulation import isolation, spending
from abcg.simulation.checkpoint import Checkpoint
from abcg.simulation.fingerprint import fingerprint

TRIAL = 24  # the most simulations of a node that a trial makes under a budget, if none fails
CHECK_ROWS, CHECK_SHARE = 72, 0.1  # the checks get so many data sets, or this share if it is more


def begin(
    model: Model,
    seed: int | None,
    budget: int | None,
    checkpoint: Any,
    timeout: float | None,
    client: Any,
    settings: Any = None,
) -> tuple[Simulator, int]:
    """Put the open account on these terms. Returns the model's simulator, and the fit's seed.

    ``settings`` are those that decide what a step does, and not only how often.
    """
    if not isinstance(model, Model):
        raise AbcgError(f"expected an abcg.Model, not {type(model).__name__}; call its function")
    simulator, account, folder = Simulator(model), spending.current(), None
    if isinstance(budget, float) and budget.is_integer():  # as in budget=1e4
        budget = int(budget)
    budget = None if budget is None else whole_number("budget", budget)
    if timeout is not None and timeout != math.inf:
        timeout = positive_number("timeout", timeout)
        if not isolation.POSSIBLE:
            raise AbcgError("timeout needs Linux or macOS; let the simulator end its own calls")
    if checkpoint is not None:
        stored = account.checkpoint = Checkpoint(checkpoint, simulator, model._blocks, seed)
        folder, seed = stored.folder, stored.seed
    apart = budget is not None
    singly = apart and not all(node.vectorized for node in simulator.of_kind("observed"))
    digest = fingerprint([__version__, settings]).encode() if folder else b""
    terms = spending.Terms(budget, timeout, folder, digest, apart, singly)
    account.agree(terms, budget or math.inf, "fit", client)
    account.forecast.total, account.forecast.workers = budget, account.places.workers
    return simulator, root_seed(seed)


def overhead(blocks: Sequence[Block], check: bool) -> int:
    """What the trial and the checks need beside a sampler that makes tables."""
    simulator = blocks[0].simulator
    fused = [b for b in blocks if any(m.fused and not is_trusted(m.fused) for m in b.matches)]
    trial = TRIAL * len(simulator.of_kind("observed")) + sum(2 * b.data_groups for b in fused)
    return trial + check * CHECK_ROWS * simulator.groups


def require(least: int, what: str, remedy: str) -> None:
    """Refuse a budget that cannot pay for so much."""
    account = spending.current()
    least += account.spent - account.checking
    if (budget := account.terms.budget) is not None and budget < least:
        raise AbcgError(
            f"the budget is too small for {what}: the least that would do is {least:,} "
            f"simulations, not {budget:,}. {remedy}"
        )


def hold_back(simulator: Simulator, check: bool, least: int, wanted: int | None = None) -> int:
    """Keep a part of the budget for the checks. Returns what the sampler gets of its ``wanted``."""
    account = spending.current()
    if check and account.terms.budget is not None:
        share = max(CHECK_ROWS * simulator.groups, CHECK_SHARE * account.terms.budget)
        account.limit -= max(0, int(min(share, account.left - least)))
    granted = int(min(wanted or least, account.left))
    account.forecast.total = account.spent + granted
    return granted


def settle(cost: Cost, check_cost: Cost) -> dict[str, Any]:
    """Returns the terms for a run to record. Under a budget, its costs now count every call."""
    account = spending.current()
    if account.terms.budget is not None:
        cost.simulations = account.spent - account.checking
        check_cost.simulations = account.checking
    given = {"budget": account.terms.budget, "timeout": account.terms.timeout}
    return {name: value for name, value in given.items() if value not in (None, math.inf)}
