"""The benchmarks by name. Each is a function that yields rows, imported only when it runs."""

import math
import pkgutil
import sys
import traceback

from benchmarks.rows import Row, Skip

DEFAULT = {
    "ma2": "kernels:ma2",
    "heat": "kernels:heat",
    "gk": "kernels:gk",
    "overhead": "overhead:run",
    "rivals": "rivals:run",
    "regressions": "regressions:run",
    "filters": "filters:against_peers",
    "filter-growth": "filters:growth",
    "scaling": "scaling:run",
    "tables": "reference:accuracy",
    "tables-speed": "reference:speed",
    "tables-memory": "reference:memory",
    "startup": "workflow:startup",
    "study-speed": "simulation_study:speed",
    "study-scale": "simulation_study:scale",
    "features": "features:run",
}
NAMED_ONLY = {
    "smoke": "workflow:smoke",
    "paper": "workflow:paper",
    "workers": "workflow:workers",
    "full": "workflow:full",
    "release": "release:paper",
    "release-study": "release:study",
    "release-tests": "release:tests",
    "posteriors": "posteriors.targets:everything",
    "posteriors-20000": "posteriors.targets:full_budget",
    "posteriors-5000": "posteriors.targets:quarter_budget",
    "posteriors-2000": "posteriors.targets:small_budget",
    "posteriors-600": "posteriors.targets:too_small_a_budget",
    "posteriors-warnings": "posteriors.targets:warnings",
    "posteriors-groups": "posteriors.targets:more_groups",
    "posteriors-tables": "posteriors.table_steps:run",
    "networks": "posteriors.networks:run",
    "exact": "posteriors.traced:exact",
    "emulated": "posteriors.traced:emulated",
    "nuts": "posteriors.traced:against_nuts",
    "readme": "posteriors.traced:readme",
    "published": "posteriors.published:run",
    "error-estimate": "posteriors.error_estimate:run",
    "unseen-states": "posteriors.unseen_states:run",
    "crossed": "posteriors.crossed:run",
    "large": "large:accuracy",
    "large-million": "large:million",
    "large-nuts": "large:against_nuts",
    "large-scaling": "growth:run",
    "large-tables": "large:tables",
    "tables-untuned": "reference:untuned",
    "sbibm": "posteriors.sbibm:run",
    "sbi": "posteriors.peers:run",
    "kinds": "posteriors.small:run",
    "slow": "slow:run",
    "ragged": "ragged:run",
    "fanout": "fanout:run",
    "efficiency": "efficiency:run",
    "many-groups": "scaling:many_groups",
    "calibration-gk": "calibration:gk",
    "calibration-ma2": "calibration:ma2",
    "alarms": "alarms:normal",
    "alarms-gk": "alarms:gk",
    "alarms-ma2": "alarms:ma2",
}


def rows_of(name: str) -> tuple[list[Row], bool]:
    """A benchmark's rows, even those before a failure, and whether it ran without one.

    One of several models runs only some of them if it is named as in `sbi:schools,dyestuff`.
    """
    rows, (key, _, some) = [], name.partition(":")
    arguments = some.split(",") if some else []
    try:
        for row in pkgutil.resolve_name("benchmarks." + (DEFAULT | NAMED_ONLY)[key])(*arguments):
            rows.append(row)
            print("  ", *filter(None, row.cells()), sep=" | ", file=sys.stderr, flush=True)
    except Skip as reason:
        rows.append(Row(name, math.nan, note=f"skipped: {reason}"))
    except Exception as error:
        traceback.print_exc()
        return [*rows, Row(name, math.nan, note=f"failed: {error!r}"[:200])], False
    return rows, True
