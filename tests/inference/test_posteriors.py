"""The surrogate against exact posteriors, and against itself when it is broken or starved."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.cli.show import print_run
from abcg.likelihood import factorised
from benchmarks.posteriors.hidden import HIDDEN
from benchmarks.posteriors.kinds import KINDS
from tests.cases import location, said
from tests.runs.processes import ROOT
from tests.zoo import errors_in_standard_errors

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
LEARNED = {"likelihood": "learned", "budget": 3000, "draws": 400, "seed": 1}
LEARNING = 0.15  # sds: what a likelihood learned from so few simulations may add to a mean's error


def is_right(run, exact):
    """Within four Monte Carlo errors of the mean and the sd, beyond the surrogate's own."""
    found = abcg.summarize(run).loc[list(exact)]
    mean, sd = np.transpose(list(exact.values()))
    allowed = LEARNING + 4 / np.sqrt(found["ess"])
    errors = [(found["mean"] - mean) / sd, np.sqrt(2) * np.log(found["sd"] / sd)]
    return all((abs(error) < allowed).all() for error in errors)


def fit(name, **settings):
    model, exact = KINDS[name]()
    return abcg.gibbs(model, **LEARNED | settings), exact


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    ["missing", "counts", "two_responses", "whole_number", "nested", "censored"],
)
def test_each_kind_of_model_is_right(kind):
    run, exact = fit(kind)
    assert "surrogate" in run.attrs["plan"] and is_right(run, exact)
    assert all(0 <= run["surrogate_error"][name] < 0.75 for name in exact)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 3000])
@pytest.mark.parametrize("kind", ["missing", "counts", "nested", "censored", "one_at_a_time"])
def test_and_so_are_its_exact_and_emulated_fits(kind, budget):
    run, exact = fit(kind, likelihood=None, budget=budget, draws=200, check=False)
    assert set(json.loads(run.attrs["likelihood"]).values()) == {"emulated" if budget else "exact"}
    assert is_right(run, exact)


@pytest.mark.slow
def test_trials_that_are_a_parameter_are_not_taken_for_a_constant():
    assert is_right(*fit("whole_number", likelihood=None))


@pytest.mark.slow
def test_a_reference_grid_closes_in_from_a_heavy_tailed_prior():
    """The values are from one fixed grid of 300 by 300, on [3, 7] and [0.8, 4.5]."""
    exact = KINDS["heavy_tails"]()[1]
    assert [*exact["m"], *exact["s"]] == pytest.approx([5.080, 0.292, 2.047, 0.287], abs=0.002)


@pytest.mark.slow
@pytest.mark.usefixtures("no_network_trials")
def test_a_likelihood_that_counts_its_rows_twice_fails(monkeypatch):
    right = factorised.BoundLearned.__call__
    monkeypatch.setattr(factorised.BoundLearned, "__call__", lambda *a, **k: 2 * right(*a, **k))
    assert not is_right(*fit("missing", check=False))


@pytest.mark.slow
@pytest.mark.usefixtures("no_network_trials")
def test_it_mixes_with_other_steps():
    steps = {"effect": abcg.Surrogate(), "mean": abcg.Regression(40)}
    run, exact = fit("one_at_a_time", steps=steps, chains=2)
    assert json.loads(run.attrs["settings"])["table_sizes"] == {"mean": 40}
    assert is_right(run, exact)


@pytest.mark.slow
@pytest.mark.usefixtures("no_network_trials")
def test_with_no_budget_it_chooses_one_and_shows_progress(capsys):
    run = abcg.gibbs(location(summary=None), likelihood="learned", seed=1, draws=500, progress=True)
    assert run.attrs["simulations"] == 10_000 and said(run) == ""
    assert "learning the likelihood" in capsys.readouterr().err
    assert errors_in_standard_errors(run["posterior/mu"], 12 / 8.25, 8.25**-0.5) < 5


@pytest.mark.slow
def test_too_small_a_budget_warns_and_says_what_helps():
    run, _ = fit("growth", budget=100, draws=50)
    assert "A larger budget would help" in said(run)


@pytest.mark.slow
def test_a_hidden_state_that_is_poorly_learned_has_a_large_error_and_warns(capsys):
    case = HIDDEN["learning"]()
    run = abcg.gibbs(case.model, budget=1000, draws=200, seed=1)
    exact = case.posterior()
    errors = [abs(run["posterior"][n].mean() - v.mean()) / v.std() for n, v in exact.items()]
    estimates = [float(run["surrogate_error"][name]) for name in exact]
    assert max(errors) > 0.5 and max(estimates) > 0.5 and "may be off" in said(run)
    print_run(run)
    assert capsys.readouterr().out.endswith(f" {estimates[-1]:.2f}\n")


@pytest.mark.slow
def test_hardly_a_draw_makes_the_data_impossible():
    run, exact = fit("sharp_edge")
    assert np.mean(run["posterior/top"].values < float(run["observed_data/y"].max())) < 0.005
    assert is_right(run, exact)


def test_it_refuses_by_name_and_gives_way_as_a_default():
    distance = abcg.Summary(np.mean, lambda a, b: abs(a - b)[..., 0])
    with pytest.raises(abcg.AbcgError, match=r"'y' has a distance.*step='regression'"):
        abcg.gibbs(location(summary=distance), step="surrogate")
    run = abcg.gibbs(location(summary=distance), budget=500_000, draws=20, chains=1, seed=1)
    assert "table steps, since the summary of 'y'" in run.attrs["plan"]


def test_a_column_may_have_any_name():
    model = abcg.Model(pd.DataFrame({"x": np.arange(6.0), "y": [0.1, 1.2, 1.9, 3.3, 3.8, 5.1]}))
    model.parameter(stats.norm(0, 2), name="slope")
    model.observed(name="y")(lambda rng, size, slope, x: rng.normal(slope * x, 0.3, size))
    run = abcg.gibbs(model, step="regression", draws=50, chains=1, seed=1)
    assert run["posterior/slope"].mean() == pytest.approx(1.01, abs=0.05)


PROGRAM = """
import os, sys
if sys.argv[1] == "one" and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import abcg
import numpy as np
from scipy import stats
def floored(rng, size, level):  # its mass at zero needs a network
    return np.maximum(rng.normal(level, 1, size), 0)
model = abcg.Model()
model.parameter(stats.norm(0, 1), name="level")
model.observed(floored(np.random.default_rng(0), 20, 0.5), name="y")(floored)
run = abcg.gibbs(model, budget=400, draws=20, seed=1, likelihood="learned")
assert "a network" in run.attrs["plan"]
print(run["posterior/level"].values.tobytes().hex(), run["surrogate_error/level"].item())
"""


@pytest.mark.slow
def test_cores_change_no_bit_of_a_fit_with_a_network(monkeypatch):
    for setting in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(setting)
    one, several = (
        subprocess.check_output([sys.executable, "-c", PROGRAM, cores], cwd=ROOT)
        for cores in ("one", "several")
    )
    assert one == several != b""
