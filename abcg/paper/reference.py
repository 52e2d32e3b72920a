"""The reference results, which every build is compared with, and the verdicts of that comparison.

They lie in `results/reference` of a checkout, and the wheel carries a copy of their tables.
"""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from abcg.errors import AbcgError
from abcg.paper.configuration import PROJECT
from abcg.studies.formats import ResultTable, read_csv

FOLDER = PROJECT / "results" / "reference" / "tables"
COMPARED_TABLES = ("predictive_distance", "posteriors")

AGREES = "agrees"
DIFFERS = "differs"
NOT_COMPARED = "not compared"

_REMEDY = "Restore it with `git checkout results/reference`, or install abcg again."


def files() -> list[Path]:
    """List the reference's files that a comparison reads."""
    return [FOLDER / f"{name}.csv" for name in COMPARED_TABLES]


def require_files() -> None:
    """Refuse to verify a build while there is no reference to verify it against."""
    for path in files():
        if not path.is_file():
            raise AbcgError(f"cannot verify a build without {path}. {_REMEDY}")


def read_table(name: str, columns: Iterable[str]) -> ResultTable:
    """Read a table of the reference, which must have these columns.

    One that is missing is empty, so that a project whose `results/` was deleted still builds.
    """
    path = FOLDER / f"{name}.csv"
    if not path.is_file():
        return ResultTable((), [])
    try:
        table = read_csv(path)
    except (ValueError, TypeError) as error:
        raise AbcgError(f"cannot read the reference {path} ({error}). {_REMEDY}") from None
    if lacking := [column for column in columns if column not in table.columns]:
        raise AbcgError(f"the reference {path} has no column {lacking[0]}. {_REMEDY}")
    return table


def count_verdicts(agreement: ResultTable) -> dict[str, int]:
    """Count the rows of a table of agreement by their verdict."""
    counts = Counter(row["verdict"] for row in agreement.rows)
    return {verdict: counts[verdict] for verdict in (AGREES, DIFFERS, NOT_COMPARED)}


def verify(results: Path) -> str:
    """Raise an error if the build in a folder differs from the reference, or else sum it up."""
    path = results / "tables" / "agreement.csv"
    counts = count_verdicts(read_csv(path))
    total = sum(counts.values())
    if counts[DIFFERS]:
        raise AbcgError(
            f"the build differs from the reference in {counts[DIFFERS]} of {total} numbers; "
            f"see {path}"
        )
    if not counts[AGREES]:
        return f"Nothing is verified: no number was compared with the reference. See {path}."
    return f"Verified: {counts[AGREES]} of {total} numbers were compared, and none differs."
