"""What a fit really ran, and the CPU time that it took."""

import json
import re
import resource
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any


class CpuClock:
    """Counts the CPU time of this process, and of the children that it has waited for."""

    def __init__(self) -> None:
        self._start = self._now()

    def seconds(self) -> float:
        """Return the time since the clock was made."""
        return self._now() - self._start

    @staticmethod
    def _now() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime


def method_that_ran(attributes: Mapping[str, Any]) -> str:
    """Name the algorithm behind a run, such as `emulated likelihood` or `regression on N`.

    `gibbs` chooses it from the model, the settings and the budget. The size of a table is left
    out, since a pilot finds it anew for each run.
    """
    if "plan_record" not in attributes:  # rejection and SMC are one algorithm each
        return str(attributes.get("method", ""))
    plan = json.loads(attributes["plan_record"])
    kinds = {choice["kind"] for choice in plan["likelihoods"].values()}
    steps = {re.sub(r"\d[\d,]*", "N", plan["steps"][block]) for block in plan["other_blocks"]}
    return " + ".join([*(f"{kind} likelihood" for kind in sorted(kinds)), *sorted(steps)])


def methods_that_ran(names: Iterable[str]) -> str:
    """Name the algorithm of some runs. If they differ, say how many runs each of them made."""
    counts = Counter(names)
    if len(counts) == 1:
        return next(iter(counts))
    return ", ".join(f"{name} ({count})" for name, count in counts.most_common())
