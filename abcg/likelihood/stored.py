"""Trained likelihoods as plain arrays, in a group of a run. Reading one executes nothing.

``schema.py`` says which parts there are, and docs/storage.md how they are laid out.
"""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

import xarray as xr

from abcg.errors import AbcgError
from abcg.graph import nested
from abcg.likelihood import schema
from abcg.likelihood.trained import Trained

GROUP = "surrogate"


def as_dataset(trained: Mapping[str, Trained]) -> xr.Dataset:
    """The group that holds these likelihoods, by the names of their nodes."""
    group = nested.as_dataset(dict(trained), _described)
    return group.assign_attrs(format_version=schema.FORMAT_VERSION)


def of_run(run: xr.DataTree) -> dict[str, Trained]:
    """The likelihoods that a run holds. An emulated one still lacks its noise."""
    if (group := run.children.get(GROUP)) is None:
        return {}
    version = group.attrs.get("format_version")
    if version not in range(1, schema.FORMAT_VERSION + 1):
        raise AbcgError(
            f"the run's likelihood is in format {version}, and this abcg reads formats up to "
            f"{schema.FORMAT_VERSION}. Upgrade abcg to use it"
        )
    return nested.from_group(group, _built)


def _described(value: object) -> tuple[str, dict[str, Any]] | None:
    """An object's stored name and fields, if it is one of the schema's parts."""
    home = schema.home_of(type(value))
    for name, part in schema.PARTS.items():
        if part.home == home:
            return name, {
                field: None if field in part.code else getattr(value, part.attribute(field))
                for field in part.fields
            }
    return None


def _built(name: str, fields: Mapping[str, Any]) -> object:
    """The object that a stored part stands for."""
    part = schema.PARTS[name]
    fields = {**part.defaults, **fields}
    if fields.keys() != set(part.fields):
        raise ValueError(f"{name} has the fields {list(fields)}")
    kind = resolve_name(part.home)
    attributes = {part.attribute(field): value for field, value in fields.items()}
    if issubclass(kind, tuple):
        return kind(**attributes)
    built = object.__new__(kind)  # some constructors take simulations, and fit them
    vars(built).update(attributes)
    return built
