"""The files that a study names: its data, its model, and those that its settings point to."""

import os
from collections.abc import Callable, Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any

from abcg.errors import AbcgError
from abcg.likelihood.kinds import KINDS

Study = dict[str, Any]  # the settings of one study

# The settings that may name a file, as (section, key).
_FILE_SETTINGS = (("gibbs", "likelihood"), ("predict", "table"))


def named_files(study: Study) -> dict[str, str]:
    """Return the files that a study names beside its data and its model, by dotted key."""
    values = {
        f"{section}.{key}": study.get(section, {}).get(key) for section, key in _FILE_SETTINGS
    }
    # A likelihood is either the name of a kind, or the file of an earlier run.
    return {key: value for key, value in values.items() if value not in (None, *KINDS)}


def with_paths(study: Study, change: Callable[[str], str]) -> Study:
    """Return a copy of a study, with `change` applied to the path of each of its files."""
    study = study | {"data": change(study["data"])}
    location, _, function = study["model"].rpartition(":")
    if location.endswith(".py"):
        study["model"] = f"{change(location)}:{function}"
    for dotted, name in named_files(study).items():
        section, key = dotted.split(".")
        study[section] = study[section] | {key: change(name)}
    return study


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
