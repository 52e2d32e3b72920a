"""Crossed groups: the accuracy of each kind of likelihood, and the speed on a large table."""

import json
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.environments import Arrays, run_script
from benchmarks.measure import in_fresh_process
from benchmarks.posteriors import crossed_models, kept, references, tables
from benchmarks.posteriors.fits import measured
from benchmarks.posteriors.scoring import against
from benchmarks.rows import Row, Target

NUTS = {"penicillin": (5000, 0.99), "verbagg": (1500, 0.8)}
KINDS = {"exact": ({}, 0.15), "learned": ({"likelihood": "learned"}, 0.3)}


def reference(name: str) -> Arrays:
    (script,), table = kept.siblings("crossed_exact"), getattr(tables, name)()
    columns = references.columns(name) | {"other": pd.factorize(table.iloc[:, 1])[0]}
    del columns[table.columns[1]]
    described = script.read_text(), table.to_csv(), NUTS[name]
    draws = references.kept(
        name, described, lambda: run_script("numpyro", script, name, columns, *NUTS[name])
    )
    diverged, (ess, r_hat) = draws.pop("diverging").sum(), references.quality(draws)
    if diverged or ess < 1000 or r_hat > references.LARGEST_R_HAT:
        raise RuntimeError(f"the reference of {name} is unsound: ESS {ess:.0f}, R-hat {r_hat:.3f}")
    return draws


def accuracy(name: str, kind: str) -> Row:
    model, (settings, limit) = getattr(crossed_models, name)(), KINDS[kind]
    run, fit = measured(model, budget=None, seed=1, **settings)
    if run is None or set(json.loads(run.attrs["likelihood"]).values()) != {kind}:
        raise RuntimeError(f"the likelihood of {name} was not {kind}: {fit}")
    score = against(name, model.nodes, reference(name), run["posterior"], run["surrogate_error"])
    note = f"{score}; own estimate {score.shared['estimate'].max():.2f}; {fit}"
    what = f"{name}, {kind}: worst error of a shared mean"
    return Row(what, score.worst_error, "sds", Target.at_most(limit), note)


def speed() -> list[Row]:
    model, start = crossed_models.insteval(), time.perf_counter()
    run, fit = measured(model, budget=None, seed=1)
    seconds = time.perf_counter() - start
    ess, r_hat = references.quality({n: np.asarray(v) for n, v in run["posterior"].items()})
    note = f"R-hat up to {r_hat:.3f}; {fit}"
    return [
        Row(
            "insteval: least effective draws of any parameter", ess, "", Target.at_least(400), note
        ),
        Row("insteval: wall time", seconds, "s", Target.at_most(300)),
    ]


def run(*names: str) -> Iterator[Row]:
    for name in names or [*NUTS, "insteval"]:
        if name in NUTS:
            reference(name)
            yield from (in_fresh_process(accuracy, name, kind) for kind in KINDS)
        else:
            yield from in_fresh_process(speed)
