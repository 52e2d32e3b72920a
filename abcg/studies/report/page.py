"""report.html for studies: their warnings, data, models, estimates and checks."""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from abcg.studies import tables
from abcg.studies.artefacts import Artefact, study_artefacts
from abcg.studies.formats import read_csv
from abcg.studies.report.parts import figure_item, table_item, without_folders, write_page
from abcg.studies.results import RepeatedRuns, Results

_SHOWN_SETTINGS = ("seed", "predictive_repeats", "studies")


def write_study_report(results: Results, config: Mapping[str, Any]) -> None:
    """The page of a build that has studies alone."""
    template = Path(__file__).with_name("studies.html.j2")
    settings = {key: config[key] for key in _SHOWN_SETTINGS}
    write_page(template, results, settings, studies=describe_studies(results, config))


def describe_studies(results: Results, config: Mapping[str, Any]) -> list[dict[str, Any]]:
    """What the templates show of each study that was run."""
    names = [name for name in config.get("studies", {}) if results.select("studies", name)]
    return [_describe(results, name, config["studies"]) for name in names]


def _describe(results: Results, name: str, studies: Mapping[str, Any]) -> dict[str, Any]:
    rows, study = results.require("studies", name), studies[name]

    def own(kind: str) -> dict[str, tuple[str, Artefact]]:
        found = study_artefacts(kind, studies).items()
        return {
            f.partition("_")[0]: (f, about) for f, about in found if f.partition("_")[2] == name
        }

    figures = {word: figure_item(*each, results.folder) for word, each in own("figures").items()}
    stored = {
        w: (*e, read_csv(results.folder / "tables" / f"{e[0]}.csv"))
        for w, e in own("tables").items()
    }
    file, about, estimates = stored["estimates"]

    def item(word: str, title: str, caption: str, table: Any) -> dict[str, Any]:
        return table_item(f"{word}_{name}", Artefact(("studies",), title, caption), table)

    return {
        "name": name,
        "model": without_folders(study["model"]),
        "file": without_folders(study["data"]),
        "warnings": {row.method: row.warnings for row in rows if row.warnings},
        "plans": {row.method: json.loads(row.first.attrs.get("plan", "[]")) for row in rows},
        "likelihoods": {row.method: _likelihoods(row) for row in rows},
        "figures": figures,
        "set_aside": json.loads(rows[0].first.attrs.get("set_aside", "[]")),
        "estimates": table_item(file, about, estimates),
        "comparison": "comparison" in stored and table_item(*stored["comparison"]),
        "brief": item(
            "brief",
            "Posterior means, with 95% intervals",
            f"The files tables/{file}.csv, .md and .tex hold these, with more detail.",
            tables.side_by_side(estimates),
        ),
        "data": item(
            "data", "The data", "As the model received them.", tables.observations(rows[0])
        ),
        "methods": item(
            "methods",
            "Cost and fit",
            "Draws and simulations are per run. The predictive distance is the mean distance "
            "between the data and data simulated from the posterior; lower is closer.",
            tables.methods(rows),
        ),
    }


def _likelihoods(row: RepeatedRuns) -> list[str]:
    """Each node's kind of likelihood. Runs may differ, since a fit can choose by the clock."""
    stored = (json.loads(run.attrs.get("likelihood", "{}")) for run in row.runs)
    counts = Counter(pair for kinds in stored for pair in kinds.items())
    return [
        f"The likelihood of {node} is {kind}"
        + (f" in {count} of {len(row.runs)} runs." if count < len(row.runs) else ".")
        for (node, kind), count in counts.items()
    ]
