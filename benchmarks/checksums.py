"""Checksums of the draws of small fits, to show that a change leaves a seed's draws as they were.

    python -m benchmarks.checksums [NAME ...] > before.txt

Run it again after the change, on the same machine, and compare the two outputs. Each line covers
the draws, the checks' simulations and the warnings of one fit. Times go to standard error.
"""

import hashlib
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

import abcg
from abcg.models.gk import gk
from abcg.models.ma2 import ma2
from abcg.models.normal import normal
from benchmarks.posteriors.models import EVERY_MODEL

GROUPS = ("posterior", "sample_stats", "posterior_predictive", "log_likelihood", "predictions")
SHORT = {"seed": 1, "draws": 100, "chains": 2}


def built_in(model: Callable[..., abcg.Model], **settings: object) -> xr.DataTree:
    """A built-in model by ABC-Gibbs, on five groups of normal data."""
    return abcg.gibbs(model(_five_groups()), **SHORT, **settings)


def whole(sampler: Callable[..., xr.DataTree], **settings: object) -> xr.DataTree:
    """The normal model by rejection or by SMC."""
    return sampler(normal(_five_groups()), seed=1, **settings)


def on_a_likelihood(name: str, **settings: object) -> xr.DataTree:
    """One of the benchmark's models by Metropolis."""
    return abcg.gibbs(EVERY_MODEL[name](), **SHORT, **settings)


def analysed(name: str) -> xr.DataTree:
    """An exact fit, with its log likelihood and its predictions."""
    model = EVERY_MODEL[name]()
    run = abcg.log_likelihood(abcg.gibbs(model, **SHORT), model)
    run["predictions"] = abcg.predict(run, model, seed=1)
    return run


def _five_groups() -> np.ndarray:
    return np.random.default_rng(0).normal(np.arange(5.0)[:, None] / 2, 1, (5, 30))


FITS: dict[str, Callable[[], xr.DataTree]] = {
    "best": partial(built_in, normal, step="best", table_size=30),
    "regression": partial(built_in, normal),
    "gk": partial(built_in, gk, table_size=40),
    "ma2": partial(built_in, ma2, step="best", table_size=30),
    "mixed": partial(built_in, normal, steps={"alpha": abcg.Surrogate()}, table_size=40),
    "rejection": partial(whole, abcg.rejection, draws=100),
    "smc": partial(whole, abcg.smc, draws=200, steps=5),
    "exact-schools": partial(on_a_likelihood, "schools"),
    "exact-sleepstudy": partial(on_a_likelihood, "sleepstudy"),
    "exact-theophylline": partial(on_a_likelihood, "theophylline"),
    "emulated": partial(on_a_likelihood, "theophylline", likelihood="emulated", budget=600),
    "learned": partial(on_a_likelihood, "dyestuff", likelihood="learned", budget=1000),
    "analysis": partial(analysed, "dyestuff"),
}


def checksum(run: xr.DataTree) -> str:
    """Of the run's numbers and its warnings."""
    digest = hashlib.sha256(run.attrs["warnings"].encode())
    for group in GROUPS:
        if group in run.children:
            for name in sorted(run[group].data_vars):
                digest.update(run[group][name].values.tobytes())
    return digest.hexdigest()[:16]


def main() -> None:
    """Print a line for each fit that is named, or for all."""
    warnings.simplefilter("ignore", abcg.AbcgWarning)
    for name in sys.argv[1:] or FITS:
        start = time.process_time()
        print(name, checksum(FITS[name]()), flush=True)
        print(f"  {time.process_time() - start:.1f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
