"""From a user's budget, checkpoint, time-out and client to the executor of a fit."""

import math
from os import PathLike
from typing import Any

from abcg.abc import digests
from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.graph.settings import positive_number, whole_number
from abcg.graph.simulator import Simulator
from abcg.graph.streams import root_seed
from abcg.inference import layout
from abcg.simulation.checkpoint import Checkpoint
from abcg.simulation.executor import Executor, Settings
from abcg.simulation.fingerprint.kinds import known_inputs
from abcg.simulation.processes import CAN_ISOLATE


def new_executor(
    model: Model,
    seed: int | str | None,
    budget: int | None,
    folder: str | PathLike[str] | None,
    timeout: float | None,
    client: Any,
    steps: Any = None,
) -> tuple[Executor, int]:
    """The executor of a fit, and its root seed, which a checkpoint in ``folder`` may supply.

    ``steps`` are the settings that decide what a step does, under which a checkpoint stores it.
    """
    if not isinstance(model, Model):
        raise AbcgError(f"expected an abcg.Model, not {type(model).__name__}; call its function")
    simulator = Simulator(model)
    budget = _checked_budget(budget)
    timeout = _checked_timeout(timeout)
    checkpoint = None
    if folder is not None:
        functions = digests.of_blocks(digests.all_blocks(model))
        checkpoint = Checkpoint(folder, seed, layout.data_digest(simulator), functions)
        seed = checkpoint.seed

    is_budgeted = budget is not None
    is_vectorized = all(node.vectorized for node in simulator.of_kind("observed"))
    settings = Settings(
        budget,
        timeout,
        checkpoint.folder if checkpoint else None,
        layout.as_json(steps),
        separate_streams=is_budgeted,
        call_by_call=is_budgeted and not is_vectorized,
    )
    executor = Executor(settings, client)
    if checkpoint:
        executor.use_checkpoint(checkpoint, known_inputs(simulator))
    return executor, root_seed(seed)


def _checked_budget(budget: float | None) -> int | None:
    if isinstance(budget, float) and budget.is_integer():  # as in budget=1e4
        budget = int(budget)
    return None if budget is None else whole_number("budget", budget)


def _checked_timeout(timeout: float | None) -> float | None:
    if timeout is None or timeout == math.inf:
        return timeout
    timeout = positive_number("timeout", timeout)
    if not CAN_ISOLATE:
        raise AbcgError("timeout needs Linux or macOS; let the simulator end its own calls")
    return timeout
