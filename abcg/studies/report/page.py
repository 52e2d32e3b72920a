"""report.html for studies: their warnings, data, models, estimates and checks."""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from abcg.studies import tables
from abcg.studies.artefacts import Artefact, study_artefacts
from abcg.studies.formats import ResultTable, read_csv
from abcg.studies.report.parts import Item, figure_item, table_item, without_folders, write_page
from abcg.studies.results import RepeatedRuns, Results

_SHOWN_SETTINGS = ("seed", "predictive_repeats", "studies")


def write_study_report(results: Results, config: Mapping[str, Any]) -> None:
    """Write the page of a build that has studies alone."""
    template = Path(__file__).with_name("studies.html.j2")
    settings = {key: config[key] for key in _SHOWN_SETTINGS}
    write_page(template, results, settings, studies=describe_studies(results, config))


def describe_studies(results: Results, config: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return what the templates show of each study that was run."""
    names = [name for name in config.get("studies", {}) if results.select("studies", name)]
    return [_describe(results, name, config["studies"]) for name in names]


def _describe(results: Results, name: str, studies: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values that the macros `warnings` and `findings` show of one study."""
    rows = results.require("studies", name)
    figures = {
        topic: figure_item(f"{topic}_{name}", about, results.folder)
        for topic, about in _by_topic("figures", studies, name).items()
    }
    stored = {
        topic: table_item(f"{topic}_{name}", about, _read(results, topic, name))
        for topic, about in _by_topic("tables", studies, name).items()
    }
    return {
        "name": name,
        "model": without_folders(studies[name]["model"]),
        "file": without_folders(studies[name]["data"]),
        "warnings": {row.method: row.warnings for row in rows if row.warnings},
        "plans": {row.method: json.loads(row.first.attrs.get("plan", "[]")) for row in rows},
        "likelihoods": {row.method: _likelihoods(row) for row in rows},
        "figures": figures,
        "set_aside": json.loads(rows[0].first.attrs.get("set_aside", "[]")),
        "estimates": stored["estimates"],
        "comparison": stored.get("comparison"),
        "brief": _unstored_table(
            f"brief_{name}",
            "Posterior means, with 95% intervals",
            f"The files tables/estimates_{name}.csv, .md and .tex hold these, with more detail.",
            tables.side_by_side(_read(results, "estimates", name)),
        ),
        "data": _unstored_table(
            f"data_{name}", "The data", "As the model received them.", tables.observations(rows[0])
        ),
        "methods": _unstored_table(
            f"methods_{name}",
            "Cost and fit",
            "Draws and simulations are per run. The predictive distance is the mean distance "
            "between the data and data simulated from the posterior; lower is closer.",
            tables.methods(rows),
        ),
    }


def _by_topic(kind: str, studies: Mapping[str, Any], name: str) -> dict[str, Artefact]:
    """Return the `figures` or the `tables` of one study, by their topic."""
    found = {}
    for file, about in study_artefacts(kind, studies).items():
        topic, _, study = file.partition("_")
        if study == name:
            found[topic] = about
    return found


def _read(results: Results, topic: str, name: str) -> ResultTable:
    return read_csv(results.folder / "tables" / f"{topic}_{name}.csv")


def _unstored_table(anchor: str, title: str, caption: str, table: ResultTable) -> Item:
    """Prepare a table that only the page has."""
    return table_item(anchor, Artefact(("studies",), title, caption), table)


def _likelihoods(row: RepeatedRuns) -> list[str]:
    """Name each node's kind of likelihood. Runs may differ, since a fit can time its simulator."""
    stored = (json.loads(run.attrs.get("likelihood", "{}")) for run in row.runs)
    counts = Counter(pair for kinds in stored for pair in kinds.items())
    return [
        f"The likelihood of {node} is {kind}"
        + (f" in {count} of {len(row.runs)} runs." if count < len(row.runs) else ".")
        for (node, kind), count in counts.items()
    ]
