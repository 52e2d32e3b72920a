"""One fit with the default settings: its score, its cost and what it said of itself."""

import json
import math
import sys
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import xarray as xr

import abcg
from benchmarks.measure import peak_megabytes
from benchmarks.posteriors import kept
from benchmarks.posteriors.models import EVERY_MODEL
from benchmarks.posteriors.references import reference
from benchmarks.posteriors.scoring import Score, score

SEEDS = (1, 2, 3)
FULL, SMALL, TOO_SMALL = 20_000, 2_000, 600
DRAWS_FOR_MEANS = 300  # a chain; with the smaller budgets, only the means have a target


@dataclass(frozen=True)
class Fit:
    """A fit that abcg refused has its message as the one warning, and no score."""

    seconds: float
    megabytes: float
    warnings: list[str]
    score: Score | None = None

    @property
    def error(self) -> float:
        return self.score.worst_error if self.score else math.inf

    @property
    def estimate(self) -> float:
        """The largest error that the run itself gives a shared or population parameter."""
        return self.score.shared["estimate"].max() if self.score else math.nan

    def __str__(self) -> str:
        parts = [f"{self.score}; own estimate {self.estimate:.2f}"] if self.score else []
        parts += [f"{self.seconds:.0f} s", f"{self.megabytes:.0f} MB"]
        return "; ".join(parts + [f"warning: {text[:100]}" for text in self.warnings])


def measured(model: abcg.Model, **settings: int | str | None) -> tuple[xr.DataTree | None, Fit]:
    """The CPU time is that of all threads, and includes any compiling."""
    start = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore", category=abcg.AbcgWarning):
            run = abcg.gibbs(model, **settings)
    except abcg.AbcgError as refusal:
        run, said = None, [f"refused: {refusal}"]
    else:
        said = json.loads(run.attrs["warnings"])
        spent = run.attrs["simulations"] + run.attrs["check_simulations"]
        if spent > (settings["budget"] or math.inf):
            raise RuntimeError(f"a fit spent {spent:,} simulations of {settings['budget']:,}")
    return run, Fit(time.process_time() - start, peak_megabytes(), said)


def fit(
    name: str,
    budget: int | None,
    seed: int,
    kind: str = "learned",
    groups: int | None = None,
    **settings: int,
) -> Fit:
    """With another number of groups there is no reference, and so no score.

    An emulated likelihood is the one that a budget gives. The ``kind`` "default" may turn out any.
    """
    model = EVERY_MODEL[name](groups=groups) if groups else EVERY_MODEL[name]()
    if kind == "learned" and budget < FULL:
        settings["draws"] = DRAWS_FOR_MEANS
    asked = {} if kind in ("emulated", "default") else {"likelihood": kind}
    run, result = measured(model, budget=budget, seed=seed, **asked, **settings)
    used = {kind} if run is None else set(json.loads(run.attrs["likelihood"]).values())
    if kind == "default":
        print(f"   the likelihood of {name} was {' and '.join(used)}", file=sys.stderr)
    elif used != {kind}:
        raise RuntimeError(f"the likelihood of {name} was {' and '.join(used)}, not {kind}")
    return result if run is None or groups else replace(result, score=score(name, run))


def some_fits(cases: Sequence[tuple]) -> list[Fit]:
    own = kept.siblings("models", "tables", "exact", "references", "scoring", "fits")
    return kept.results(fit, cases, [*kept.library_files(), *own])


def fits(names: Iterable[str], budget: int | None, kind: str = "learned") -> dict[str, list[Fit]]:
    """Each model's fits, by seed. Every model has its first seed before any has its second."""
    names = list(names)
    for name in names:
        reference(name)
    found = some_fits([(name, budget, seed, kind) for seed in SEEDS for name in names])
    return {name: found[i :: len(names)] for i, name in enumerate(names)}
