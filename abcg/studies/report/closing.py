"""The last lines of a build of studies."""

from collections.abc import Mapping
from pathlib import Path

from abcg.studies.formats import ResultTable, read_csv, to_text
from abcg.studies.paths import Study
from abcg.studies.report.problems import DistinctFits, count_sentence
from abcg.studies.sweep import cells_of, swept_keys
from abcg.studies.table_settings import chooses

MOST_ROWS = 14  # of a table on the terminal, so that the last lines fit on one screen
_RECOVERY_SHOWN = ("method", "parameter", "bias", "rmse", "coverage", "width", "failed", "warned")
_ESTIMATES_SHOWN = ("parameter", "group", "method", "mean", "sd", "q2.5", "q97.5")


def study_lines(folder: Path, studies: Mapping[str, Study]) -> str:
    """Return the first rows of a single study's main table, what warned, and where to look."""
    lines = []
    if len(studies) == 1:
        [(name, study)] = studies.items()
        swept = swept_keys(study)
        is_simulated = "simulate" in study
        table = written(folder, f"recovery_{name}" if is_simulated else f"estimates_{name}", swept)
        columns = (*swept, *(_RECOVERY_SHOWN if is_simulated else _ESTIMATES_SHOWN))
        if chooses(study) and (choice := written(folder, f"choice_{name}", swept)).rows:
            lines += [brief(choice.columns, choice.rows, swept=swept), ""]
        if table.rows:
            lines += [brief(columns, table.rows, swept=swept), ""]
    if any("simulate" not in study for study in studies.values()):
        lines += warning_lines(folder)
    return "\n".join([*lines, *simulation_warnings(folder, studies), *where_to_look(folder)])


def simulation_warnings(folder: Path, studies: Mapping[str, Study]) -> list[str]:
    """Return a warning for each simulation study in which some fit failed or warned."""
    lines = []
    for name, study in studies.items():
        if "simulate" not in study:
            continue
        rows = written(folder, f"recovery_{name}", swept_keys(study)).rows
        counts = DistinctFits(cells_of(study)).counts(rows)
        if counts["failed"] or counts["warned"]:
            lines.append(f"warning: study {name}: {count_sentence(counts)}; the report says why")
    return lines


def written(folder: Path, name: str, swept: tuple[str, ...] = ()) -> ResultTable:
    """Read a table. It is empty if Snakemake was told to stop before it, as by `--until`."""
    path = folder / "tables" / f"{name}.csv"
    return read_csv(path, swept) if path.exists() else ResultTable((), [])


def brief(
    columns: tuple[str, ...],
    rows: list[dict[str, object]],
    most: int = MOST_ROWS,
    swept: tuple[str, ...] = (),
) -> str:
    """Return the first rows of a table as aligned text, and say how many more there are."""
    more = f"\n… and {len(rows) - most:,} more rows" if len(rows) > most else ""
    return to_text(ResultTable(columns, rows[:most], swept)) + more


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
