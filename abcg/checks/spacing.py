"""The warning about hidden states that ignore the time between their rows, where that varies.

Such a state takes one step across a skipped year, as it does across any other interval.
"""

import numpy as np

from abcg.graph.hidden.parts import formulas_for
from abcg.graph.hidden.process import HiddenProcess
from abcg.graph.hidden.series import take_a_length
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array

UNEVEN = 1.25  # the longest interval over the shortest; months, counted in days, stay below it


def problems(simulator: Simulator) -> list[str]:
    """A warning for each observed node whose states take equal steps over unequal intervals."""
    warnings = []
    for node in simulator.of_kind("observed"):
        process = node.process
        if process is None or process.clock is None or _heeds_the_time(process):
            continue
        intervals = _intervals(node, process.clock.time)
        if intervals.size and intervals.max() > UNEVEN * intervals.min():
            warnings.append(
                f"the state '{process.states[0].name}' takes one step from a row to the next, "
                f"however long, but the intervals of '{process.clock.time}' range from "
                f"{intervals.min():g} to {intervals.max():g}. Give it the length of one step, "
                f"such as step={intervals.min():g}, or let its function take dt"
            )
    return warnings


def _heeds_the_time(process: HiddenProcess) -> bool:
    """Whether its states have a ``step=``, or any is given ``dt``, the time or a formula of it."""
    assert process.clock is not None
    inputs = [name for state in process.states for name in state.step.inputs]
    inputs += [name for each in formulas_for(process.formulas, inputs) for name in each.inputs]
    has_steps = process.clock.step is not None
    return has_steps or take_a_length(process.states) or process.clock.time in inputs


def _intervals(node: Node, time: str) -> Array:
    """The intervals between the distinct times of each group, all in one array."""
    assert node.rows is not None
    times = np.where(node.rows >= 0, node.columns[time], np.nan)
    intervals = np.diff(np.sort(times, axis=-1), axis=-1)
    return intervals[intervals > 0]
