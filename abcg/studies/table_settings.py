"""The settings of a study on a reference table, which are those of its section `table`.

Such a study has one method, also called `table`. Its runs read the table from `files`, or else each
makes one from so many `simulations` of the study's model and of any `rivals`.
"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from abcg.errors import AbcgError
from abcg.io.table_files import matching
from abcg.studies.paths import Study
from abcg.studies.sweep import cells_of

TABLE = "table"
# The keys of a study that need the draws of a sampler, which know their model.
_NOT_WITH_A_TABLE = (
    *("gibbs", "rejection", "smc", "budget"),
    *("simulate", "reference", "predict", "log_likelihood"),
)
# The two sources of a table, each with the keys that serve only the other.
_NOT_WITH_SOURCE = {
    "files": ("rivals", "checkpoint", "timeout"),
    "simulations": ("read", "fit", "choose"),
}


def with_each_file(section: Mapping[str, Any], folders: Sequence[Path]) -> dict[str, Any]:
    """Return the section with its `files` listed one by one, and in `made_by` the model of each.

    A pattern that matches nothing stays as it is, for a later check to report.
    """
    given = section.get("files", [])
    by_model = given if isinstance(given, Mapping) else {None: given}
    found: dict[tuple[str, str | None], None] = {}
    for model, patterns in by_model.items():
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            found |= dict.fromkeys((path, model) for path in _matches(pattern, folders))
    if not found:
        return dict(section)
    return {**section, "files": [path for path, _ in found], "made_by": [name for _, name in found]}


def _matches(pattern: str, folders: Sequence[Path]) -> list[str]:
    """Return the one set of files that a pattern means from any of these folders."""
    sets = [paths for folder in folders if (paths := matching(pattern, folder))]
    if len({tuple(path.resolve() for path in paths) for paths in sets}) > 1:
        raise AbcgError(
            f"in the configuration, {pattern!r} matches other files from {folders[0].absolute()} "
            "than from the configuration's folder. Write the whole path of those that you mean."
        )
    return [str(path) for path in sets[0]] if sets else [pattern]


def chooses(study: Study) -> bool:
    """Whether a study, or the first cell of its sweep, gives the probabilities of some models."""
    section = cells_of(study)[0].settings.get(TABLE, {})
    named = set(section.get("made_by", ()))
    return bool(section.get("choose") or section.get("rivals") or len(named) > 1)


def name_of(model: str) -> str:
    """Return what a table calls a model, which is the name of its function."""
    return model.rpartition(":")[2]


def problems(key: str, study: Study) -> Iterator[str]:
    """Yield a problem for each setting that does not go with the study's `table`, or its lack."""
    if TABLE not in study:
        if TABLE in study["methods"]:
            yield f"{key} needs a section `table`, with its files or its simulations"
        return
    for other in _NOT_WITH_A_TABLE:
        if other in study:
            yield f"{key}.{other} cannot go with `table`; give it a study of its own"
    if set(study["methods"]) - {TABLE, *study}:
        yield f"{key}.methods can only be [table]; give the others a study of their own"
    yield from _source_problems(key, study)
    yield from _model_problems(key, study)


def _source_problems(key: str, study: Study) -> Iterator[str]:
    """Yield a problem for each setting that is meant only for files, or only for simulations."""
    section = study[TABLE]
    sources = [source for source in _NOT_WITH_SOURCE if source in section]
    if len(sources) != 1:
        yield f"{key}.table takes either files or simulations"
        return
    for setting in _NOT_WITH_SOURCE[sources[0]]:
        if setting in section:
            yield f"{key}.table.{setting} cannot go with table.{sources[0]}; remove it"
    if "files" in section and study["runs"] != 1:  # pooled, they would count each row many times
        yield f"{key}.runs must be 1 with table.files, since every run would use the same rows"


def _model_problems(key: str, study: Study) -> Iterator[str]:
    section = study[TABLE]
    if "model" not in study:
        if "simulations" in section or "sample_prior" in study or study["options"]:
            yield f"{key} needs a model, unless it only reads a table from files"
        return
    names = [name_of(model) for model in (study["model"], *section.get("rivals", ()))]
    if len(set(names)) < len(names):
        yield f"{key}.table.rivals: each model needs a function with a name of its own"
