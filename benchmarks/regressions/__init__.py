"""Regressions with many coefficients, against NumPyro's NUTS: their errors, and their times."""

import json
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import abcg
from benchmarks.environments import Arrays, pins, run_script
from benchmarks.measure import in_fresh_process
from benchmarks.posteriors.references import kept, quality
from benchmarks.regressions.models import MODELS
from benchmarks.rows import Row, Target, quantity

SCRIPT = Path(__file__).with_name("run_nuts.py")
DEFAULT_MODELS = ("logistic", "spline")
REFERENCE = (2500, 2)  # draws and chains
LEAST_REFERENCE_SIZE = 1000  # effective draws
EFFECTIVE = 400
DRAWS = (400, 800, 1600, 3200, 6400)  # in all the chains, tried in turn for that many


class Timed(NamedTuple):
    """The draws of a fit, each (chains, draws, ...), with its CPU time and its warnings."""

    draws: Arrays
    seconds: float
    warnings: list[str]


def run(*names: str) -> Iterator[Row]:
    for name in names or DEFAULT_MODELS:
        exact = reference(name)
        default = in_fresh_process(by_abcg, name, 4000)
        note = f"ESS {quality(default.draws)[0]:.0f} in {quantity(default.seconds, 's')}"
        error = worst_error(default.draws, exact)
        yield Row(f"{name}: worst error of a mean", error, "sds", Target.at_most(0.15), note)
        yield Row(f"{name}: warnings", len(default.warnings), "", Target.at_most(0))

        ours, of_ours = _shortest(partial(in_fresh_process, by_abcg, name))
        theirs, of_theirs = _shortest(partial(by_nuts, name))
        what = f"{name}: time to {EFFECTIVE} effective draws, over that of NUTS"
        yield Row(what, ours / theirs, "×", Target.at_most(1), f"{of_ours} against {of_theirs}")


def by_abcg(name: str, draws: int) -> Timed:
    """A fit with so many draws in its four chains. Its time includes its checks and its imports."""
    build, data = MODELS[name]
    model = build(data())
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=abcg.AbcgWarning):
        fitted = abcg.gibbs(model, draws=draws // 4, seed=1)
    seconds = time.process_time() - start
    found = {str(key): value.values for key, value in fitted["posterior"].data_vars.items()}
    return Timed(found, seconds, json.loads(fitted.attrs["warnings"]))


def by_nuts(name: str, draws: int) -> Timed:
    """One chain, which is the quickest way for NUTS."""
    found = run_script("numpyro", SCRIPT, name, MODELS[name][1](), draws, 1)
    del found["diverging"]
    seconds = float(found.pop("seconds"))
    return Timed(found, seconds, [])


def reference(name: str) -> Arrays:
    """A long run of NUTS, which is made once."""
    data = MODELS[name][1]()
    rounded = {key: values.round(9).tolist() for key, values in data.items()}
    described = SCRIPT.read_text(), rounded, REFERENCE, pins("numpyro").read_text()
    found = kept(name, described, lambda: run_script("numpyro", SCRIPT, name, data, *REFERENCE))
    del found["seconds"]
    diverged = int(found.pop("diverging"))
    effective, _ = quality(found)
    if diverged or effective < LEAST_REFERENCE_SIZE:
        raise RuntimeError(f"{name}'s reference has {diverged} divergences and ESS {effective:.0f}")
    return found


def worst_error(draws: Arrays, exact: Arrays) -> float:
    """The largest error of a mean among all the parameters, in exact sds."""
    return max(
        np.max(np.abs(draws[name].mean((0, 1)) - values.mean((0, 1))) / values.std((0, 1)))
        for name, values in exact.items()
    )


def _shortest(fit: Callable[[int], Timed]) -> tuple[float, str]:
    """The time of the shortest run that gives every parameter enough effective draws."""
    for draws in DRAWS:
        found = fit(draws)
        effective, _ = quality(found.draws)
        if effective >= EFFECTIVE:
            note = f"{quantity(found.seconds, 's')} (ESS {effective:.0f} of {draws:,})"
            return found.seconds, note
    raise RuntimeError(f"{DRAWS[-1]:,} draws gave an effective sample size of {effective:.0f}")
