"""The files that a study names: its data, its model, and those that its settings point to."""

import os
from collections.abc import Callable, Iterable, Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any

from abcg.errors import AbcgError
from abcg.likelihood.kinds import KINDS

Study = dict[str, Any]  # the settings of one study

# Beside `data`, the settings that name a file, and those that name a model, which may lie in one.
_FILE_KEYS = ("gibbs.likelihood", "predict.table", "reference", "table.files")
_MODEL_KEYS = ("model", "simulate.model", "table.rivals")


def named_files(study: Study) -> dict[str, str]:
    """Return the files that a study names beside its data and its models, by dotted key."""
    files = _given(study, _FILE_KEYS)
    if files.get("gibbs.likelihood") in KINDS:  # otherwise it is the file of an earlier run
        del files["gibbs.likelihood"]
    return files


def named_models(study: Study) -> dict[str, str]:
    """Return the model that a study fits, and any other that makes its data, by dotted key."""
    return _given(study, _MODEL_KEYS)


def references(studies: Iterable[Study]) -> list[str]:
    """Return the reference runs that some studies name, in their settings or in a sweep."""
    settings = [
        cell["settings"] for study in studies for cell in study.get("cells", [{"settings": study}])
    ]
    return sorted({each["reference"] for each in settings if "reference" in each})


def with_paths(study: Study, change: Callable[[str], str]) -> Study:
    """Return a copy of a study, with `change` applied to the path of each of its files."""
    changed = {"data": change(study["data"])}
    changed |= {key: change(path) for key, path in named_files(study).items()}
    for key, model in named_models(study).items():
        location, _, function = model.rpartition(":")
        if location.endswith(".py"):
            changed[key] = f"{change(location)}:{function}"

    study = dict(study)
    for dotted, value in changed.items():
        match dotted.split("."):
            case [section, key, position]:
                items = list(study[section][key])
                items[int(position)] = value
                study[section] = study[section] | {key: items}
            case [section, key]:
                study[section] = study[section] | {key: value}
            case _:
                study[dotted] = value
    if "cells" in study:
        cells = study["cells"]
        study["cells"] = [c | {"settings": with_paths(c["settings"], change)} for c in cells]
    return study


def _given(study: Study, dotted_keys: Sequence[str]) -> dict[str, str]:
    """Return the values of those of the keys that a study has. A list's items are numbered."""
    found: dict[str, str] = {}
    for dotted in dotted_keys:
        section, _, key = dotted.rpartition(".")
        settings = study.get(section, {}) if section else study
        if isinstance(settings.get(key), list):
            found |= {f"{dotted}.{index}": item for index, item in enumerate(settings[key])}
        elif key in settings:
            found[dotted] = settings[key]
    return found


def with_whole_paths(study: Study) -> Study:
    """Return the same study, with files that can be found from any working folder."""
    return with_paths(study, lambda name: str(Path(name).absolute()))


def locate(name: str, folders: Sequence[Path]) -> str:
    """Return the one file that a path means from any of these folders.

    If there is none, the path is returned as it is, for a later check to report.
    """
    candidates = [folder / Path(name).expanduser() for folder in folders]
    found = [path for path in candidates if os.path.isfile(path)]  # noqa: PTH113 (it never raises)
    for other in found[1:]:
        if not other.samefile(found[0]):
            raise AbcgError(
                f"in the configuration, {name!r} could mean {found[0].absolute()} or "
                f"{other.absolute()}. Write the whole path of the one that you mean."
            )
    return str(found[0]) if found else name


def download_path(study: Study, folder: str) -> Path:
    """Return where a study's download goes. A job fetches it, so planning needs no network."""
    from abcg.io.download import WrongChecksum

    path = Path(folder, Path(study["data"]).name)
    if path.is_file() and sha256(path.read_bytes()).hexdigest() != study["download"]["sha256"]:
        raise WrongChecksum(f"{path} is not the file that the study downloads. Move it away.")
    return path
