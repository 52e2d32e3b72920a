"""Fits that need a network against release 1.1.0, in turns, and each with all the cores."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.checkout import RELEASE, ROOT, fresh_checkout
from benchmarks.environments import CACHE
from benchmarks.posteriors.fits import FULL, SEEDS
from benchmarks.posteriors.targets import available, listed
from benchmarks.rows import Row, Target

NETWORKS = ("theophylline", "ou", "epidemics", "gk", "ma2")
# Each side runs its own copy of the benchmark, which has the same models and references.
PROGRAM = """
import json, sys, time
start = time.perf_counter()
from benchmarks.posteriors.fits import fit
found = fit(sys.argv[1], *map(int, sys.argv[2:]))
print(json.dumps([time.perf_counter() - start, found.error]))
"""


def run(*names: str) -> Iterator[Row]:
    """A number among the names is a seed, to take in place of the usual three."""
    seeds = [int(name) for name in names if name.isdecimal()] or SEEDS
    names = yield from available([name for name in names if not name.isdecimal()] or NETWORKS)
    every = []
    with fresh_checkout(RELEASE) as release:
        for name in names:
            # (seeds, the release and the present code, seconds and error)
            own = np.array([[_fit(f, name, s) for f in (release.folder, ROOT)] for s in seeds])
            every.append(own)
            yield from _rows(name, own)
    if len(every) > 1:
        yield from _rows("all models", np.mean(every, axis=0), Target.at_most(0.5))


def _rows(name: str, found: np.ndarray, target: Target | None = None) -> Iterator[Row]:
    targets = {"wall time": target, "worst error of a mean": target and Target.at_most(1)}
    for (what, target), (then, now) in zip(targets.items(), found.T, strict=True):
        note = f"{listed(now)} against {listed(then)}"
        yield Row(
            f"{name}: {what}, over release 1.1.0", now.mean() / then.mean(), "×", target, note
        )


def _fit(folder: Path, name: str, seed: int) -> list[float]:
    command = [sys.executable, "-c", PROGRAM, name, str(FULL), str(seed)]
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    environment |= {"PYTHONPATH": str(folder), "ABCG_BENCH_CACHE": str(CACHE)}
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))
