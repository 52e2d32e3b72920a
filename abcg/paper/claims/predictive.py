"""The six published posterior-predictive distances, and the order within each pair."""

from collections.abc import Iterator
from functools import partial

from abcg.paper.claims.claim import METHOD_NAMES, Claim, Finding, data_note
from abcg.paper.published import PREDICTIVE_DISTANCE, READING
from abcg.studies.results import NoRuns, Results
from abcg.studies.scores import score

TOLERANCE = 0.06

_EXPERIMENTS = {
    "heat": ("Heat", "Section 5"),
    "ma2_toy": ("MA(2), toy", "Supplement, toy data"),
    "ma2_flux": ("MA(2), flux", "Supplement, stellar flux"),
}
_METHODS = ("gibbs", "rejection")


def claims(results: Results) -> Iterator[Claim]:
    for experiment, (subject, source) in _EXPERIMENTS.items():
        stand_in = any(row.stand_in for row in results.select(experiment))
        for method in _METHODS:
            value, error = PREDICTIVE_DISTANCE[experiment, method]
            yield Claim(
                f"{subject}: the predictive distance of {METHOD_NAMES[method]}",
                source,
                "" if stand_in else f"{value:g} ± {error:g}",
                f"the mean over runs, {READING} reading, is within {TOLERANCE:.0%} of published",
                partial(_matches, experiment=experiment, method=method),
            )
        yield Claim(
            f"{subject}: ABC-Gibbs has the lower predictive distance",
            source,
            "lower than rejection",
            f"its mean over runs, {READING} reading, is below that of rejection",
            partial(_ordered, experiment=experiment),
        )


def _matches(results: Results, experiment: str, method: str) -> Finding:
    row = results.one(experiment, READING, method)
    if row.stand_in:
        raise NoRuns("the authors' series could not be had, and a stand-in is not comparable")
    mean = score(row).mean
    gap = mean / PREDICTIVE_DISTANCE[experiment, method][0] - 1
    return Finding(abs(gap) <= TOLERANCE, f"{mean:.1f} ({gap:+.1%})")


def _ordered(results: Results, experiment: str) -> Finding:
    rows = [results.one(experiment, READING, method) for method in _METHODS]
    gibbs, rejection = (score(row).mean for row in rows)
    return Finding(
        gibbs < rejection, f"{gibbs:.1f}, against {rejection:.1f} for rejection{data_note(rows[0])}"
    )
