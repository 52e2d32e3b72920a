"""The short account of a results folder: its verdicts, and what was left out."""

from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path

from abcg.studies.formats import ResultTable, read_csv, to_text

_FLUX = "fluxcorrige8GHz.csv"
_HEADLINE = (
    *("experiment", "reading", "method", "mean", "sd_predictive", "se_runs", "runs"),
    *("published", "note"),
)


def count_verdicts(claims: ResultTable) -> dict[str, int]:
    counts = Counter(row["verdict"] for row in claims.rows)
    return {verdict: counts[verdict] for verdict in ("reproduced", "not reproduced", "not run")}


def omissions(missing: Collection[str]) -> list[str]:
    """What follows from each data file that could not be had, and then the remedy."""
    lines = []
    if _FLUX in missing:
        lines.append(f"The flux rows and figure 12 are left out: {_FLUX} could not be had.")
    if toy := [name for name in missing if name != _FLUX]:
        lines.append(
            "The toy series are a stand-in, simulated from their true parameters, with no "
            f"published value beside them: {', '.join(toy)} could not be had."
        )
    if lines:
        lines.append(
            "To include them, run again with a network connection, or set ABCG_DATA_MIRROR to a "
            "folder or base URL that holds the files. Finished runs are kept."
        )
    return lines


def closing_lines(folder: str | Path, missing: Mapping[str, str] | None = None) -> str:
    """The headline table, the verdicts and where to look; last of all, what is missing."""
    folder = Path(folder)
    lines = []
    if (path := folder / "tables" / "predictive_distance.csv").exists():
        if rows := read_csv(path).rows:
            title = "Posterior-predictive distance (lower is better)"
            lines += [title, to_text(ResultTable(_HEADLINE, rows)), ""]
        lines += [
            f"warning: study {row['experiment']}, {row['method']}: "
            f"{row['warnings'].partition('.')[0]}; the report says why"
            for row in rows
            if row["warnings"]
        ]
    if (path := folder / "tables" / "claims.csv").exists():
        counts = count_verdicts(read_csv(path))
        lines.append("Claims:  " + ", ".join(f"{n} {verdict}" for verdict, n in counts.items()))
    for label, name in (("Tables", "tables"), ("Figures", "figures"), ("Report", "report.html")):
        if (folder / name).exists():
            lines.append(f"{label + ':':9}{folder / name}")
    if missing:
        lines += ["", f"warning: {next(iter(missing.values()))}", *omissions(missing)]
    return "\n".join(lines)
