"""One timed fit of the benchmark `networks`: `python networks_fit.py MODEL SEED DRAWS.npz`.

Release 1.2.0 runs this file too, so it imports only what that has.
"""

import json
import sys
import time
import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

import abcg
from abcg.io import download
from abcg.paper.problems import make_problem
from benchmarks.environments import CACHE, Arrays
from benchmarks.posteriors.models import EVERY_MODEL

BUDGET = 20_000


def model_of(name: str) -> abcg.Model:
    """Return one of the benchmark's models, or the paper's MA(2) model of its toy series."""
    if name != "paper":
        return EVERY_MODEL[name]()
    series = download.fetch("toydata.csv", CACHE / "data")
    return make_problem({"name": "ma2", "reading": "text", "seed": 1}, series=series).model


def parameters(model: abcg.Model, run: xr.DataTree) -> Arrays:
    """Return a run's draws of the model's parameters."""
    names = [name for name, node in model.nodes.items() if node.kind == "parameter"]
    return {name: run["posterior"][name].values for name in names}


def main(name: str, seed: str, output: str) -> None:
    """Fit, store the draws, and print the CPU and wall seconds."""
    model = model_of(name)
    if name == "paper":  # it learns from the series themselves, as in the paper's build
        model.nodes["x"] = replace(
            model.nodes["x"], summary=None, summary_for={}, overall=None, log_density=None
        )
    cpu = time.process_time()
    wall = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=abcg.AbcgWarning):
        run = abcg.gibbs(model, likelihood="learned", budget=BUDGET, seed=int(seed))
    seconds = [time.process_time() - cpu, time.perf_counter() - wall]
    if "a network" not in run.attrs["plan"]:
        print(f"   the fit of {name} chose no network", file=sys.stderr)
    np.savez(output, **parameters(model, run))
    print(json.dumps(seconds))


if __name__ == "__main__":
    main(*sys.argv[1:])
