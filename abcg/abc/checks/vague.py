"""Is a block's prior so vague that few of a table's candidates fall where the posterior lies?"""

import numpy as np

from abcg.abc.steps.closeup import CloseUp
from abcg.abc.steps.probe import Probe
from abcg.abc.steps.step import TableStep
from abcg.graph.values import Array

FEWEST_KEPT = 20  # draws for each of the probe's states, if the kept draws are to be judged
REMEDY = "Narrow it to the values that are plausible"


def problems(
    rng: np.random.Generator, step: TableStep, block_probe: Probe, kept: Array
) -> list[str]:
    """Hold a step's draws against a close-up. The run ``kept`` (draws, groups, parameters)."""
    block = block_probe.tables[0].block
    states = len(block_probe.tables)
    per_state = len(kept) // states
    has_every_parameter = len(block.nodes) == len(block.simulator.of_kind("parameter"))
    if has_every_parameter and block.spec.component is None and per_state >= FEWEST_KEPT:
        # Its conditional is the same at every state, so the run's own draws can be judged.
        drawn = kept[: per_state * states].reshape(per_state, states, *kept.shape[1:])
    else:
        drawn = block_probe.draws(rng, step)
    faults = CloseUp(rng, block_probe.tables, drawn).faults(drawn)
    if not faults:
        return []
    group, fault = next(iter(faults.items()))
    whose = "its draws" if block.plate is None else f"the draws of {block.describe([group])}"
    return [
        f"the prior of '{block.name}' is too vague for a table of {step.table_size:,}: few "
        f"candidates fall where the posterior lies, and {whose} are {fault}. {REMEDY}, raise the "
        "table size, or use the surrogate step (step='surrogate')"
    ]
