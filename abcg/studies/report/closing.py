"""The last lines of a build of studies."""

from collections.abc import Iterable
from pathlib import Path

from abcg.studies.formats import ResultTable, read_csv, to_text

MOST_ROWS = 14


def study_lines(folder: Path, studies: Iterable[str]) -> str:
    """The first estimates of a single study, which studies warned, and where to look."""
    lines = []
    if len(names := list(studies)) == 1:
        rows = read_csv(folder / "tables" / f"estimates_{names[0]}.csv").rows
        lines += [brief(("parameter", "group", "method", "mean", "sd", "q2.5", "q97.5"), rows), ""]
    return "\n".join([*lines, *warning_lines(folder), *where_to_look(folder)])


def brief(columns: tuple[str, ...], rows: list[dict[str, object]]) -> str:
    more = f"\n… and {len(rows) - MOST_ROWS:,} more rows" if len(rows) > MOST_ROWS else ""
    return to_text(ResultTable(columns, rows[:MOST_ROWS])) + more


def warning_lines(folder: Path) -> list[str]:
    rows = read_csv(folder / "tables" / "predictive_distance.csv").rows
    warned = [
        f"study {row['experiment']}, {row['method']}: {row['warnings'].partition('.')[0]}"
        for row in rows
        if row["warnings"]
    ]
    return [f"warning: {'; '.join(warned)}; the report says why"] if warned else []


def where_to_look(folder: Path) -> list[str]:
    places = {"Tables:": "tables", "Figures:": "figures", "Report:": "report.html"}
    return [
        f"{label:9}{folder / name}" for label, name in places.items() if (folder / name).exists()
    ]
