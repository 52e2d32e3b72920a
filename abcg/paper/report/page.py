"""report.html for the paper: its verdicts, tables and figures, and any studies after them."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from abcg.paper.artefacts import FIGURES, TABLES
from abcg.paper.report.closing import count_verdicts, omissions
from abcg.paper.tables.flux import caveats
from abcg.paper.tables.heat import conclusion
from abcg.studies.formats import ResultTable, read_csv
from abcg.studies.report.page import describe_studies
from abcg.studies.report.parts import figure_item, table_item, write_page
from abcg.studies.results import Results

# Each section takes the tables and figures whose names start with one of these, in this order.
_SECTIONS = {
    "Predictive distances": ("predictive_distance",),
    "Normal model": ("fig01", "fig02", "normal_accuracy"),
    "g-and-k": ("fig03", "fig04", "fig05", "fig06"),
    "Heat equation": ("fig07", "fig08", "heat_exact"),
    "Supplement": ("fig09", "fig10", "fig11", "fig12", "flux_fit", "fig13"),
    "Beyond the paper": ("error_efficiency", "savings", "efficiency", "scaling", "ma2_accuracy"),
    "Cost": ("simulations",),
}


def write_report(
    results: Results,
    config: Mapping[str, Any],
    built: Collection[str],
    missing: Collection[str] = (),
) -> None:
    """`built` names the figures and tables that were written; `missing`, the data not to be had."""
    folder = results.folder
    tables = {name: read_csv(folder / "tables" / f"{name}.csv") for name in TABLES if name in built}
    claims = tables.pop("claims", ResultTable((), []))
    items = {
        name: table_item(name, TABLES[name], _without_warnings(table))
        for name, table in tables.items()
        if table.rows
    }
    items |= {name: figure_item(name, FIGURES[name], folder) for name in FIGURES if name in built}
    if "flux_fit" in tables and "predictive_distance" in items:
        items["predictive_distance"]["notes"] = caveats(tables["flux_fit"])
    if "heat_exact" in items:
        items["heat_exact"]["notes"] = [conclusion(tables["heat_exact"])]
    sections = {
        title: [item for start in starts for name, item in items.items() if name.startswith(start)]
        for title, starts in _SECTIONS.items()
    }
    write_page(
        Path(__file__).with_name("report.html.j2"),
        results,
        config,
        claims=claims.rows,
        claims_caption=TABLES["claims"].caption,
        counts=count_verdicts(claims),
        omissions=omissions(missing),
        absent=[figure.title for name, figure in FIGURES.items() if name not in items],
        sections={title: content for title, content in sections.items() if content},
        studies=describe_studies(results, config),
    )


def _without_warnings(table: ResultTable) -> ResultTable:
    """Warnings are sentences: they stand with their study, not in a column."""
    rows = [
        row | {"note": "see its warnings"} if row.get("warnings") else row for row in table.rows
    ]
    return ResultTable(tuple(column for column in table.columns if column != "warnings"), rows)
