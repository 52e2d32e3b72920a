"""Claims about the estimate of θ₁ in the heat equation, over table sizes at a fixed budget."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from abcg.paper.claims.claim import Claim, Finding, is_below
from abcg.paper.measures import HeatSweep, exact_theta_1, heat_sweep, sweep_readings
from abcg.paper.uncertainty import Measurement, average, exactly
from abcg.studies.results import NoRuns, Results

NEAR_TEN = range(5, 21)  # the sizes of a table that count as near 10

_SOURCE = "Section 5, figure 7"
_OVER_TABLES = "averaged over the tables larger than 1, is below that of rejection"


def claims(results: Results) -> Iterator[Claim]:
    """List the claims at the scripts' budget, and at the text's if that long sweep was run."""
    subjects = {"scripts": "Heat"}
    if "text" in sweep_readings(results):
        subjects["text"] = "Heat, at the text's budget"
    for reading, subject in subjects.items():
        yield Claim(
            "heat_sweep",
            f"{subject}: the ABC-Gibbs estimate of θ₁ has less bias",
            _SOURCE,
            "much closer to the truth than rejection",
            f"its absolute bias, {_OVER_TABLES}",
            partial(_less_bias, reading=reading),
        )
        yield Claim(
            "heat_sweep",
            f"{subject}: the ABC-Gibbs estimate of θ₁ has less variance",
            _SOURCE,
            "a smaller variance than rejection",
            f"its variance over repeats, {_OVER_TABLES}",
            partial(_less_variance, reading=reading),
        )
        yield Claim(
            "heat_sweep",
            f"{subject}: a table near 10 is best",
            _SOURCE,
            "10 is the best choice",
            f"a table of {NEAR_TEN[0]} to {NEAR_TEN[-1]} rows has a lower mean squared error, "
            "against the true θ₁, than any other",
            partial(_best_table, reading=reading),
        )


def _less_bias(results: Results, reading: str) -> Finding:
    def bias(method: str) -> Measurement:
        sweep = heat_sweep(results, reading, method)
        return _over_tables(sweep, [abs(mean - exactly(sweep.truth)) for mean in sweep.mean()])

    gibbs = bias("gibbs")
    rejection = bias("rejection")
    measured = f"{gibbs:.3f}, against {rejection:.3f} for rejection"
    return Finding(is_below(gibbs, rejection), measured)


def _less_variance(results: Results, reading: str) -> Finding:
    def variance(method: str) -> Measurement:
        sweep = heat_sweep(results, reading, method)
        return _over_tables(sweep, sweep.variance())

    gibbs = variance("gibbs")
    rejection = variance("rejection")
    measured = f"{gibbs:.1e}, against {rejection:.1e} for rejection"
    return Finding(is_below(gibbs, rejection), measured)


def _over_tables(sweep: HeatSweep, by_table: Sequence[Measurement]) -> Measurement:
    """The average over the tables but that of 1, with which ABC-Gibbs draws from the prior."""
    kept = [value for table, value in zip(sweep.tables, by_table, strict=True) if table > 1]
    if not kept:
        raise NoRuns("the sweep needs a table larger than 1")
    return average(kept)


def _best_table(results: Results, reading: str) -> Finding:
    sweep = heat_sweep(results, reading, "gibbs")
    errors = dict(zip(sweep.tables.tolist(), sweep.squared_error(sweep.truth), strict=True))
    ranked = sorted(errors, key=lambda table: errors[table].value)
    near = [table for table in ranked if table in NEAR_TEN]
    others = [table for table in ranked if table not in NEAR_TEN]
    if not near or not others:
        raise NoRuns("the sweep needs tables near 10, and others")
    measured = (
        f"{errors[near[0]]:.1e} with a table of {near[0]}, against {errors[others[0]]:.1e} with "
        f"{others[0]}, the best of the others"
    )
    if (exact := exact_theta_1(results)) is not None:
        measured += _against_the_exact_mean(sweep, exact, best=ranked[0])
    return Finding(is_below(errors[near[0]], errors[others[0]]), measured)


def _against_the_exact_mean(sweep: HeatSweep, exact: float, best: int) -> str:
    """Say which table comes closest to the exact posterior mean, which is what ABC aims at.

    With a table of 1 the estimate is the prior mean. It moves toward the exact mean as the table
    grows, and if the truth lies on that way, the table at which it passes looks best.
    """
    closest = sweep.tables[np.argmin([error.value for error in sweep.squared_error(exact)])]
    means = sweep.estimates.mean(axis=1)
    start = means[sweep.tables.argmin()]
    end = means[sweep.tables.argmax()]
    crosses = start < sweep.truth < min(end, exact) or max(end, exact) < sweep.truth < start
    sentence = f". Against the exact posterior mean, {exact:.3f}, a table of {closest} is best"
    if crosses and closest > best:
        sentence += (
            f": {best} wins only because the estimate crosses the truth, {sweep.truth:.3f}, on "
            "its way to the exact mean"
        )
    return sentence
