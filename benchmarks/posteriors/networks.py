"""Fits that need a network against release 1.2.0, in turns, and each with all the cores.

By default it fits two models with one seed, in about four minutes. Other models and seeds are
named, as in `networks:gk,ou,paper,1,2`. The model `paper` is the paper's learned MA(2) run.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import abcg
from benchmarks.checkout import RELEASE, ROOT, fresh_checkout
from benchmarks.environments import CACHE, Arrays
from benchmarks.posteriors import networks_fit
from benchmarks.posteriors.references import kept, reference
from benchmarks.posteriors.scoring import against
from benchmarks.rows import Row, Skip, Target

DEFAULT = ("theophylline", "epidemics")
# abcg has the exact likelihood of these, which gives a reference in seconds. The others need NUTS.
EXACT = ("theophylline", "epidemics", "paper")
EVERY = (*EXACT, "ou", "gk", "ma2")
REFERENCE_DRAWS = 2000  # in each chain
COMPILING = "from abcg.likelihood.learned.descent import compile_kernels; compile_kernels()"


class Outcome(NamedTuple):
    """One fit's seconds, and the worst error of a shared parameter's mean, in exact sds."""

    cpu: float
    wall: float
    error: float


def run(*arguments: str) -> Iterator[Row]:
    """Yield each model's ratios and errors. A number among the arguments is a seed."""
    seeds = [int(word) for word in arguments if word.isdecimal()] or [1]
    names = [word for word in arguments if not word.isdecimal()] or DEFAULT
    if unknown := set(names) - set(EVERY):
        raise Skip(f"no model with a network is named {min(unknown)}; choose from {EVERY}")
    before: list[Outcome] = []
    now: list[Outcome] = []
    with fresh_checkout(RELEASE) as release, tempfile.TemporaryDirectory() as kernels:
        # A user compiles once after installing, so that is timed apart from the fits.
        start = time.perf_counter()
        _python(ROOT, kernels, "-c", COMPILING)
        yield Row("compiling the kernels once, with imports", time.perf_counter() - start, "s")
        for name in names:
            truth = _reference(name)
            for seed in seeds:
                before.append(_fit(release.folder, kernels, name, seed, truth))
                now.append(_fit(ROOT, kernels, name, seed, truth))
            yield from _rows(name, before[-len(seeds) :], now[-len(seeds) :], judged=False)
    yield from _rows("all models", before, now, judged=True)


def _rows(name: str, before: list[Outcome], now: list[Outcome], judged: bool) -> Iterator[Row]:
    old, new = (Outcome(*np.mean(side, axis=0)) for side in (before, now))
    times = [("CPU time", old.cpu, new.cpu, 0.7), ("wall time", old.wall, new.wall, 0.5)]
    for what, then, present, bound in times:
        target = Target.at_most(bound) if judged else None
        note = f"{present:.0f} s against {then:.0f} s"
        yield Row(f"{name}: {what}, over release 1.2.0", present / then, "×", target, note)
    listed = [", ".join(f"{fit.error:.2f}" for fit in side) for side in (now, before)]
    note = f"{listed[0]} against {listed[1]} at 1.2.0, whose mean is {old.error:.2f}"
    yield Row(f"{name}: worst error of a mean", new.error, "sds", note=note)


def _reference(name: str) -> Arrays:
    if name not in EXACT:
        return reference(name)
    model = networks_fit.model_of(name)

    def draw() -> Arrays:
        with warnings.catch_warnings(action="ignore", category=abcg.AbcgWarning):
            exact = abcg.gibbs(model, likelihood="exact", draws=REFERENCE_DRAWS, seed=0)
        return networks_fit.parameters(model, exact)

    sources = [Path(__file__).with_name(f"{each}.py") for each in ("models", "tables")]
    return kept(f"{name}-by-abcg", [REFERENCE_DRAWS, *map(Path.read_bytes, sources)], draw)


def _fit(folder: Path, kernels: str, name: str, seed: int, truth: Arrays) -> Outcome:
    """Fit with the code in ``folder``, in a new process."""
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch, "draws.npz")
        printed = _python(folder, kernels, networks_fit.__file__, name, str(seed), str(output))
        draws = dict(np.load(output))
    cpu, wall = json.loads(printed.splitlines()[-1])
    nodes = networks_fit.model_of(name).nodes
    return Outcome(cpu, wall, against(name, nodes, truth, draws, {}).worst_error)


def _python(folder: Path, kernels: str, *arguments: str) -> str:
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    environment["PYTHONPATH"] = str(folder)
    environment["ABCG_BENCH_CACHE"] = str(CACHE)
    environment["NUMBA_CACHE_DIR"] = kernels
    command = [sys.executable, "-P", *arguments]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)
