"""The six published posterior-predictive distances, and the order within each pair."""

from collections.abc import Iterator
from functools import partial

from abcg.paper.claims.claim import Claim, Finding, data_note, is_below, is_within
from abcg.paper.measures import normalisers_error
from abcg.paper.published import METHOD_NAMES, PREDICTIVE_DISTANCE, READING, SCORED_EXPERIMENTS
from abcg.paper.uncertainty import mean_of_runs
from abcg.studies.config import Config
from abcg.studies.results import NoRuns, Results
from abcg.studies.scores import score

TOLERANCE = 0.06  # the share of a published distance within which it is reproduced

_SOURCES = {
    "heat": "Section 5",
    "ma2_toy": "Supplement, toy data",
    "ma2_flux": "Supplement, stellar flux",
}


def claims(results: Results, config: Config) -> Iterator[Claim]:
    """List three claims for each data set: each method's distance, and their order."""
    for experiment, subject in SCORED_EXPERIMENTS.items():
        stand_in = any(row.stand_in for row in results.select(experiment))
        for method in ("gibbs", "rejection"):
            value, error = PREDICTIVE_DISTANCE[experiment, method]
            yield Claim(
                experiment,
                f"{subject}: the predictive distance of {METHOD_NAMES[method]}",
                _SOURCES[experiment],
                "" if stand_in else f"{value:g} ± {error:g}",
                f"the mean over runs, {READING} reading, is within {TOLERANCE:.0%} of published",
                partial(_matches, config=config, experiment=experiment, method=method),
            )
        yield Claim(
            experiment,
            f"{subject}: ABC-Gibbs has the lower predictive distance",
            _SOURCES[experiment],
            "lower than rejection",
            f"its mean over runs, {READING} reading, is below that of rejection",
            partial(_ordered, experiment=experiment),
        )


def _matches(results: Results, config: Config, experiment: str, method: str) -> Finding:
    row = results.one(experiment, READING, method)
    if row.stand_in:
        raise NoRuns("the authors' series could not be had, and a stand-in is not comparable")
    distance = mean_of_runs(score(row).by_run)
    distance = distance.with_further_error(normalisers_error(config, experiment) * distance.value)
    published = PREDICTIVE_DISTANCE[experiment, method].value
    measured = f"{distance:.1f} ({distance.value / published - 1:+.1%})"
    if len(row.runs) == 1:
        measured += ", from one run, whose error is unknown"
    return Finding(is_within(distance, published, TOLERANCE * published), measured)


def _ordered(results: Results, experiment: str) -> Finding:
    """The two methods share their normalisers, whose error therefore cannot change the order."""
    gibbs_runs = results.one(experiment, READING, "gibbs")
    gibbs = mean_of_runs(score(gibbs_runs).by_run)
    rejection = mean_of_runs(score(results.one(experiment, READING, "rejection")).by_run)
    measured = f"{gibbs:.1f}, against {rejection:.1f} for rejection{data_note(gibbs_runs)}"
    return Finding(is_below(gibbs, rejection), measured)
