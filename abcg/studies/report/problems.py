"""The failures and the warnings of a simulation study, in a few sentences for each method."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from abcg.studies.formats import Row
from abcg.studies.paths import Study
from abcg.studies.sweep import describe, swept_keys

MOST_MESSAGES = 5  # of one method; the table of problems has them all
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")


def counts_by_method(recovery: Iterable[Row], swept: tuple[str, ...]) -> dict[str, Counter[str]]:
    """Add up each method's `replicates`, `failed` and `warned` over the cells of a study."""
    by_cell = {(row["method"], *(row[key] for key in swept)): row for row in recovery}
    counts: dict[str, Counter[str]] = {}
    for row in by_cell.values():
        of_method = counts.setdefault(row["method"], Counter())
        of_method.update({name: row[name] for name in ("replicates", "failed", "warned")})
    return counts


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
    occurrences: Counter[tuple[str, str, str]] = Counter()
    examples: dict[tuple[str, str, str], dict[str, str]] = {}
    with (folder / "tables" / f"problems_{name}.csv").open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            kind = (row["method"], row["status"], _NUMBER.sub("", row["message"]))
            occurrences[kind] += 1
            examples.setdefault(kind, row)

    lines = {}
    for method, counts in counts_by_method(recovery, swept).items():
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
