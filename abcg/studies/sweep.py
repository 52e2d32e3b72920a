"""A study's `sweep`: every combination of some values for some of its keys.

One combination is a *cell*. Its settings are the study's, with each swept key set to one of its
values, so a cell is itself a whole study with no sweep. A study with no sweep is its own one cell.
"""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from abcg.errors import AbcgError
from abcg.studies import schema
from abcg.studies.paths import Study

SAMPLERS = ("gibbs", "rejection", "smc", "table")  # the methods that a study can ask for
MOST_CELLS = 10_000
_LONGEST_NAME = 40  # the characters of a folder's name that spell out its cell's values

# These make no difference to any fit, or cannot vary alone.
_NOT_SWEPT = ("sweep", "download", "predict", "sample_prior", "log_likelihood")
# These say which fits are made, or how they are scored, and change no single fit.
_NOT_OF_A_FIT = ("methods", "runs", "reference", "simulate.replicates", "simulate.keep")
# A value for one of these sections is laid over the study's, key by key. Others replace it whole.
_SECTIONS = (*SAMPLERS, "options", "read", "simulate", "simulate.truth", "simulate.options")

Labels = dict[str, str]  # the value of each swept key, as text


@dataclass(frozen=True)
class Cell:
    """One combination of a sweep's values, and the settings that it gives the study."""

    labels: Labels
    settings: Study

    def name_for(self, method: str) -> str:
        """Return a name for a method's runs in this cell, or "" if no swept key affects them.

        It depends only on the values that reach the method. So cells that differ in another
        method's settings share these runs, and more values in the sweep leave it as it was.
        """
        relevant = sorted(pair for pair in self.labels.items() if self._affects(pair[0], method))
        if not relevant:
            return ""
        spelled = " ".join(f"{key.rpartition('.')[2]} {value}" for key, value in relevant)
        words = "_".join(re.findall("[A-Za-z0-9]+", spelled))[:_LONGEST_NAME]
        return f"{words}_{hashlib.sha256(json.dumps(relevant).encode()).hexdigest()[:12]}"

    def _affects(self, key: str, method: str) -> bool:
        """Whether a swept key changes the fits of a method."""
        if key == "budget":
            return "budget" not in self.settings.get(method, {})
        section = key.partition(".")[0]
        return key not in _NOT_OF_A_FIT and (section == method or section not in SAMPLERS)


def cells_of(study: Study) -> list[Cell]:
    """Return the cells of a checked study, with the last key of its sweep varying fastest."""
    if "cells" not in study:
        return [Cell({}, study)]
    return [Cell(cell["labels"], cell["settings"]) for cell in study["cells"]]


def swept_keys(study: Study) -> tuple[str, ...]:
    """Return the dotted keys that a checked study sweeps, which head its tables."""
    return tuple(study.get("sweep", ()))


def describe(labels: Mapping[str, Any]) -> str:
    """Spell out a combination, as in `simulate.groups = 5, budget = 1000`."""
    return ", ".join(f"{key} = {value}" for key, value in labels.items())


def is_method_setting(key: str) -> bool:
    """Whether a dotted key changes how the data are fitted, and neither the data nor the model."""
    return key.partition(".")[0] in (*SAMPLERS, "budget", "methods")


def read_sweep(typed: Mapping[Any, Any], rules: schema.Schema, where: str) -> dict[str, list[Any]]:
    """Return the values of each dotted key, read as they would be in that key's own place.

    `rules` are the schema of a study, and `where` names this sweep in an error.
    """
    sweep: dict[str, list[Any]] = {}
    for key, values in _flattened(typed):
        if key.partition(".")[0] in _NOT_SWEPT:
            raise AbcgError(f"{where} cannot vary {key}; write a study for each of its values")
        if not isinstance(values, list) or not values:
            raise AbcgError(f"{where}: {key} needs a list of values, such as {key}: [1, 2]")
        if key in sweep:
            raise AbcgError(f"{where} names {key} twice; join the two lists")
        rule = rules
        for part in key.split("."):
            rule = schema.child(rule, part)
        sweep[key] = [schema.coerce(value, rule) for value in values]
        _require_distinct(map(label_of, sweep[key]), f"{where}: {key}")
    count = math.prod(map(len, sweep.values()))
    if count > MOST_CELLS:
        raise AbcgError(f"{where} has {count:,} combinations; make them at most {MOST_CELLS:,}")
    return sweep


def expand(study: Study, sweep: Mapping[str, Sequence[Any]], where: str) -> Iterator[Cell]:
    """Yield a cell for each combination of the values that `read_sweep` gave."""
    for values in itertools.product(*sweep.values()):
        chosen = dict(zip(sweep, values, strict=True))
        settings = {key: value for key, value in study.items() if key != "sweep"}
        for key in sorted(chosen, key=len):  # a whole section, and then the keys within it
            try:
                settings = _with_value(settings, key.split("."), chosen[key], key in _SECTIONS)
            except LookupError as error:
                raise AbcgError(f"{where} cannot set {key}, since {error}") from None
        yield Cell(
            {key: label_of(value) for key, value in chosen.items()}, _without_nulls(settings)
        )


def label_of(value: Any) -> str:
    """Return a value as the text that stands for it in a table, which is how YAML would have it."""
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        pairs = (f"{label_of(key)}: {label_of(item)}" for key, item in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(label_of, value))}]"
    return json.dumps(value)


def _without_nulls(settings: Study) -> Study:
    """Leave out a budget, or a setting of a method, that a sweep has set to null."""
    kept = {key: value for key, value in settings.items() if (key, value) != ("budget", None)}
    for method in SAMPLERS:
        if isinstance(kept.get(method), Mapping):
            kept[method] = {key: value for key, value in kept[method].items() if value is not None}
    return kept


def _flattened(typed: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each dotted key with its values. `gibbs: {draws: [...]}` stands for `gibbs.draws`."""
    for key, values in typed.items():
        if isinstance(values, Mapping) and values:
            yield from _flattened(values, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", values


def _require_distinct(labels: Iterable[str], where: str) -> None:
    seen = set()
    for label in labels:
        if label in seen:
            raise AbcgError(f"{where} has the value {label} twice; remove one")
        seen.add(label)


def _with_value(settings: Any, path: list[str], value: Any, is_section: bool) -> Any:
    """Return a copy of some settings with a value put at a path of keys or positions."""
    if not path:
        is_merged = is_section and isinstance(settings, Mapping) and isinstance(value, Mapping)
        return {**settings, **value} if is_merged else value
    if isinstance(settings, list):
        if not path[0].isdecimal() or int(path[0]) >= len(settings):
            raise LookupError(f"the list {label_of(settings)} has no position {path[0]}")
        items = list(settings)
        position = int(path[0])
        items[position] = _with_value(items[position], path[1:], value, is_section)
        return items
    if not isinstance(settings, Mapping):
        raise LookupError(f"{label_of(settings)} has no key {path[0]!r}; sweep that value whole")
    key, rest = _first_key(settings, path)
    return {**settings, key: _with_value(settings.get(key, {}), rest, value, is_section)}


def _first_key(settings: Mapping[Any, Any], path: list[str]) -> tuple[Any, list[str]]:
    """Split a path into its first key and the rest. A key in use may be a number, or have dots."""
    by_spelling = {str(key): key for key in settings}
    for length in range(len(path), 0, -1):
        spelling = ".".join(path[:length])
        if spelling in by_spelling:
            return by_spelling[spelling], path[length:]
    return path[0], path[1:]
