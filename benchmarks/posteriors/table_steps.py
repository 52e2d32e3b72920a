"""The table steps on the ten models: each fit is near the exact posterior, or it warns."""

import json
import sys
import warnings
from collections.abc import Iterator

import abcg
from benchmarks.posteriors.models import MODELS
from benchmarks.posteriors.scoring import score
from benchmarks.posteriors.targets import FAR_OFF, available
from benchmarks.rows import Row, Target

SHORT = {"draws": 300, "chains": 2, "max_table_size": 200, "step": "regression", "seed": 1}
# Short chains earn these whatever the step does, and longer ones would lose them.
OF_SHORT_CHAINS = ("too few effective draws", "the chains disagree", "can hardly move")


def run(*names: str) -> Iterator[Row]:
    for name in (yield from available(names)):
        with warnings.catch_warnings(action="ignore", category=abcg.AbcgWarning):
            fit = abcg.gibbs(MODELS[name](), **SHORT)
        found, said = score(name, fit), json.loads(fit.attrs["warnings"])
        print("  ", found, *said, sep="\n   ", file=sys.stderr, flush=True)
        lasting = [text for text in said if not any(words in text for words in OF_SHORT_CHAINS)]
        note = "warns" if lasting else "warns of its short chains" if said else "does not warn"
        error = max(found.worst_error, found.group_error)
        target = None if said else Target.at_most(FAR_OFF)
        yield Row(f"{name}: worst error of a mean, by the table steps", error, "sds", target, note)
