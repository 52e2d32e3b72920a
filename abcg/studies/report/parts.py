"""What any report is made of: one page that needs no other file, with tables and figures in it."""

import base64
import json
import re
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

import jinja2
import yaml

from abcg.io.files import atomic_write
from abcg.runs.code import installed_version
from abcg.studies.artefacts import Artefact
from abcg.studies.formats import MOST_ROWS_SHOWN, ResultTable
from abcg.studies.results import RepeatedRuns, Results

Item = dict[str, Any]  # a table or a figure, as the macro `show` takes it

# These say where the work was done, which changes no result and is nobody else's business.
_PRIVATE_KEYS = ("results", "data", "cluster", "defined_in")
_ABSOLUTE = re.compile(r"[/~]|[A-Za-z]:[\\/]")  # how a whole path starts
_PNG_WIDTH = slice(16, 20)  # the bytes of a PNG file that hold its width in pixels
# Pixels in a figure's file for each one on the page.
_SHARPNESS = 1.6


def write_page(template: Path, results: Results, config: Mapping[str, Any], **content: Any) -> None:
    """Write report.html from a template that extends base.html.j2."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, Path(__file__).parent]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    settings = {key: value for key, value in config.items() if key not in _PRIVATE_KEYS}
    if "studies" in settings:  # the cells of a sweep only spell out what it says
        settings["studies"] = {
            name: {key: value for key, value in study.items() if key != "cells"}
            for name, study in settings["studies"].items()
        }
    page = environment.get_template(template.name).render(
        seed=config.get("seed"),
        settings=yaml.safe_dump(
            without_folders(settings), sort_keys=False, allow_unicode=True, default_flow_style=None
        ),
        runs=[_provenance(row) for row in results.rows],
        versions=_versions(results),
        **content,
    )
    atomic_write(results.folder / "report.html", page.encode())


def table_item(name: str, about: Artefact, table: ResultTable) -> Item:
    """Prepare a table for the page. `name` is its anchor there."""
    header, cells = table.shown()
    return {
        "name": name,
        "about": about,
        "header": header,
        "numeric": [table.is_number(name) or name.startswith("published") for name in header],
        "rows": cells[:MOST_ROWS_SHOWN],
        "total": len(cells),
        "notes": [],
    }


def figure_item(name: str, about: Artefact, folder: Path) -> Item:
    """Prepare a figure of the results `folder` for the page, which embeds its PNG file."""
    png = (folder / "figures" / f"{name}.png").read_bytes()
    pixels = int.from_bytes(png[_PNG_WIDTH], "big")
    return {
        "name": name,
        "about": about,
        "png": base64.b64encode(png).decode(),
        "width": round(pixels / _SHARPNESS),
        "notes": [],
    }


def without_folders(value: Any) -> Any:
    """Return a copy of some plain data, with each absolute path cut to its last part."""
    if isinstance(value, Mapping):
        return {key: without_folders(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_folders(item) for item in value]
    if value is None or isinstance(value, int | float):
        return value
    text = str(value)
    return PureWindowsPath(text).name if _ABSOLUTE.match(text) else text


def _provenance(row: RepeatedRuns) -> dict[str, Any]:
    """Return what is needed to repeat the first of these runs."""
    attrs = row.first.attrs
    settings = without_folders(json.loads(attrs["settings"]))
    return {
        "name": row.first.name,
        "runs": len(row.runs),
        "seed": attrs["seed"],
        "data": attrs["data_sha256"][:12],
        "settings": json.dumps(settings, ensure_ascii=False)[1:-1].replace('"', ""),
    }


def _versions(results: Results) -> dict[str, list[str]]:
    """List each package's versions. Runs that were resumed may have been made with several."""
    found: dict[str, set[str]] = {}
    for text in {run.attrs["versions"] for row in results.rows for run in row.runs}:
        for package, version in json.loads(text).items():
            found.setdefault(package, set()).add(version)
    if not found:  # replicates store no versions, but are made again whenever one changes
        found = {name: {installed_version(name)} for name in ("abcg", "numpy", "scipy", "numba")}
    return {package: sorted(found[package]) for package in sorted(found)}
