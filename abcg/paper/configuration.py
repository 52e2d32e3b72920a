"""The configuration of one build: the defaults, then each file in turn, then single changes."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from abcg.errors import AbcgError
from abcg.paper import budgets
from abcg.runs.code import PACKAGE
from abcg.studies.config import Config, check_config
from abcg.studies.reading import merged, parse, read_settings

# The checkout that holds the package or, in an installed wheel, its copy of the workflow.
PROJECT = PACKAGE / "_project" if (PACKAGE / "_project").is_dir() else PACKAGE.parent
DEFAULTS = PROJECT / "config" / "config.yaml"
SCHEMA = PROJECT / "workflow" / "schemas" / "config.schema.yaml"


def read_files(files: Iterable[str | Path]) -> dict[Path, dict[str, Any]]:
    """Read the settings of each configuration file, by its absolute path."""
    return {Path(file).absolute(): read_settings(Path(file)) for file in files}


def configure(files: Mapping[Path, Mapping[str, Any]], changes: Mapping[str, Any]) -> Config:
    """Merge the defaults, the settings of each file and the `changes`, and check the result.

    The configuration gains the key `defined_in`, which gives the first file that names each study.
    """
    defaults = read_settings(DEFAULTS)
    given = merged(defaults, *files.values(), changes)
    if defaults.get("studies"):
        files = {DEFAULTS: defaults, **files}
    config = check_config(given, SCHEMA, files, budgets.problems)
    config["defined_in"] = {}
    for file, settings in files.items():
        for name in map(str, settings.get("studies") or ()):
            config["defined_in"].setdefault(name, str(file))
    return config


def command_line_changes(entries: Iterable[str]) -> dict[str, Any]:
    """Read the entries of Snakemake's `--config key=value` as lines of a file would be read."""
    changes = []
    for entry in entries:
        key, _, text = entry.partition("=")
        try:
            changes.append({key: parse(text, source=f"--config {key}")})
        except AbcgError:
            # What is not YAML is plain text, such as a path that starts with @, unless it was
            # clearly meant as a mapping or a list.
            if text.lstrip().startswith(("{", "[")):
                raise
            changes.append({key: text})
    return merged(*changes)
