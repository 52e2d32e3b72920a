"""Check a study's settings against its model, before its first run. It also counts the runs.

The schema cannot know a model's parameters, or what a budget must pay for. So a study with a sweep,
a simulation or a reference has its models built first, in a process of its own, and each method is
started and stopped before it simulates. `trial_fits.py` does that, and this module judges.

A fault of the model, the design or the reference stops the build. So does a swept value that works
in none of its combinations. A corner of a simulation's grid, such as the most groups on the least
budget, gets a warning, and its replicates count as failed.
"""

import itertools
import json
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from abcg.graph.wording import counted
from abcg.runs.isolation import attempt_apart, end_study_process
from abcg.runs.resume import RunSpec, specs
from abcg.runs.worker import Report
from abcg.studies.config import Config, refuse
from abcg.studies.listing import RunSeries, by_process, count_of, series_of
from abcg.studies.paths import Study
from abcg.studies.sweep import cells_of, describe


@dataclass(frozen=True)
class RefusedSeries:
    """Why the runs of a series cannot be made."""

    series: RunSeries
    stage: str  # "model", "sampler" or "simulation", whichever refused
    reason: str

    def sentence(self, study: str, is_general: bool) -> str:
        """Say it, with the first combination that it applies to, unless it `is_general`."""
        key = f"studies.{study}"
        if self.stage == "sampler":
            key += f".{self.series.method}"
        labels = self.series.cells[0].labels
        if labels and not is_general:
            key += f", at {describe(labels)}"
        return f"{key}: {self.reason}"


def check_studies(config: Config, *, may_simulate: bool = True) -> None:
    """Raise what would stop those runs of the configured studies that are not yet stored."""
    for name, study in config["studies"].items():
        is_checked = not {"simulate", "sweep", "reference"}.isdisjoint(study)
        if is_checked and "table" not in study["methods"] and _has_its_data(study):
            series = series_of(config, name)
            found = (_refusals(config, group, may_simulate) for group in by_process(series))
            _judge(name, series, list(itertools.chain(*found)))


def count_lines(config: Config) -> Iterator[str]:
    """Yield a line for each study, with the runs that it has and those that are yet to be made."""
    for name, study in config["studies"].items():
        cells = cells_of(study)
        asked = sum(count_of(cell.settings) * len(cell.settings["methods"]) for cell in cells)
        runs = [run for series in series_of(config, name) for run in series.runs]
        stored = 0
        if _has_its_data(study):
            stored = sum(
                spec.is_done() for _, spec in specs(runs, config["results"], config["seed"])
            )
        line = f"Study {name}: {asked} runs"
        if "sweep" in study:
            line += f" in {counted(len(cells), 'combination')}"
        if len(runs) < asked:
            line += f", of which {len(runs)} are distinct"
        yield f"{line}; {len(runs) - stored} to compute, {stored} stored."


def _has_its_data(study: Study) -> bool:
    """Whether a study's data are there to be read. A dry run does not download them."""
    return "download" not in study or Path(study["data"]).is_file()


def _refusals(config: Config, series: list[RunSeries], may_simulate: bool) -> list[RefusedSeries]:
    """Try the first missing run of each series, in the process that they share."""
    waiting: list[tuple[RunSeries, RunSpec]] = []
    for each in series:
        in_order = (spec for _, spec in specs(each.runs, config["results"], config["seed"]))
        missing = next((spec for spec in in_order if not spec.is_done()), None)
        if missing is not None:
            waiting.append((each, missing))
    if not waiting:
        return []
    trials = [(spec.arguments, _references(each)) for each, spec in waiting]
    with tempfile.TemporaryDirectory() as folder:
        try:
            attempter = partial(_try_in_this_process, trials, may_simulate)
            report = attempt_apart(vars(waiting[0][1]), folder, 0, attempter=attempter)
        finally:
            end_study_process()
    if report["status"] != "done":  # the model crashed its process, which its runs will report
        return []
    verdicts = zip(waiting, json.loads(report["refusals"]), strict=True)
    return [RefusedSeries(each, *verdict) for (each, _), verdict in verdicts if verdict]


def _references(series: RunSeries) -> list[Path]:
    paths = {cell.settings["reference"] for cell in series.cells if "reference" in cell.settings}
    return [Path(path).absolute() for path in sorted(paths)]


def _try_in_this_process(trials: list[Any], may_simulate: bool, *_: Any) -> Report:
    from abcg.studies.trial_fits import refusal_of  # only the study's process needs the samplers

    refusals = [refusal_of(arguments, references, may_simulate) for arguments, references in trials]
    return {"status": "done", "refusals": json.dumps(refusals)}


def _judge(name: str, series: list[RunSeries], refusals: list[RefusedSeries]) -> None:
    """Raise the refusals that stop the build, and warn of the others."""
    refused = {id(refusal.series) for refusal in refusals}
    accepted = [each for each in series if id(each) not in refused]
    errors: dict[str, str] = {}  # by reason, so that each is given once
    warnings: dict[str, str] = {}
    occurrences = Counter(refusal.reason for refusal in refusals)
    for refusal in refusals:
        sentence = refusal.sentence(name, is_general=occurrences[refusal.reason] == len(series))
        kind = warnings if _is_tolerated(refusal, accepted) else errors
        kind.setdefault(refusal.reason, sentence)
    refuse(errors.values())
    for sentence in warnings.values():
        print(f"warning: {sentence.rstrip('.')}. Such replicates count as failed.", file=sys.stderr)


def _is_tolerated(refusal: RefusedSeries, accepted: list[RunSeries]) -> bool:
    """Whether a refusal is a result of a simulation study, and not a mistake in its settings."""
    cell = refusal.series.cells[0]
    if refusal.stage == "model" or "simulate" not in cell.settings:
        return False
    if refusal.stage == "simulation":
        return bool(accepted)
    same_method = [each for each in accepted if each.method == refusal.series.method]
    working = {pair for each in same_method for cell in each.cells for pair in cell.labels.items()}
    return bool(same_method) and set(cell.labels.items()) <= working
