"""report.html for studies: their warnings, data, models, estimates and checks."""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from abcg.studies import tables
from abcg.studies.artefacts import Artefact, study_artefacts
from abcg.studies.cell_runs import runs_by_cell
from abcg.studies.formats import ResultTable, read_csv, with_errors_in_brackets
from abcg.studies.paths import Study
from abcg.studies.replicates.measures import MEASURES
from abcg.studies.report.parts import Item, figure_item, table_item, without_folders, write_page
from abcg.studies.report.problems import problem_lines
from abcg.studies.results import RepeatedRuns, Results
from abcg.studies.sweep import describe, label_of, swept_keys

_SHOWN_SETTINGS = ("seed", "predictive_repeats", "studies")
# The columns that the page shows of these tables, after the sweep's and the method.
_NARROWED = {
    "recovery": ("ran", "parameter", *MEASURES, "replicates", "failed", "warned"),
    "differences": ("baseline", "parameter", *(f"{measure}_difference" for measure in MEASURES)),
}


def write_study_report(results: Results, config: Mapping[str, Any]) -> None:
    """Write the page of a build that has studies alone."""
    template = Path(__file__).with_name("studies.html.j2")
    settings = {key: config[key] for key in _SHOWN_SETTINGS}
    write_page(template, results, settings, studies=describe_studies(results, config))


def describe_studies(results: Results, config: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return what the templates show of each study that was run."""
    studies = config.get("studies", {})
    return [
        _describe(results, name, studies) for name in studies if _was_run(results, name, config)
    ]


def _was_run(results: Results, name: str, config: Mapping[str, Any]) -> bool:
    if "simulate" in config["studies"][name]:
        return "studies" in config["experiments"]
    return any(row.variant.partition(".")[0] == name for row in results.select("studies"))


def _describe(results: Results, name: str, studies: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values that the macros `warnings` and `findings` show of one study."""
    study = studies[name]
    figures = {
        topic: figure_item(f"{topic}_{name}", about, results.folder)
        for topic, about in _by_topic("figures", studies, name).items()
    }
    stored = {
        topic: table_item(f"{topic}_{name}", about, _for_the_page(topic, results, name, study))
        for topic, about in _by_topic("tables", studies, name).items()
        if topic not in ("replicates", "problems")  # either may have millions of rows
    }
    described = {
        "name": name,
        "model": without_folders(study.get("model")),
        "file": without_folders(study["data"]),
        "sweep": {
            key: [*map(label_of, without_folders(values))]
            for key, values in study.get("sweep", {}).items()
        },
        "simulate": None,
        "figures": figures,
        "tables": stored,
    }
    if "simulate" in study:
        return described | _of_a_simulation(results, name, study)
    return described | _of_real_data(results, name, study)


def _of_a_simulation(results: Results, name: str, study: Study) -> dict[str, Any]:
    """Return how the data were made, and each method's failures and warnings."""
    rows = _read(results, "recovery", name, study).rows
    settings = without_folders(study["simulate"])
    truth = label_of(settings["truth"]) if settings.get("truth") else ""
    return {
        "simulate": {"model": settings.get("model"), "truth": truth},
        "warnings": problem_lines(results.folder, name, study, rows),
    }


def _of_real_data(results: Results, name: str, study: Study) -> dict[str, Any]:
    """Return the warnings and the plans of a study's runs, and the tables that no file holds."""
    if "sweep" in study:
        by_title = {
            ", ".join([each.runs.method, describe(each.cell.labels)]): each.runs
            for each in runs_by_cell(results, name, study)
        }
    else:
        by_title = {runs.method: runs for runs in results.require("studies", name)}
    first = next(iter(by_title.values()))
    estimates = _read(results, "estimates", name, study)
    return {
        "warnings": {title: runs.warnings for title, runs in by_title.items() if runs.warnings},
        "plans": {
            t: json.loads(runs.first.attrs.get("plan", "[]")) for t, runs in by_title.items()
        },
        "likelihoods": {title: _likelihoods(runs) for title, runs in by_title.items()},
        "fitted": first.first.attrs.get("fitted"),
        "set_aside": json.loads(first.first.attrs.get("set_aside", "[]")),
        "brief": _unstored_table(
            f"brief_{name}",
            "Posterior means, with 95% intervals",
            f"The files tables/estimates_{name}.csv, .md and .tex hold these, with more detail.",
            tables.side_by_side(estimates),
        ),
        "data": _unstored_table(
            f"data_{name}", "The data", "As the model received them.", tables.observations(first)
        ),
        "methods": _unstored_table(
            f"methods_{name}",
            "Cost and fit",
            "Draws and simulations are per run. The predictive distance is the mean distance "
            "between the data and data simulated from the posterior; lower is closer.",
            tables.methods(list(by_title.values())),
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


def _for_the_page(topic: str, results: Results, name: str, study: Study) -> ResultTable:
    """Read a table. One of measures is narrowed to fit the page."""
    table = _read(results, topic, name, study)
    if topic not in _NARROWED:
        return table
    return with_errors_in_brackets(table, (*table.swept, "method", *_NARROWED[topic]))


def _read(results: Results, topic: str, name: str, study: Study) -> ResultTable:
    return read_csv(results.folder / "tables" / f"{topic}_{name}.csv", swept_keys(study))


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
