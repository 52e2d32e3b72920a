"""Claims about the g-and-k models, where the truth that simulated the data is the judge."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from abcg.paper.claims.claim import METHOD_NAMES, Claim, Finding
from abcg.studies.results import Array, RepeatedRuns, Results

# The model, the variable, its name in prose, and the paper's figure.
_PARTS = (
    ("simple", "mu", "the μᵢ", 4),
    ("simple", "alpha", "α", 4),
    ("double", "mu", "the μᵢ", 5),
    ("double", "alpha", "α", 6),
    ("double", "B", "B", 6),
    ("double", "g", "g", 6),
    ("double", "k", "k", 6),
)
_POINT = 1e-6


def claims() -> Iterator[Claim]:
    for model, variable, name, figure in _PARTS:
        yield Claim(
            f"g-and-k, {model}: ABC-Gibbs is the most concentrated around the truth for {name}",
            f"Section 4, figure {figure}",
            "better than rejection and SMC-ABC",
            "the continuous ranked probability score (CRPS) of its draws is the least of the three",
            partial(_most_concentrated, model=model, variable=variable),
        )


def crps(draws: Array, truth: Array) -> Array:
    """E|X − truth| − E|X − X′| / 2, along the first axis (Gneiting and Raftery, 2007).

    It is a proper score: no distribution has a lower expected value than the true posterior.
    """
    n = len(draws)
    weights = (2 * np.arange(1, n + 1) - n - 1) / n**2
    return np.abs(draws - truth).mean(axis=0) - weights @ np.sort(draws, axis=0)


def _score(row: RepeatedRuns, variable: str) -> float:
    return float(np.mean([crps(r.draws(variable), r.read("truth", variable)) for r in row.runs]))


def _spread(row: RepeatedRuns, variable: str) -> float:
    squares = [
        np.mean((run.draws(variable) - run.read("truth", variable)) ** 2) for run in row.runs
    ]
    return float(np.sqrt(np.mean(squares)))


def _most_concentrated(results: Results, model: str, variable: str) -> Finding:
    rows = [results.one("gk", model, method) for method in METHOD_NAMES]
    gibbs, rejection, smc = (_score(row, variable) for row in rows)
    measured = f"CRPS {gibbs:.3f}, against {rejection:.3f} for rejection and {smc:.3f} for SMC-ABC"
    collapsed = sum(np.ptp(run.draws("alpha")) < _POINT for run in rows[-1].runs)
    if collapsed:
        measured += f", which collapsed to a point in {collapsed} of {len(rows[-1].runs)} runs"
    spreads = (_spread(row, variable) for row in rows)
    measured += "; root mean square distance from the truth {:.3f}, {:.3f} and {:.3f}".format(
        *spreads
    )
    return Finding(gibbs < min(rejection, smc), measured)
