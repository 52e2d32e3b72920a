"""The last lines of a build: its distances, its agreement, its verdicts and what was left out."""

from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path

from abcg.paper import reference
from abcg.paper.inputs import FILES
from abcg.studies.formats import ResultTable
from abcg.studies.report.closing import MOST_ROWS, brief, warning_lines, where_to_look, written

_FLUX_FILE = FILES["ma2_flux"]["series"]
_DISTANCE_COLUMNS = (
    *("experiment", "reading", "method", "mean", "sd_predictive", "se_runs", "runs"),
    *("published", "note"),
)
_DIFFERENCE_COLUMNS = (
    *("experiment", "variant", "method", "quantity", "value", "reference", "allowed"),
)
_MOST_DIFFERENCES = 5  # rows that are printed; the table has them all
_VERDICTS = ("reproduced", "not reproduced", "inconclusive", "not run")


def closing_lines(folder: Path, missing: Mapping[str, str] | None = None) -> str:
    """Sum up the results in a folder. `missing` says why each data file could not be had."""
    about_missing = missing_lines(missing or {})
    lines = []
    if distances := written(folder, "predictive_distance").rows:
        table = brief(_DISTANCE_COLUMNS, distances, MOST_ROWS - len(about_missing))
        lines += ["Posterior-predictive distance (lower is better)", table, ""]
    lines += warning_lines(folder)
    lines += _agreement_lines(written(folder, "agreement"))
    if (claims := written(folder, "claims")).rows:
        counts = [f"{count} {verdict}" for verdict, count in count_verdicts(claims).items()]
        budgets = " (with changed budgets)" if has_changed_budgets(claims) else ""
        lines.append(f"Claims:  {', '.join(counts)}{budgets}")
    return "\n".join([*lines, *where_to_look(folder), *about_missing])


def count_verdicts(claims: ResultTable) -> dict[str, int]:
    """Count the claims that have each verdict."""
    counts = Counter(row["verdict"] for row in claims.rows)
    return {verdict: counts[verdict] for verdict in _VERDICTS}


def has_changed_budgets(claims: ResultTable) -> bool:
    """Tell whether any claim was judged at other budgets than the paper's."""
    return any(row.get("note") for row in claims.rows)


def missing_lines(missing: Mapping[str, str]) -> list[str]:
    """Say why the first of the missing files could not be had, and what follows from them all."""
    if not missing:
        return []
    first_reason = next(iter(missing.values()))
    return [f"warning: {first_reason}", *omissions(missing)]


def omissions(missing: Collection[str]) -> list[str]:
    """Say what follows from each data file that could not be had, and then give the remedy."""
    lines = []
    if _FLUX_FILE in missing:
        lines.append(f"The flux rows and figure 12 are left out: {_FLUX_FILE} could not be had.")
    if toy_files := [name for name in missing if name != _FLUX_FILE]:
        lines.append(
            "The toy series are a stand-in, simulated from their true parameters, with no "
            f"published value beside them: {', '.join(toy_files)} could not be had."
        )
    if lines:
        lines.append(
            "To include them, run again with a network connection, or set ABCG_DATA_MIRROR to a "
            "folder or base URL that holds the files. Finished runs are kept."
        )
    return lines


def _agreement_lines(agreement: ResultTable) -> list[str]:
    if not agreement.rows:
        return []
    agree, differ, not_compared = reference.count_verdicts(agreement).values()
    lines = [f"Against the reference: {agree} agree, {differ} differ, {not_compared} not compared"]
    if differing := [row for row in agreement.rows if row["verdict"] == reference.DIFFERS]:
        lines += [brief(_DIFFERENCE_COLUMNS, differing, _MOST_DIFFERENCES), ""]
    return lines
