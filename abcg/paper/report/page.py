"""report.html for the paper.

It opens with the agreement with the reference and the six published distances. The verdicts, the
tables and the figures follow, and then any studies.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from abcg.paper import reference
from abcg.paper.artefacts import FIGURES, TABLES, is_about
from abcg.paper.published import METHOD_NAMES, READING, SCORED_EXPERIMENTS
from abcg.paper.report.closing import count_verdicts, has_changed_budgets, omissions
from abcg.paper.tables import flux, heat
from abcg.paper.tables.agreement import DISTANCE
from abcg.studies.formats import ResultTable, Row, read_csv
from abcg.studies.report.page import describe_studies
from abcg.studies.report.parts import Item, figure_item, table_item, write_page
from abcg.studies.results import Results

# Each section takes the tables and figures whose names start with one of these, in this order.
_SECTIONS = {
    "Predictive distances": ("predictive_distance",),
    "Normal model": ("fig01", "fig02", "normal_accuracy"),
    "g-and-k": ("fig03", "fig04", "fig05", "fig06"),
    "Heat equation": ("fig07", "fig08", "heat_exact", "heat_score_curves", "heat_scores"),
    "Supplement": ("fig09", "fig10", "fig11", "fig12", "flux_fit", "fig13"),
    "Beyond the paper": ("error_efficiency", "savings", "efficiency", "scaling", "ma2_accuracy"),
    "Cost": ("simulations",),
    "Every number compared": ("agreement", "posteriors"),
}
_MOST_DIFFERENCES = 10  # rows at the top of the page; the last section has them all


def write_report(
    results: Results,
    config: Mapping[str, Any],
    built: Collection[str],
    missing: Collection[str] = (),
) -> None:
    """Write the report of the configured experiments, in the folder of the results.

    `built` names the figures and tables that can be made, and `missing` the data files that could
    not be had.
    """
    folder = results.folder
    tables = {name: ResultTable((), []) for name in TABLES}
    for name in TABLES.keys() & built:
        tables[name] = read_csv(folder / "tables" / f"{name}.csv")
    figures = [name for name in FIGURES if is_about(name, config["experiments"])]
    items = _table_items(tables)
    items |= {name: figure_item(name, FIGURES[name], folder) for name in figures if name in built}
    sections = {
        title: [item for start in starts for name, item in items.items() if name.startswith(start)]
        for title, starts in _SECTIONS.items()
    }
    write_page(
        Path(__file__).with_name("report.html.j2"),
        results,
        config,
        agreement=_summary_of_agreement(tables["agreement"]),
        distances=list(_published_distances(tables["predictive_distance"], tables["agreement"])),
        heat_notes=_heat_notes(tables),
        claims=tables["claims"].rows,
        claims_caption=TABLES["claims"].caption,
        counts=count_verdicts(tables["claims"]),
        changed_budgets=has_changed_budgets(tables["claims"]),
        omissions=omissions(missing),
        absent=[FIGURES[name].title for name in figures if name not in built],
        sections={title: content for title, content in sections.items() if content},
        studies=describe_studies(results, config),
    )


def _table_items(tables: Mapping[str, ResultTable]) -> dict[str, Item]:
    """The tables that have any rows, ready for the page, with the notes that go under them."""
    items = {
        name: table_item(name, TABLES[name], _without_warnings(table))
        for name, table in tables.items()
        if table.rows
    }
    if "predictive_distance" in items:
        items["predictive_distance"]["notes"] = flux.caveats(tables["flux_fit"])
    if "heat_exact" in items:
        items["heat_exact"]["notes"] = [heat.conclusion(tables["heat_exact"])]
    return items


def _without_warnings(table: ResultTable) -> ResultTable:
    """Warnings are sentences: they stand with their study, not in a column."""
    rows = [
        row | {"note": "see its warnings"} if row.get("warnings") else row for row in table.rows
    ]
    return ResultTable(tuple(column for column in table.columns if column != "warnings"), rows)


def _summary_of_agreement(table: ResultTable) -> dict[str, Any]:
    """The count of each verdict, why rows were not compared, and the first rows that differ."""
    reasons = [row["note"] for row in table.rows if row["verdict"] == reference.NOT_COMPARED]
    differing = [row for row in table.rows if row["verdict"] == reference.DIFFERS]
    return {
        "counts": reference.count_verdicts(table),
        "reasons": Counter(reasons),
        "differing": differing[:_MOST_DIFFERENCES],
    }


def _published_distances(distances: ResultTable, agreement: ResultTable) -> Iterator[Row]:
    """The distances that the paper prints, each with its row of the agreement."""
    compared = {
        (row["experiment"], row["method"]): row
        for row in agreement.rows
        if (row["variant"], row["quantity"]) == (READING, DISTANCE)
    }
    for row in distances.rows:
        if row["reading"] == READING:
            yield row | {
                "data": SCORED_EXPERIMENTS[row["experiment"]],
                "method": METHOD_NAMES[row["method"]],
                "compared": compared.get((row["experiment"], row["method"])),
            }


def _heat_notes(tables: Mapping[str, ResultTable]) -> list[str]:
    """Why the published heat distances do not reproduce, if this build has heat distances."""
    notes = []
    if tables["heat_exact"].rows or tables["heat_scores"].rows:
        notes.append(heat.authors_code_note())
    if tables["heat_scores"].rows:
        notes.append(heat.where_published_scores_fall(tables["heat_scores"]))
    return notes
