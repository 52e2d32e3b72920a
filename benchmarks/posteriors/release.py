"""The learned likelihood against that of release 1.1.0, in turns on one machine."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.checkout import ROOT, fresh_checkout
from benchmarks.environments import CACHE
from benchmarks.posteriors.fits import FULL, SEEDS
from benchmarks.posteriors.targets import available, listed
from benchmarks.rows import Row, Target

RELEASE = "860f32e"
# Each side runs its own copy of the benchmark, which has the same models and references.
PROGRAM = """
import json, sys
from benchmarks.posteriors.fits import fit
found = fit(sys.argv[1], *map(int, sys.argv[2:]))
print(json.dumps([found.seconds, found.error]))
"""


def run(*names: str) -> Iterator[Row]:
    names, every = (yield from available(names)), []
    with fresh_checkout(RELEASE) as release:
        for name in names:
            # (seeds, the release and the present code, seconds and error)
            own = np.array([[_fit(f, name, s) for f in (release.folder, ROOT)] for s in SEEDS])
            every.append(own)
            yield from _rows(name, own)
    if len(every) > 1:
        yield from _rows("all models", np.mean(every, axis=0), Target.at_most(1))


def _rows(name: str, found: np.ndarray, target: Target | None = None) -> Iterator[Row]:
    for what, (then, now) in zip(("CPU seconds", "worst error of a mean"), found.T, strict=True):
        note = f"{listed(now)} against {listed(then)}"
        yield Row(
            f"{name}: {what}, over release 1.1.0", now.mean() / then.mean(), "×", target, note
        )


def _fit(folder: Path, name: str, seed: int) -> list[float]:
    command = [sys.executable, "-c", PROGRAM, name, str(FULL), str(seed)]
    environment = os.environ | {"PYTHONPATH": str(folder), "ABCG_BENCH_CACHE": str(CACHE)}
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))
