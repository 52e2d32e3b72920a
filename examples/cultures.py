"""Cell cultures, simulated by a separate program.

    abcg fit examples/cultures.py:cultures examples/cultures.csv --output cultures.nc \
        --budget 2000 --checkpoint cultures.work --timeout 60 --cores 2

Each dish has its own rate of growth, and all share a capacity. The counts are invented: `grow.py`
wrote them with a capacity of 300, and rates from 0.6 to 1.1 a day.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import abcg

PROGRAM = Path(__file__).resolve().with_name("grow.py")


def run_program(settings):
    """One call, in a folder of its own. The command is a list, so no shell reads it."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "settings.json").write_text(json.dumps(settings))
        command = [sys.executable, "-S", PROGRAM, "settings.json"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{PROGRAM.name} ended with {done.returncode}: {done.stderr[-300:]}")
        return np.loadtxt(Path(folder, "counts.txt"))


def cultures(data):
    model = abcg.Model()
    model.parameter(stats.lognorm(0.5), name="typical_rate")
    model.parameter(stats.uniform(0.05, 0.45), name="spread")
    model.parameter(stats.uniform(100, 400), name="capacity")

    @model.parameter(per="dish")
    def rate(rng, size, typical_rate, spread):
        return rng.lognormal(np.log(typical_rate), spread, size)

    @model.observed(data, per="dish", vectorized=False)
    def cells(rng, size, rate, capacity):
        seed = int(rng.integers(2**31))
        settings = {"rate": float(rate), "capacity": float(capacity), "days": size[-1]}
        return run_program(settings | {"seed": seed})

    return model
