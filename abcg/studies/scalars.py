"""The scalars of a run, under the names that a study's tables give them."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import xarray as xr

from abcg.graph.labelled import plate_of
from abcg.studies.results import Array


class Scalar(NamedTuple):
    """One number of a posterior."""

    parameter: str  # with the component of a vector, as in `beta[0]`
    group: str  # empty for a shared parameter


def scalars_of(variable: xr.DataArray) -> Iterator[Scalar]:
    """Yield each scalar of a variable, in the order of its values and of `summarize`."""
    dims = [dim for dim in variable.dims if dim not in ("chain", "draw")]
    plate = plate_of(variable)
    for position in itertools.product(*(variable[dim].values for dim in dims)):
        labels = dict(zip(dims, map(str, position), strict=True))
        group = labels.pop(plate, "")
        components = f"[{', '.join(labels.values())}]" if labels else ""
        yield Scalar(f"{variable.name}{components}", group)


def scalar_draws(run: xr.DataTree) -> Iterator[tuple[Scalar, Array]]:
    """Yield each real scalar of a run's posterior, with the draws of all its chains."""
    for variable in run["posterior"].data_vars.values():
        if variable.dtype.kind in "biuf":
            values = variable.transpose("chain", "draw", ...).values.astype(float)
            columns = values.reshape(values.shape[0] * values.shape[1], -1).T
            yield from zip(scalars_of(variable), columns, strict=True)
