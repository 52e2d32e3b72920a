"""Data as a run stores them, side by side in groups, turned back into one row for each value."""

import numpy as np
import pandas as pd
import xarray as xr

from abcg.graph.labelled import names_along, plate_of

POSITION = "position"


def as_rows(data: xr.DataArray, constants: xr.Dataset) -> pd.DataFrame:
    """Describe each value of ``data`` in a row, in the order of ``ravel``, padding included.

    The row has its group, its position from 1 in that, and the ``constants`` that line up with it.
    """
    last = data.dims[-1]
    plate = plate_of(data)
    columns = {str(dim): xr.Variable(dim, data[dim].values) for dim in data.dims[:-1]}
    columns.setdefault(POSITION, xr.Variable(last, np.arange(1, data.sizes[last] + 1)))
    if names := names_along(data):
        columns.setdefault("name", xr.Variable(last, names))
    for name, constant in _by_column(constants).items():
        column = constant.variable
        if constant.dims[-1:] == (f"{name}_dim_0",) and column.shape[-1] == data.sizes[last]:
            # One value for each position, such as a grid of times.
            column = xr.Variable((*column.dims[:-1], last), column.values)
        if set(column.dims) <= {plate, last} and column.ndim:
            columns[str(name)] = column
    return pd.DataFrame(
        {name: column.set_dims(data.sizes).values.ravel() for name, column in columns.items()}
    )


def _by_column(constants: xr.Dataset) -> dict[str, xr.DataArray]:
    """The constants, with its own columns in place of each covariate that is made of several."""
    found: dict[str, xr.DataArray] = {}
    for name, constant in constants.data_vars.items():
        axis = f"{name}_dim_0"
        if axis in constant.coords and constant[axis].dtype.kind in "UO":
            labels = constant[axis].values
            found |= {str(label): constant.isel({axis: at}) for at, label in enumerate(labels)}
        else:
            found[str(name)] = constant
    return found
