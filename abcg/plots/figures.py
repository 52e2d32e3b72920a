"""`abcg.plot`: a run on one page, or its predictions against a column."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from abcg.analysis.prediction import Prediction, prepared, stored_form
from abcg.analysis.rows import as_rows
from abcg.errors import AbcgError
from abcg.graph.labelled import dataset, observed_beside, plate_of
from abcg.graph.model import Model
from abcg.graph.simulator import Simulator
from abcg.graph.structure import require_known
from abcg.plots import style
from abcg.plots.bands import OBSERVED, PredictedRows, plot_bands, source_of
from abcg.plots.banner import warnings_of
from abcg.plots.run import plot_run

Columns = dict[Any, xr.Dataset]  # for each observed node


def plot(
    run: xr.DataTree,
    model: Model | None = None,
    table: pd.DataFrame | None = None,
    *,
    x: str | None = None,
    by: str | None = None,
    groups: Sequence[Any] | None = None,
    responses: Sequence[str] | None = None,
    draws: int = 500,
    seed: int | None = 0,
    given_data: bool = False,
) -> Figure:
    """Draw a run, and return the Matplotlib figure.

    The run alone gives its traces, its densities and its predictive check. With any other argument
    the figure has the data and their predictive bands, in a panel for each group. So has that of
    a tree from ``sample_prior``. The run's warnings, if it has any, head the figure.

    model, table, draws, seed, given_data
        Predict afresh, as ``predict`` does. Without them, the run's stored replicates are used.
    x, by
        The column on the horizontal axis, and one whose values make the panels.
    groups, responses
        Those to draw, if not the first few.
    """
    fitted = "posterior" in getattr(run, "children", ())
    if not fitted and "prior_predictive" not in getattr(run, "children", ()):
        raise AbcgError("plot needs a run, as abcg.gibbs or abcg.load returns it")
    if given_data and model is None:
        raise AbcgError("given_data needs the model: plot(run, model, table, given_data=True)")
    stored, title = "posterior_predictive" if fitted else "prior_predictive", ""
    warnings = warnings_of(run)
    with style.theme():
        if fitted and all(given is None for given in (model, table, x, by, groups, responses)):
            return plot_run(run)
        if model is not None or table is not None:
            prediction = Prediction(run, model, table, draws, seed, given_data)
            found = _predicted(prediction, model, new_rows=table is not None)
            warnings += prediction.warnings
        elif stored in run.children:
            (data, constants), simulated = observed_beside(run, stored), run[stored].to_dataset()
            found = list(_responses(data, dict.fromkeys(data, constants), simulated))
            title = source_of(simulated) if fitted else "Predicted by the prior"
        else:
            raise AbcgError("this run stores no predictions; give its model too: plot(run, model)")
        wanted = [responses] if isinstance(responses, str) else responses
        require_known("the plot", wanted or (), [r.name for r in found], "a response")
        found = [response for response in found if not wanted or response.name in wanted]
        return plot_bands(found, x, by, groups, title, warnings)


def _predicted(made: Prediction, model: Any, new_rows: bool) -> list[PredictedRows]:
    simulated = dataset(made.simulator, made.simulated, lead=("draw",))
    found = list(_responses(*_with_columns(made.simulator, made.table), simulated))
    if not new_rows:
        return found
    fitted = {r.name: r.rows for r in _responses(*_with_columns(*prepared(model)), xr.Dataset())}
    return [response._replace(fitted=fitted[response.name]) for response in found]


def _with_columns(simulator: Simulator, table: pd.DataFrame | None) -> tuple[xr.Dataset, Columns]:
    """The data, and every column of the table laid out beside them."""
    data, constants = stored_form(simulator)
    own = dict.fromkeys(data, constants)
    for node in simulator.of_kind("observed"):
        if node.rows is not None and table is not None:
            dims = [d for d in data[node.name].dims if d in (node.plate, data[node.name].dims[-1])]
            rows = node.rows[0] if node.plate is None else node.rows
            names = [n for n in (*node.reads, *table) if n not in (node.plate, *node.responses)]
            own[node.name] = xr.Dataset({n: (dims, table[n].to_numpy()[rows]) for n in names})
    return data, own


def _responses(
    data: xr.Dataset, columns: Columns, simulated: xr.Dataset
) -> Iterator[PredictedRows]:
    for name, whole in data.data_vars.items():
        plate, own = plate_of(whole), columns[name]
        others = [dim for dim in whole.dims[:-1] if dim != plate]
        for index in np.ndindex(*(whole.sizes[dim] for dim in others)):
            at = dict(zip(others, index, strict=True))
            part, labels = whole.isel(at), [whole[dim].values[i] for dim, i in at.items()]
            named = bool(labels) and isinstance(labels[0], str)
            title = labels[0] if named else f"{name}{list(index) or ''}"
            rows = as_rows(part, own).assign(**{OBSERVED: part.values.ravel().astype(float)})
            draws = np.empty((0, part.size))
            if name in simulated:
                draws = simulated[name].isel(at).transpose(..., *part.dims).values
                draws = draws.reshape(-1, part.size).astype(float)
            real = np.isfinite(draws).any(axis=0) | rows[OBSERVED].notna().to_numpy()
            yield PredictedRows(
                str(title), plate, rows[real].reset_index(drop=True), draws[:, real]
            )
