"""The short account of a results folder: its verdicts, and what was left out."""

from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path

from abcg.studies.formats import ResultTable
from abcg.studies.report.closing import MOST_ROWS, brief, warning_lines, where_to_look, written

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


def missing_lines(missing: Mapping[str, str]) -> list[str]:
    """Why the first file could not be had, and what follows."""
    return [f"warning: {why}" for why in missing.values()][:1] + omissions(missing)


def closing_lines(folder: Path, missing: Mapping[str, str] | None = None) -> str:
    """The headline table, the verdicts and where to look; last of all, what is missing."""
    lines, lacking = [], missing_lines(missing or {})
    if rows := written(folder, "predictive_distance").rows:
        table = brief(_HEADLINE, rows, MOST_ROWS - len(lacking))
        lines += ["Posterior-predictive distance (lower is better)", table, ""]
    lines += warning_lines(folder)
    if (claims := written(folder, "claims")).rows:
        counts = (f"{count} {verdict}" for verdict, count in count_verdicts(claims).items())
        lines.append(f"Claims:  {', '.join(counts)}")
    return "\n".join([*lines, *where_to_look(folder), *lacking])
