"""The last lines of a build of studies."""

from collections.abc import Iterable
from pathlib import Path

from abcg.studies.formats import ResultTable, read_csv, to_text

MOST_ROWS = 14  # of a table on the terminal, so that the last lines fit on one screen
_ESTIMATES_SHOWN = ("parameter", "group", "method", "mean", "sd", "q2.5", "q97.5")


def study_lines(folder: Path, studies: Iterable[str]) -> str:
    """Return the first estimates of a single study, which studies warned, and where to look."""
    lines = []
    names = list(studies)
    if len(names) == 1 and (rows := written(folder, f"estimates_{names[0]}").rows):
        lines += [brief(_ESTIMATES_SHOWN, rows), ""]
    return "\n".join([*lines, *warning_lines(folder), *where_to_look(folder)])


def written(folder: Path, name: str) -> ResultTable:
    """Read a table. It is empty if Snakemake was told to stop before it, as by `--until`."""
    path = folder / "tables" / f"{name}.csv"
    return read_csv(path) if path.exists() else ResultTable((), [])


def brief(columns: tuple[str, ...], rows: list[dict[str, object]], most: int = MOST_ROWS) -> str:
    """Return the first rows of a table as aligned text, and say how many more there are."""
    more = f"\n… and {len(rows) - most:,} more rows" if len(rows) > most else ""
    return to_text(ResultTable(columns, rows[:most])) + more


def warning_lines(folder: Path) -> list[str]:
    """Return a warning that counts the runs that warned, by study and method, if any did."""
    rows = written(folder, "predictive_distance").rows
    warned = [
        f"study {row['experiment']}, {row['method']}: {row['warnings'].partition('.')[0]}"
        for row in rows
        if row["warnings"]
    ]
    return [f"warning: {'; '.join(warned)}; the report says why"] if warned else []


def where_to_look(folder: Path) -> list[str]:
    """Return a line for each of the tables' folder, the figures' and the report that exists."""
    places = {"Tables:": "tables", "Figures:": "figures", "Report:": "report.html"}
    return [
        f"{label:9}{folder / name}" for label, name in places.items() if (folder / name).exists()
    ]
