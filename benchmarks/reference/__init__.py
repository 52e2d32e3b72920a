"""`fit_table` against a plain local-linear adjustment and pyabcranger: error, time and memory.

The error is that of a posterior's mean, sd, and 5% and 95% quantiles, in exact sds. It is averaged
over those four, the parameters, and several data sets from the prior.
"""

import signal
import subprocess
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import abcg
from benchmarks.environments import run_script
from benchmarks.measure import cpu_seconds, in_fresh_process, peak_megabytes
from benchmarks.reference import problems
from benchmarks.reference.problems import PARAMETERS
from benchmarks.rows import Row, Target

ROWS = 5000
DATA_SETS = 8
TOLERANCES = (0.01, 0.05, 0.2)  # of the local-linear adjustment, which gets its best in hindsight
LEVELS = (np.arange(2000) + 0.5) / 2000
SCRIPT = Path(__file__).with_name("run_pyabcranger.py")
PATIENCE = 3  # pyabcranger is ended once it has used so many times abcg's CPU time


def estimates(values, weights=None):
    """The mean, sd and outer quantiles of (draws, parameters), as (parameters, 4)."""
    weights = np.ones(len(values)) if weights is None else weights
    mean = np.average(values, axis=0, weights=weights)
    sd = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))
    outer = np.quantile(values, [0.05, 0.95], axis=0, weights=weights, method="inverted_cdf")
    return np.column_stack([mean, sd, *outer])


def error(found, exact):
    """The mean error of (data sets, parameters, 4) of estimates."""
    return float(np.mean(np.abs(np.array(found) - exact) / exact[..., 1:2]))


def local_linear(summaries, parameters, observed, tolerance):
    """Beaumont's adjustment, with median deviations as units and Epanechnikov's weights."""
    gaps = (summaries - observed) / stats.median_abs_deviation(summaries)
    squares = np.square(gaps).sum(axis=1)
    kept = np.argsort(squares)[: int(tolerance * len(gaps))]
    weights = 1 - squares[kept] / (squares[kept].max() * (1 + 1e-9) or 1)
    roots = np.sqrt(weights)[:, None]
    design = np.column_stack([np.ones(len(kept)), gaps[kept]])
    slopes = np.linalg.lstsq(roots * design, roots * parameters[kept])[0][1:]
    return estimates(parameters[kept] - gaps[kept] @ slopes, weights)


def case(problem, seed=1, rows=ROWS, data_sets=DATA_SETS):
    """A table, the summaries of some data sets, and their exact quantiles."""
    rng = np.random.default_rng(seed)
    table, _ = problem.simulate(rng, rows)
    others, data = problem.simulate(rng, data_sets)
    return table, others.drop(columns=PARAMETERS), [problem.exact(one, LEVELS) for one in data]


def errors_on(problem):
    """The errors of abcg, the local-linear adjustment and pyabcranger, and abcg's warnings."""
    table, observed, quantiles = case(problem)
    exact = np.array([estimates(one) for one in quantiles])
    with warnings.catch_warnings(record=True, action="always", category=abcg.AbcgWarning) as raised:
        runs = [abcg.fit_table(table, one, seed=1) for _, one in observed.iterrows()]
    draws = [np.column_stack([run["posterior"][name][0] for name in PARAMETERS]) for run in runs]
    arrays = {
        "summaries": table[observed.columns].to_numpy(float),
        "parameters": table[PARAMETERS].to_numpy(float),
        "observed": observed.to_numpy(float),
    }
    summaries, parameters, data_sets = arrays.values()
    linear = min(
        error([local_linear(summaries, parameters, one, tolerance) for one in data_sets], exact)
        for tolerance in TOLERANCES
    )
    forest = run_script("pyabcranger", SCRIPT, "accuracy", arrays, 3600)["estimates"]
    return error(list(map(estimates, draws)), exact), linear, error(forest, exact), len(raised)


def accuracy(tables=problems.TUNED) -> Iterator[Row]:
    found = []
    for name, problem in tables.items():
        ours, linear, forest, warned = errors_on(problem)
        found.append((ours, linear, forest))
        note = f"abcg {ours:.3f}, local-linear {linear:.3f}, pyabcranger {forest:.3f} sds"
        yield Row(
            f"{name}: error against the better peer",
            ours / min(linear, forest),
            target=Target.at_most(1.1),
            note=f"{note}; {warned} warnings in {DATA_SETS} fits",
        )
    ours, *peers = np.mean(found, axis=0)
    for name, theirs in zip(("the local-linear adjustment", "pyabcranger"), peers, strict=True):
        note = f"{ours:.3f} against {theirs:.3f} sds"
        yield Row(f"mean error against {name}", ours / theirs, target=Target.at_most(1), note=note)


def untuned() -> Iterator[Row]:
    return accuracy(problems.UNTUNED)


def wide_table(rows):
    """Three parameters and 100 summaries: a third linear, a third skewed, and a third useless."""
    rng = np.random.default_rng(1)
    parameters = rng.normal(size=(3, rows + 1))
    columns = np.empty((103, rows + 1))
    columns[100:] = parameters
    for j in range(100):
        effect = 0 if j % 3 == 2 else rng.normal(size=3) @ parameters / 2
        columns[j] = effect + rng.normal(size=rows + 1)
        columns[j] = np.exp(columns[j]) if j % 3 == 1 else columns[j]
    names = [*(f"s{j}" for j in range(100)), "a", "b", "c"]
    table = pd.DataFrame(columns.T[:-1], columns=names, copy=False)
    return table, dict(zip(names[:100], columns[:100, -1], strict=True))


def speed() -> Iterator[Row]:
    table, observed = wide_table(100_000)
    ours = cpu_seconds(lambda: abcg.fit_table(table, observed, seed=1))
    arrays = {
        "summaries": table[list(observed)].to_numpy(),
        "parameters": table.drop(columns=list(observed)).to_numpy(),
        "observed": np.array([list(observed.values())]),
    }
    theirs = int(PATIENCE * ours) + 1
    was_ended = False
    try:
        theirs = float(run_script("pyabcranger", SCRIPT, "speed", arrays, theirs)["seconds"])
    except subprocess.CalledProcessError as failure:
        if -failure.returncode not in (signal.SIGKILL, signal.SIGXCPU):
            raise
        was_ended = True
    yield Row(
        "100,000 rows of 100 summaries: pyabcranger's CPU time over abcg's",
        theirs / ours,
        target=Target.at_least(2),
        note=f"abcg {ours:.1f} s, pyabcranger {'ended after ' if was_ended else ''}{theirs:.0f} s",
        lower_bound=was_ended,
    )


def fit_a_million_rows():
    table, observed = wide_table(1_000_000)
    seconds = cpu_seconds(lambda: abcg.fit_table(table, observed, seed=1))
    return peak_megabytes() / 1000, seconds


def memory() -> Iterator[Row]:
    gigabytes, seconds = in_fresh_process(fit_a_million_rows)
    what = "a million rows of 100 summaries: peak memory, with the table"
    yield Row(what, gigabytes, "GB", Target.at_most(4), f"{seconds:.0f} CPU seconds")
