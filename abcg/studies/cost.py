"""The name of what a fit really ran, which labels its cost."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any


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
