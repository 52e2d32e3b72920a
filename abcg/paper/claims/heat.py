"""Claims about the estimate of θ₁ in the heat equation, over table sizes at a fixed budget."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from abcg.paper.claims.claim import Claim, Finding
from abcg.paper.measures import SweepEstimates, heat_sweep
from abcg.studies.results import NoRuns, Results

NEAR_TEN = (5, 20)

_SOURCE = "Section 5, figure 7"
# With a table of one, ABC-Gibbs draws from the prior.
_OVER_TABLES = "averaged over the tables larger than 1, is below that of rejection"


def claims(results: Results) -> Iterator[Claim]:
    """At the scripts' budget, and at the text's too if that much longer sweep was run."""
    has_text = any(row.variant.startswith("text_") for row in results.select("heat_sweep"))
    for reading in ("scripts", "text") if has_text else ("scripts",):
        subject = "Heat" if reading == "scripts" else "Heat, at the text's budget"
        yield Claim(
            f"{subject}: the ABC-Gibbs estimate of θ₁ has less bias",
            _SOURCE,
            "much closer to the truth than rejection",
            f"its absolute bias, {_OVER_TABLES}",
            partial(_less_bias, reading=reading),
        )
        yield Claim(
            f"{subject}: the ABC-Gibbs estimate of θ₁ has less variance",
            _SOURCE,
            "a smaller variance than rejection",
            f"its variance over repeats, {_OVER_TABLES}",
            partial(_less_variance, reading=reading),
        )
        yield Claim(
            f"{subject}: a table near 10 is best",
            _SOURCE,
            "10 is the best choice",
            "the table with the least mean squared error has {} to {} rows".format(*NEAR_TEN),
            partial(_best_table, reading=reading),
        )


def _sweeps(results: Results, reading: str) -> list[SweepEstimates]:
    sweeps = [heat_sweep(results, reading, method) for method in ("gibbs", "rejection")]
    if any(sweep.repeats.min() < 2 or sweep.tables.max() < 2 for sweep in sweeps):
        raise NoRuns("the sweep needs two repeats and a table larger than 1")
    return sweeps


def _less_bias(results: Results, reading: str) -> Finding:
    gibbs, rejection = (
        np.abs(sweep.mean - sweep.truth)[sweep.tables > 1].mean()
        for sweep in _sweeps(results, reading)
    )
    return Finding(gibbs < rejection, f"{gibbs:.3f}, against {rejection:.3f} for rejection")


def _less_variance(results: Results, reading: str) -> Finding:
    gibbs, rejection = (
        sweep.variance[sweep.tables > 1].mean() for sweep in _sweeps(results, reading)
    )
    return Finding(gibbs < rejection, f"{gibbs:.2g}, against {rejection:.2g} for rejection")


def _best_table(results: Results, reading: str) -> Finding:
    sweep, _ = _sweeps(results, reading)
    error = sweep.squared_error
    best, near = error.argmin(), np.abs(sweep.tables - 10).argmin()
    measured = f"least at {sweep.tables[best]:.0f} ({error[best]:.2g})"
    if near != best:
        measured += f"; {error[near]:.2g} at {sweep.tables[near]:.0f}"
    return Finding(NEAR_TEN[0] <= sweep.tables[best] <= NEAR_TEN[1], measured)
