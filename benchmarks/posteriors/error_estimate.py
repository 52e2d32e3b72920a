"""Does a learned likelihood know its own error? By default, on the models of `unseen.py`.

A fit's error and its estimate are each those of its worst parameter. The small budget is there to
make some fits poor.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.posteriors import hidden, importance, kept, references, unseen
from benchmarks.posteriors.fits import Fit, measured
from benchmarks.posteriors.scoring import against
from benchmarks.posteriors.targets import share
from benchmarks.rows import Row

BUDGETS, DRAWS = (10_000, 1000), 500


def exact_posterior(name: str) -> dict[str, np.ndarray]:
    """Return the reference draws of a model of `hidden.py` or `unseen.py`, which are made once."""
    code = [Path(module.__file__).read_text() for module in (hidden, unseen, importance)]
    return references.kept(name, code, (hidden.HIDDEN | unseen.UNSEEN)[name]().posterior)


def fit(name: str, budget: int, seed: int) -> Fit:
    case = (hidden.HIDDEN | unseen.UNSEEN)[name]()
    truth = exact_posterior(name)
    run, result = measured(case.model, budget=budget, seed=seed, draws=DRAWS, likelihood="learned")
    if run is None:
        raise RuntimeError(result.warnings[0])
    found = against(name, case.model.nodes, truth, run["posterior"], run["surrogate_error"])
    return replace(result, score=found)


def run(*names: str) -> Iterator[Row]:
    cases = [(name, budget, 1) for budget in BUDGETS for name in names or unseen.UNSEEN]
    files = [
        *kept.library_files(),
        *kept.siblings("hidden", "unseen", "importance", "error_estimate"),
    ]
    fits = {
        f"{c[0]}, budget {c[1]:,}": f
        for c, f in zip(cases, kept.results(fit, cases, files), strict=True)
    }
    for what, own in fits.items():
        note = f"own estimate {own.estimate:.2f}; sd × {own.score.worst_sd_ratio:.2f}"
        yield Row(
            f"{what}: worst error of a mean",
            own.error,
            "sds",
            note=note + ", warned" * bool(own.warnings),
        )
    large, wrong = ([k for k, own in fits.items() if own.error > least] for least in (0.15, 0.5))
    sound = [k for k, own in fits.items() if own.error <= 0.25]
    missed = [k for k in large if abs(math.log2(fits[k].estimate / fits[k].error)) > 1]
    yield share(
        "errors over 0.15 sds that the estimate misses by a factor of two", missed, large, 20
    )
    yield share(
        "fits over 0.5 sds off that do not warn",
        [k for k in wrong if not fits[k].warnings],
        wrong,
        0,
    )
    yield share("fits within 0.25 sds that warn", [k for k in sound if fits[k].warnings], sound, 10)
