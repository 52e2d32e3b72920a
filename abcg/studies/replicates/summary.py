"""One method's fits in one cell of a study, read from their records and reduced as they are read.

A record is let go before the next is read, so memory grows by a few numbers for each replicate.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from abcg.runs.resume import read_record
from abcg.studies.cost import methods_that_ran
from abcg.studies.formats import Row
from abcg.studies.listing import replicate_name
from abcg.studies.paths import Study
from abcg.studies.replicates.measures import Outcome, measures, outcome_of
from abcg.studies.results import Array, Results
from abcg.studies.sweep import Cell, cells_of

MOST_POINTS = 300  # of one parameter and method, in the figure of estimates against truths
_POINTS_OF_A_REPLICATE = 5  # its first groups, so that the points come from many replicates


@dataclass
class MethodSummary:
    """What the tables and the figures need of one method's fits in one cell."""

    replicates: int = 0
    warned: int = 0
    failed: int = 0
    ran: list[str] = field(default_factory=list)  # by fit that did not fail, as are the next two
    simulations: list[int] = field(default_factory=list)
    cpu_seconds: list[float] = field(default_factory=list)
    outcomes: dict[str, dict[int, Outcome]] = field(default_factory=dict)  # by parameter, replicate
    points: dict[str, list[tuple[float, float]]] = field(default_factory=dict)  # truth and mean

    def add(self, replicate: int, record: dict[str, Any]) -> None:
        """Take in the record of one more replicate."""
        self.replicates += 1
        for parameter in record.get("scalars", {}):
            self.outcomes.setdefault(parameter, {})
        if "error" in record:
            self.failed += 1
            return
        self.warned += bool(record["warnings"])
        self.ran.append(record["ran"])
        self.simulations.append(record["simulations"])
        self.cpu_seconds.append(record["cpu_seconds"])
        for parameter, scalar in record["scalars"].items():
            self.outcomes[parameter][replicate] = outcome_of(scalar)
            points = self.points.setdefault(parameter, [])
            if "truth" in scalar and len(points) < MOST_POINTS:
                points += list(zip(scalar["truth"], scalar["mean"], strict=True))[
                    :_POINTS_OF_A_REPLICATE
                ]

    @property
    def algorithms(self) -> str:
        """The algorithm that the fits ran, or each of several with its count."""
        return methods_that_ran(self.ran)

    def outcomes_in(self, parameter: str, replicates: list[int]) -> Array:
        """Return a parameter's outcomes in some of the replicates, as (replicates, 4)."""
        return np.array([self.outcomes[parameter][number] for number in replicates])

    def rows(self) -> Iterator[Row]:
        """Yield each parameter's measures, beside the counts and the cost of the fits."""
        shared: Row = {"replicates": self.replicates, "failed": self.failed, "warned": self.warned}
        shared["ran"] = self.algorithms
        if self.ran:
            shared["simulations"] = round(float(np.mean(self.simulations)))
            shared["cpu_seconds"] = float(np.median(self.cpu_seconds))
        # Fits that all crashed have no parameter to their name, and must still be counted.
        for parameter, outcomes in (self.outcomes or {"": {}}).items():
            yield {"parameter": parameter, **shared, **measures(np.array([*outcomes.values()]))}


def records(folder: Path, name: str, cell: Cell, method: str) -> Iterator[dict[str, Any]]:
    """Yield the record of each of a method's replicates in a cell of the study `name`."""
    for replicate in range(cell.settings["simulate"]["replicates"]):
        yield read_record(folder, replicate_name(name, cell.name_for(method), method, replicate))


class StudySummary:
    """The summaries of a simulation study: for each of its `cells`, one for each method."""

    def __init__(self, folder: Path, name: str, study: Study) -> None:
        self.cells: list[tuple[Cell, dict[str, MethodSummary]]] = []
        read: dict[tuple[str, str, int], MethodSummary] = {}  # cells may share a method's fits
        for cell in cells_of(study):
            by_method = {}
            for method in cell.settings["methods"]:
                key = (method, cell.name_for(method), cell.settings["simulate"]["replicates"])
                if key not in read:
                    read[key] = MethodSummary()
                    for replicate, record in enumerate(records(folder, name, cell, method)):
                        read[key].add(replicate, record)
                by_method[method] = read[key]
            self.cells.append((cell, by_method))

    def rows(self) -> list[Row]:
        """Return a row for each cell, method and parameter, with all that is measured of it."""
        return [
            {**cell.labels, "method": method, **row}
            for cell, by_method in self.cells
            for method, summary in by_method.items()
            for row in summary.rows()
        ]


def summary_of(results: Results, name: str, study: Study) -> StudySummary:
    """Return a study's summary, which is read once for all the tables or figures of a job."""
    read = _SUMMARIES.setdefault(results, {})
    if name not in read:
        read[name] = StudySummary(results.folder, name, study)
    return read[name]


_SUMMARIES: WeakKeyDictionary[Results, dict[str, StudySummary]] = WeakKeyDictionary()
