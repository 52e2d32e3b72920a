"""The tables of a simulation study. Each starts with a column for each key of the sweep.

Only `cost` has times. The others are the same to the bit, however and wherever the fits were made.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from abcg.studies.formats import ResultTable, Row, long_table
from abcg.studies.paths import Study
from abcg.studies.replicates.measures import MEASURES, differences
from abcg.studies.replicates.summary import StudySummary, records, summary_of
from abcg.studies.results import Results
from abcg.studies.sweep import cells_of, swept_keys

_COUNTS = ("replicates", "failed", "warned")
_MEASURED = tuple(f"{measure}{suffix}" for measure in MEASURES for suffix in ("", "_se"))
_DIFFERENCES = tuple(f"{m}_difference{suffix}" for m in MEASURES for suffix in ("", "_se"))
_REPLICATES = (
    *("method", "replicate", "parameter", "truth", "mean", "sd", "q2.5", "q97.5"),
    *("group", "status", "ran"),
)
# A replicate's error is a small difference of two of its numbers, so those need more digits.
_DIGITS_OF_A_REPLICATE = 12


def simulation_table(topic: str, results: Results, name: str, study: Study) -> ResultTable:
    """Make the table on one of the topics of a simulation study."""
    if topic == "replicates":
        return replicates(results.folder, name, study)
    if topic == "problems":
        return problems(results.folder, name, study)
    tabulate = {"recovery": recovery, "cost": cost, "differences": paired_differences}[topic]
    return tabulate(summary_of(results, name, study), swept_keys(study))


def replicates(folder: Path, name: str, study: Study) -> ResultTable:
    """Tabulate the truth and the posterior of each scalar, in each fit."""
    swept = swept_keys(study)
    rows = (
        labels | scalar
        for labels, record in _labelled_records(folder, name, study)
        for scalar in _scalar_rows(record)
    )
    return long_table((*swept, *_REPLICATES), rows, swept=swept, digits=_DIGITS_OF_A_REPLICATE)


def problems(folder: Path, name: str, study: Study) -> ResultTable:
    """Tabulate the error of each fit that failed, and every warning of the others."""
    swept = swept_keys(study)
    rows = (
        labels | {"message": message}
        for labels, record in _labelled_records(folder, name, study)
        for message in ([record["error"]] if "error" in record else record["warnings"])
    )
    return long_table((*swept, "method", "replicate", "status", "message"), rows, swept=swept)


def recovery(summary: StudySummary, swept: tuple[str, ...]) -> ResultTable:
    """Tabulate each method's measures, with their Monte Carlo errors."""
    columns = (*swept, "method", "parameter", *_COUNTS, *_MEASURED, "ran", "simulations")
    of_measures = (*swept, "method", "parameter", *_MEASURED)
    of_fits = (*swept, "method", "ran", *_COUNTS, "simulations")
    return ResultTable(columns, summary.rows(), swept, page_parts=(of_measures, of_fits))


def cost(summary: StudySummary, swept: tuple[str, ...]) -> ResultTable:
    """Tabulate each method's error beside its simulations and its CPU time."""
    columns = ("method", "ran", "parameter", "rmse", "rmse_se", "simulations", "cpu_seconds")
    return ResultTable((*swept, *columns), summary.rows(), swept)


def paired_differences(summary: StudySummary, swept: tuple[str, ...]) -> ResultTable:
    """Tabulate how each method differs from the first one of its cell, on the same replicates."""
    rows = []
    for cell, by_method in summary.cells:
        (baseline_name, baseline), *others = by_method.items()
        for method, fits in others:
            for parameter in filter(baseline.outcomes.__contains__, fits.outcomes):
                both = sorted(fits.outcomes[parameter].keys() & baseline.outcomes[parameter].keys())
                row: Row = {**cell.labels, "method": method, "baseline": baseline_name}
                row |= {"parameter": parameter, "replicates": len(both)}
                row |= differences(
                    fits.outcomes_in(parameter, both), baseline.outcomes_in(parameter, both)
                )
                rows.append(row)
    labels = (*swept, "method", "baseline", "parameter")
    parts = ((*labels, "replicates", *_DIFFERENCES[:4]), (*labels, *_DIFFERENCES[4:]))
    return ResultTable((*labels, "replicates", *_DIFFERENCES), rows, swept, page_parts=parts)


def _labelled_records(folder: Path, name: str, study: Study) -> Iterator[tuple[Row, Any]]:
    """Yield every fit's record, with the cells of a table that say whose it is."""
    for cell in cells_of(study):
        for method in cell.settings["methods"]:
            for replicate, record in enumerate(records(folder, name, cell, method)):
                labels = {**cell.labels, "method": method, "replicate": replicate}
                yield labels | {"status": _status(record), "ran": record.get("ran")}, record


def _status(record: dict[str, Any]) -> str:
    if "error" in record:
        return "failed"
    return "warned" if record["warnings"] else "ok"


def _scalar_rows(record: dict[str, Any]) -> Iterator[Row]:
    """Yield a row for each parameter and group of a record, or one empty row if it has none."""
    if not record.get("scalars"):
        yield {}
    for parameter, lists in record.get("scalars", {}).items():
        for cells in zip(*lists.values(), strict=True):
            yield {"parameter": parameter, **dict(zip(lists, cells, strict=True))}
