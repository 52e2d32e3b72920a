"""report.html: one page that needs no other file, built from the written tables and figures."""

import base64
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

import jinja2
import yaml

from abcg.io.files import atomic_write
from abcg.paper import artefacts
from abcg.paper.report.closing import count_verdicts, omissions
from abcg.paper.tables.flux import caveats
from abcg.studies.artefacts import STUDY_PREFIX
from abcg.studies.formats import ResultTable, is_number, read_csv
from abcg.studies.results import Replicates, Results

# Each section takes the tables and figures whose names start with one of these, in this order.
_SECTIONS = {
    "Predictive distances": ("predictive_distance",),
    "Normal model": ("fig01", "fig02", "normal_accuracy"),
    "g-and-k": ("fig03", "fig04", "fig05", "fig06"),
    "Heat equation": ("fig07", "fig08"),
    "Supplement": ("fig09", "fig10", "fig11", "fig12", "flux_fit", "fig13"),
    "Beyond the paper": ("error_efficiency", "savings", "efficiency", "scaling"),
    "Studies": (STUDY_PREFIX,),
    "Cost": ("simulations",),
}
# These say where the work was done, which changes no result and is nobody else's business.
_PRIVATE_KEYS = ("results", "data", "cluster")
_ABSOLUTE = re.compile(r"[/~]|[A-Za-z]:[\\/]")
# Pixels in a figure's file for each one on the page.
_SHARPNESS = 1.6


def write_report(
    results: Results,
    config: Mapping[str, Any],
    figures: Iterable[str],
    tables: Iterable[str],
    missing: Mapping[str, str] | None = None,
) -> None:
    """`figures` and `tables` name what was written; `missing`, the data files that were not had."""
    folder = results.folder
    written = {name: read_csv(folder / "tables" / f"{name}.csv") for name in tables}
    claims = written.pop("claims", ResultTable((), []))
    items = {name: _table(name, table) for name, table in written.items() if table.rows}
    items |= {name: _figure(name, folder) for name in figures}
    if "flux_fit" in written and "predictive_distance" in items:
        items["predictive_distance"]["notes"] = caveats(written["flux_fit"])
    for row in results.select("studies"):
        if (item := items.get(STUDY_PREFIX + row.variant)) is not None:
            lines = row.warnings
            item["notes"] += [f"{row.method}: {text}" for text in lines[:1]] + lines[1:]

    sections = {
        title: [item for start in starts for name, item in items.items() if name.startswith(start)]
        for title, starts in _SECTIONS.items()
    }
    settings = {key: value for key, value in config.items() if key not in _PRIVATE_KEYS}
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html.j2").render(
        claims=claims.rows,
        claims_caption=artefacts.TABLES["claims"].caption,
        counts=count_verdicts(claims),
        omissions=omissions(missing or ()),
        absent=[figure.title for name, figure in artefacts.FIGURES.items() if name not in items],
        sections={title: content for title, content in sections.items() if content},
        seed=config.get("seed"),
        settings=yaml.safe_dump(
            _without_folders(settings), sort_keys=False, allow_unicode=True, default_flow_style=None
        ),
        runs=[_provenance(row) for row in results.rows],
        versions=_versions(results),
    )
    atomic_write(folder / "report.html", page.encode())


def _table(name: str, table: ResultTable) -> dict[str, Any]:
    # Warnings are sentences: they stand under their study's figure, not in a column.
    rows = [
        {**row, "note": "see its warnings"} if row.get("warnings") else row for row in table.rows
    ]
    header, cells = ResultTable(tuple(c for c in table.columns if c != "warnings"), rows).shown()
    return {
        "name": name,
        "about": artefacts.TABLES[name],
        "header": header,
        "numeric": [is_number(column) or column.startswith("published") for column in header],
        "rows": cells,
        "notes": [],
    }


def _figure(name: str, folder: Path) -> dict[str, Any]:
    png = (folder / "figures" / f"{name}.png").read_bytes()
    pixels = int.from_bytes(png[16:20], "big")
    return {
        "name": name,
        "about": artefacts.figure(name),
        "png": base64.b64encode(png).decode(),
        "width": round(pixels / _SHARPNESS),
        "notes": [],
    }


def _without_folders(value: Any) -> Any:
    """Plain data, with each absolute path cut to its last part."""
    if isinstance(value, Mapping):
        return {str(key): _without_folders(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_folders(item) for item in value]
    if value is None or isinstance(value, int | float):
        return value
    text = str(value)
    return PureWindowsPath(text).name if _ABSOLUTE.match(text) else text


def _provenance(row: Replicates) -> dict[str, Any]:
    attrs = row.first.attrs
    settings = _without_folders(json.loads(attrs["settings"]))
    return {
        "name": row.first.name,
        "runs": len(row.runs),
        "seed": attrs["seed"],
        "data": attrs["data_sha256"][:12],
        "settings": json.dumps(settings, ensure_ascii=False)[1:-1].replace('"', ""),
    }


def _versions(results: Results) -> dict[str, list[str]]:
    """Runs that were resumed may have been made with different versions, so list them all."""
    found: dict[str, set[str]] = {}
    for text in {run.attrs["versions"] for row in results.rows for run in row.runs}:
        for package, version in json.loads(text).items():
            found.setdefault(package, set()).add(version)
    return {package: sorted(found[package]) for package in sorted(found)}
