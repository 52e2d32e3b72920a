"""The failures and the warnings of a simulation study, in a few sentences for each method."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from abcg.io.spreadsheets import unguarded
from abcg.studies.formats import Row
from abcg.studies.paths import Study
from abcg.studies.sweep import Cell, cells_of, describe, swept_keys

MOST_MESSAGES = 5  # of one method; the table of problems has them all
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")


class DistinctFits:
    """Picks the rows of a study's tables in which each fit occurs once.

    Cells that differ only in another method's settings share a method's fits, and the tables show
    those in each. Of such cells, the first with the most replicates stands for all.
    """

    def __init__(self, cells: Sequence[Cell]) -> None:
        self._swept = tuple(cells[0].labels)
        chosen: dict[tuple[str, str], tuple[str, ...]] = {}
        for cell in sorted(cells, key=lambda cell: -cell.settings["simulate"]["replicates"]):
            for method in cell.settings["methods"]:
                chosen.setdefault((method, cell.name_for(method)), (method, *cell.labels.values()))
        self._chosen = set(chosen.values())

    def includes(self, row: Row) -> bool:
        """Whether a row's cell is the one that stands for its method's fits."""
        return self._key(row) in self._chosen

    def counts_by_method(self, recovery: Iterable[Row]) -> dict[str, Counter[str]]:
        """Add up each method's `replicates`, `failed` and `warned`, from the rows of `recovery`."""
        by_cell = {self._key(row): row for row in recovery if self.includes(row)}
        counts: dict[str, Counter[str]] = {}
        for row in by_cell.values():
            of_method = counts.setdefault(row["method"], Counter())
            of_method.update({name: row[name] for name in ("replicates", "failed", "warned")})
        return counts

    def counts(self, recovery: Iterable[Row]) -> Counter[str]:
        """Add up the same counts over all the methods."""
        return sum(self.counts_by_method(recovery).values(), Counter[str]())

    def _key(self, row: Row) -> tuple[str, ...]:
        return (row["method"], *(row[key] for key in self._swept))


def count_sentence(counts: Counter[str]) -> str:
    """Say how many of some fits failed and warned."""
    if not counts["failed"]:
        return "{warned:,} of {replicates:,} fits warned".format_map(counts)
    return "{failed:,} of {replicates:,} fits failed, and {warned:,} warned".format_map(counts)


def problem_lines(
    folder: Path, name: str, study: Study, recovery: Iterable[Row]
) -> dict[str, list[str]]:
    """Return, for each method that had problems, their count and then its commonest messages.

    Failures come first. Messages that differ only in their numbers count as one.
    """
    swept = swept_keys(study)
    distinct = DistinctFits(cells_of(study))
    occurrences: Counter[tuple[str, str, str]] = Counter()
    examples: dict[tuple[str, str, str], dict[str, str]] = {}
    with (folder / "tables" / f"problems_{name}.csv").open(newline="", encoding="utf-8") as file:
        rows = ({key: unguarded(cell) for key, cell in row.items()} for row in csv.DictReader(file))
        for row in filter(distinct.includes, rows):
            kind = (row["method"], row["status"], _NUMBER.sub("", row["message"]))
            occurrences[kind] += 1
            examples.setdefault(kind, row)

    lines = {}
    for method, counts in distinct.counts_by_method(recovery).items():
        kinds = [kind for kind, _ in occurrences.most_common() if kind[0] == method]
        kinds.sort(key=lambda kind: kind[1] != "failed")
        if kinds:
            lines[method] = [f"{count_sentence(counts)}. tables/problems_{name}.csv lists each."]
            lines[method] += [
                _example(examples[kind], occurrences[kind], swept) for kind in kinds[:MOST_MESSAGES]
            ]
    return lines


def _example(row: dict[str, str], count: int, swept: tuple[str, ...]) -> str:
    where = describe({key: row[key] for key in (*swept, "replicate")})
    return f"{count:,} {row['status']}, first at {where}: {row['message'].rstrip('.')}."
