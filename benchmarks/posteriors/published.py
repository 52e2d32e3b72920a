"""The case studies of `examples/case_studies`, each against a reference posterior."""

import os
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import abcg
from abcg.io import download, loading
from abcg.studies.reading import read_yaml
from benchmarks.environments import CACHE, HERE, Arrays, run_script
from benchmarks.measure import in_fresh_process
from benchmarks.posteriors import contacts_exact, importance, mrna_exact, references
from benchmarks.posteriors.fits import measured
from benchmarks.posteriors.scoring import against
from benchmarks.rows import Row, Skip, Target

FOLDER = HERE.parent / "examples" / "case_studies"
STUDIES = {"one_drift": "response_times", "mrna": "mrna", "contacts": "contacts"}  # and their files
LEAST_ESS, LARGEST_R_HAT = 1000, 1.01


def study(name: str) -> tuple[abcg.Model, pd.DataFrame, dict[str, Any]]:
    """Its model, its table and its settings of ``gibbs``."""
    own = read_yaml(FOLDER / f"{STUDIES[name]}.yaml")["studies"][name]
    path, spec = FOLDER / own["data"], str(FOLDER / own["model"])
    if "download" in own:
        try:
            path = download.fetch(own["data"], CACHE / "data", **own["download"])
        except download.Unavailable as reason:
            raise Skip(str(reason)) from None
    table = loading.read_data(spec, path).data
    settings = {"budget": None} | own.get("gibbs", {})
    return loading.load_model(spec, table, own.get("options")), table, settings


def reference(name: str, model: abcg.Model, table: pd.DataFrame) -> Arrays:
    if name == "one_drift":
        code, columns = (
            Path(__file__).with_name("response_times_exact.py"),
            ("stim", "response", "rt"),
        )
        arrays = {column: np.array(table[column].tolist()) for column in columns}
        arrays["group"] = pd.factorize(table["subj_idx"])[0]
        draw = partial(run_script, "numpyro", code, name, arrays, 2500, 0.8)
    elif name == "mrna":
        code, y = Path(mrna_exact.__file__), table.drop(columns="time").to_numpy().T.copy()
        draw = partial(mrna_exact.posterior, y, 0.5)
    else:
        code, example = (
            Path(contacts_exact.__file__),
            loading.load_function(f"{FOLDER}/contacts.py:contacts").__globals__,
        )

        def draw() -> Arrays:
            exact = contacts_exact.log_likelihood(table["contacts"].to_numpy().reshape(-1, 4))
            return importance.posterior(exact, example["PRIORS"], 2048, example["PUBLISHED"])

    draws = references.kept(name, [code.read_text(), table.to_csv()], draw)
    diverged, (ess, r_hat) = np.sum(draws.pop("diverging", 0)), references.quality(draws)
    if diverged or ess < LEAST_ESS or r_hat > LARGEST_R_HAT:
        raise RuntimeError(f"the reference of {name} is unsound: ESS {ess:.0f}, R-hat {r_hat:.3f}")
    return draws


def fit(name: str) -> list[Row]:
    model, table, settings = study(name)
    budget = settings["budget"]
    truth, start = reference(name, model, table), time.perf_counter()
    os.environ["OMP_NUM_THREADS"] = "2"
    run, result = measured(model, seed=1, **settings)
    seconds = time.perf_counter() - start
    if run is None:
        raise RuntimeError(result.warnings[0])
    errors = run["monte_carlo_error" if "monte_carlo" in run.attrs else "surrogate_error"]
    score = against(name, model.nodes, truth, run["posterior"], errors)
    shown = score.shared[["mean", "sd", "exact_mean", "exact_sd", "error", "estimate", "ess"]]
    print(shown.round(4), flush=True)
    # That a published model misfits its data is no fault of the fit.
    said = [text for text in result.warnings if "does not reproduce the data" not in text]
    note = f"{score}; own estimate {score.shared['estimate'].max():.2f}"
    return [
        Row(
            f"{name}{f', budget {budget:,}' if budget else ''}: worst error of a mean",
            score.worst_error,
            "sds",
            Target.at_most(0.3),
            note,
        ),
        Row(
            f"{name}: warnings of error or convergence",
            len(said),
            "",
            Target.at_most(0),
            "; ".join(result.warnings),
        ),
        Row(
            f"{name}: wall time on two cores",
            seconds,
            "s",
            Target.at_most(300),
            f"{result.seconds:.0f} s of CPU; {result.megabytes:.0f} MB",
        ),
    ]


def filter_against_particles(cells: int = 3) -> Row:
    """At one draw of the reference."""
    model, table, _ = study("mrna")
    truth, y = (
        reference("mrna", model, table),
        table.drop(columns="time").to_numpy().T[:cells].copy(),
    )
    rates, shared = (
        truth["log_rates"][0, -1, :cells],
        np.array([truth[n][0, -1] for n in mrna_exact.SHARED]),
    )
    rng = np.random.default_rng(0)
    particles = [
        mrna_exact.by_particles(rng, own, 0.5, r, shared) for own, r in zip(y, rates, strict=True)
    ]
    gaps = mrna_exact.filtered(y, 0.5, rates.copy(), shared) - particles
    return Row(
        "mrna: the Gaussian filter against particles, worst cell", np.abs(gaps).max(), "nats"
    )


def run(*names: str) -> Iterator[Row]:
    for name in names or STUDIES:
        yield from in_fresh_process(fit, name)
        if name == "mrna":
            yield filter_against_particles()
