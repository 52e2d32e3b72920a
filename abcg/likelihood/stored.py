"""Trained likelihoods as plain arrays, in a group of a run. Reading one executes nothing.

``schema.py`` says which parts there are, and docs/storage.md how they are laid out.
"""

from collections.abc import Mapping

import xarray as xr

from abcg.errors import AbcgError
from abcg.graph import nested
from abcg.likelihood import schema
from abcg.likelihood.trained import Trained

GROUP = "surrogate"


def as_dataset(trained: Mapping[str, Trained]) -> xr.Dataset:
    """Return the group that holds these likelihoods, by the names of their nodes."""
    group = nested.as_dataset(dict(trained), schema.described)
    return group.assign_attrs(format_version=schema.FORMAT_VERSION)


def of_run(run: xr.DataTree) -> dict[str, Trained]:
    """Read the likelihoods that a run holds, by node. Fields that held the user's code are None."""
    group = run.children.get(GROUP)
    if group is None:
        return {}
    version = group.attrs.get("format_version")
    if version not in range(1, schema.FORMAT_VERSION + 1):
        raise AbcgError(
            f"the run's likelihood is in format {version}, and this abcg reads formats up to "
            f"{schema.FORMAT_VERSION}. Upgrade abcg to use it"
        )
    return nested.from_group(group, schema.built)
