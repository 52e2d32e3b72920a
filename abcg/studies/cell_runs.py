"""The stored runs of a study of real data, by cell and method, with what they cost."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from abcg.runs.resume import read_record
from abcg.studies.cost import method_that_ran, methods_that_ran
from abcg.studies.formats import Row
from abcg.studies.listing import variant_name
from abcg.studies.paths import Study
from abcg.studies.reference import Reference
from abcg.studies.results import Array, RepeatedRuns, Results
from abcg.studies.scalars import Scalar
from abcg.studies.scores import score, standard_error
from abcg.studies.sweep import Cell, cells_of


@dataclass(frozen=True)
class CellRuns:
    """One method's runs in one cell of a study."""

    cell: Cell
    runs: RepeatedRuns

    @property
    def labels(self) -> Row:
        """The cells of a table that say which runs these are, and which algorithm made them."""
        ran = methods_that_ran(method_that_ran(run.attrs) for run in self.runs.runs)
        return {**self.cell.labels, "method": self.runs.method, "ran": ran}

    @cached_property
    def distances(self) -> dict[Scalar, Array]:
        """Each run's distance from the study's reference, by scalar. Without one, it is empty."""
        if "reference" not in self.cell.settings:
            return {}
        return Reference.at(Path(self.cell.settings["reference"])).distances(self.runs)

    def cost_rows(self) -> Iterator[Row]:
        """Yield the cost of a run, beside the distance of each parameter if there is a reference.

        A group's parameter is averaged over the groups of each run.
        """
        runs = self.runs.runs
        seconds = [read_record(run.folder, run.name)["cpu_seconds"] for run in runs]
        row = self.labels | {
            "runs": len(runs),
            "warned": sum(bool(run.warnings) for run in runs),
            "predictive_distance": score(self.runs).mean,
            "simulations": self.runs.mean_count("simulations"),
            "cpu_seconds": float(np.median(seconds)),
        }
        by_parameter: dict[str, list[Array]] = {}
        for scalar, by_run in self.distances.items():
            by_parameter.setdefault(scalar.parameter, []).append(by_run)
        if not by_parameter:
            yield row
        for parameter, by_group in by_parameter.items():
            yield row | {"parameter": parameter} | distance_cells(np.mean(by_group, axis=0))


def distance_cells(by_run: Array) -> Row:
    """Return the mean of some runs' distances from the reference, and its Monte Carlo error."""
    return {"wasserstein": float(by_run.mean()), "wasserstein_se": standard_error(by_run)}


def runs_by_cell(results: Results, name: str, study: Study) -> list[CellRuns]:
    """Return the runs of each cell and method of a study, in the order of its sweep."""
    found = []
    for cell in cells_of(study):
        for method in cell.settings["methods"]:
            runs = results.one("studies", variant_name(name, cell.name_for(method)), method)
            found.append(CellRuns(cell, replace(runs, runs=runs.runs[: cell.settings["runs"]])))
    return found


def first_runs(results: Results, name: str, study: Study) -> RepeatedRuns:
    """Return the runs of the first method in a study's first cell, which stand for the study."""
    cell = cells_of(study)[0]
    method = cell.settings["methods"][0]
    return results.one("studies", variant_name(name, cell.name_for(method)), method)
