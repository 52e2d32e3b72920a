"""Whether this build's numbers are the reference's, within the Monte Carlo error of both.

Each number is a mean over n runs here and m independent runs there. With s for the sd of one run's
value, their difference has the standard error

    √(s²(build) / n + s²(reference) / m).

A number differs if the difference is beyond a quantile of Student's t. The risk of a false alarm
is divided evenly among all the numbers that are compared (Bonferroni), which bounds that of the
whole build.

A build has too few runs to know its s, so that is taken to be at least the reference's. It may be
somewhat more, since a run that strays by chance also shows a larger error, but not much more, or a
broken sampler could hide behind its own noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from abcg.paper import reference
from abcg.paper.measures import normalisers_error
from abcg.paper.published import SCORED_EXPERIMENTS
from abcg.paper.tables.posteriors import COLUMNS, Setting, posteriors, setting_of
from abcg.paper.tables.predictive import predictive_distance
from abcg.paper.uncertainty import Measurement
from abcg.studies.config import Config
from abcg.studies.formats import ResultTable, Row
from abcg.studies.results import Results

DISTANCE = "predictive distance"
# The chance that a sound build has any row that differs.
FALSE_ALARM_RISK = 0.01
# With an error that is known less well than this, the margin is too wide to mean anything.
FEWEST_DEGREES = 5
# The most that the build's s is taken to be, over the reference's. With a limit of 1, heavy tails
# double the false alarms.
MOST_EXTRA_NOISE = 1.5

_OF_THE_BUILD = ("experiment", "variant", "method", "quantity", "value")
_COLUMNS = (*_OF_THE_BUILD, "reference", "error", "allowed", "verdict", "note")
_DISTANCE_COLUMNS = ("experiment", "reading", "method", "mean", "se_runs", "runs")


@dataclass(frozen=True)
class _Pair:
    """A number of this build, and the reference's if it has one, each as a row of `posteriors`."""

    built: Row
    expected: Row | None

    def obstacle(self) -> str:
        """Why the two cannot be compared, or nothing if they can."""
        if self.expected is None:
            return "the reference lacks it"
        if self.built.get("data") != self.expected.get("data"):
            return "its data differ"
        if self.built.get("settings") != self.expected.get("settings"):
            return "its settings differ"
        if self.expected["degrees"] < FEWEST_DEGREES:
            return "the reference has too few runs to tell its error"
        if self.expected["sd_run"] == 0:  # the sd of runs that all collapsed
            return "the reference has no spread to compare"
        return ""


def agreement(results: Results, config: Config) -> ResultTable:
    """Compare the predictive distances, and then the posteriors, with those of the reference."""
    built = _numbers(predictive_distance(results), posteriors(results, config))
    return compare(built, reference_numbers(), config)


def reference_numbers() -> list[Row]:
    """Read the numbers that the reference holds a build to, as rows like those of `posteriors`."""
    return _numbers(
        reference.read_table("predictive_distance", _DISTANCE_COLUMNS),
        reference.read_table("posteriors", COLUMNS),
    )


def compare(built: list[Row], expected: list[Row], config: Config) -> ResultTable:
    """Judge each number of a build against the reference's. Both have the rows of `posteriors`."""
    by_name = {(setting_of(cells), cells["quantity"]): cells for cells in expected}
    pairs = [_Pair(cells, by_name.get((setting_of(cells), cells["quantity"]))) for cells in built]
    compared = sum(not pair.obstacle() for pair in pairs)
    risk = FALSE_ALARM_RISK / max(compared, 1)
    return ResultTable(_COLUMNS, [_judge(pair, risk, config) for pair in pairs])


def _numbers(distances: ResultTable, moments: ResultTable) -> list[Row]:
    """Join the tables. The paper's predictive distances, in the moments' columns, are first."""
    conditions: dict[Setting, Row] = {
        setting_of(cells): {name: cells.get(name) for name in ("settings", "data")}
        for cells in moments.rows
    }
    numbers = []
    for row in distances.rows:
        if row["experiment"] not in SCORED_EXPERIMENTS:  # a user's study
            continue
        cells = {
            "experiment": row["experiment"],
            "variant": row["reading"],
            "method": row["method"],
            "quantity": DISTANCE,
            "value": row["mean"],
            "sd_run": (row["se_runs"] or math.nan) * math.sqrt(row["runs"]),
            "degrees": row["runs"] - 1,
            "runs": row["runs"],
        }
        numbers.append(cells | conditions.get(setting_of(cells), {}))
    return numbers + moments.rows


def _judge(pair: _Pair, risk: float, config: Config) -> Row:
    cells = {name: pair.built[name] for name in _OF_THE_BUILD}
    obstacle = pair.obstacle()
    if obstacle or pair.expected is None:
        return cells | {"verdict": reference.NOT_COMPARED, "note": obstacle}
    difference = _difference(pair.built, pair.expected, config)
    allowed = difference.margin(risk)
    # A value that is not a number fails this test too.
    agrees = abs(difference.value) <= allowed
    return cells | {
        "reference": pair.expected["value"],
        "error": difference.error,
        "allowed": allowed,
        "verdict": reference.AGREES if agrees else reference.DIFFERS,
        "note": pair.built.get("note", ""),
    }


def _difference(built: Row, expected: Row, config: Config) -> Measurement:
    """The build's value less the reference's, with the standard error of the module's formula."""
    expected_sd = expected["sd_run"]
    # Unlike max, fmax passes over the NaN of a build that could not measure its error.
    built_sd = min(np.fmax(built["sd_run"], expected_sd), MOST_EXTRA_NOISE * expected_sd)
    error = math.sqrt(built_sd**2 / built["runs"] + expected_sd**2 / expected["runs"])
    difference = Measurement(built["value"] - expected["value"], error, expected["degrees"])
    if built["quantity"] != DISTANCE:
        return difference
    # Each of the two builds has normalisers of its own. The smaller value gives the scale, so that
    # a wrong one does not widen its own margin.
    scale = min(built["value"], expected["value"])
    of_one_build = normalisers_error(config, built["experiment"]) * scale
    return difference.with_further_error(math.sqrt(2) * of_one_build)
