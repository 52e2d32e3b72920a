"""`abcg.plot`: a run on one page, or its predictions against a column."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from abcg.analysis.new_table import prepared, stored_form
from abcg.analysis.prediction import Prediction
from abcg.analysis.rows import as_rows
from abcg.errors import AbcgError
from abcg.graph.labelled import dataset, names_along, observed_beside, plate_of
from abcg.graph.model import Model
from abcg.graph.simulator import Simulator
from abcg.graph.structure import require_known
from abcg.plots import style, summaries
from abcg.plots.bands import OBSERVED, Appendix, PredictedRows, plot_bands, source_of
from abcg.plots.banner import warnings_of
from abcg.plots.hidden import hidden_rows
from abcg.plots.run import Index, plot_run
from abcg.plots.summaries import NamedSummary

Columns = dict[Any, xr.Dataset]  # by observed node, the columns that go with its rows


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
        With them, each hidden state and each derived node by row is drawn too. ``given_data``
        makes a state's band that of its path given the data.
    x, by
        The column on the horizontal axis, and one whose values make the panels.
    groups, responses
        Those to draw, if not the first few. States and derived nodes are named as responses are.
    """
    fitted = "posterior" in getattr(run, "children", ())
    if not fitted and "prior_predictive" not in getattr(run, "children", ()):
        raise AbcgError("plot needs a run, as abcg.gibbs or abcg.load returns it")
    if given_data and model is None:
        raise AbcgError("given_data needs the model: plot(run, model, table, given_data=True)")
    warnings = warnings_of(run)
    with style.theme():
        if fitted and all(given is None for given in (model, table, x, by, groups, responses)):
            return plot_run(run)
        if model is not None or table is not None:
            prediction = Prediction(run, model, table, draws, seed, given_data)
            found = _fresh_predictions(prediction, model, new_rows=table is not None)
            named = _fresh_summaries(prediction)
            title = _source_of_states(prediction)
            warnings += prediction.warnings
        else:
            group = "posterior_predictive" if fitted else "prior_predictive"
            found = _stored_predictions(run, group)
            named = summaries.stored_summaries(run, group)
            title = source_of(run[group]) if fitted else "Predicted by the prior"
        found, named = _select_responses(found, named, responses)
        named = summaries.in_groups(named, groups)
        draw_named = partial(summaries.draw_summaries, summaries=named)
        appendix = Appendix(summaries.height_of(named), draw_named) if named else None
        return plot_bands(found, x, by, groups, title, warnings, appendix)


def _select_responses(
    found: list[PredictedRows], named: list[NamedSummary], wanted: Sequence[str] | None
) -> tuple[list[PredictedRows], list[NamedSummary]]:
    """The responses and the summaries that are wanted, or all if none is named."""
    names = [wanted] if isinstance(wanted, str) else wanted
    known = [*(response.name for response in found), *(summary.name for summary in named)]
    vectors = [response.node for response in found if response.node]
    require_known("the plot", names or (), dict.fromkeys(known + vectors), "a response")
    names = names or known
    return (
        [response for response in found if response.name in names or response.node in names],
        [summary for summary in named if summary.name in names],
    )


def _fresh_summaries(prediction: Prediction) -> list[NamedSummary]:
    """The data that have names, with their new predictions."""
    simulated = dataset(prediction.simulator, prediction.simulated, lead=("draw",))
    return summaries.named_summaries(stored_form(prediction.simulator)[0], simulated)


def _source_of_states(prediction: Prediction) -> str:
    """A label that says whether a prediction's states, if it has any, follow the data."""
    if not prediction.series.has_states:
        return ""
    if prediction.given_data:
        return "Paths given the data"
    return "Paths simulated afresh, and not given the data"


def _stored_predictions(run: xr.DataTree, group: str) -> list[PredictedRows]:
    """Each response with the replicates that the run stores in one of its NetCDF groups."""
    if group not in run.children:
        raise AbcgError("this run stores no predictions; give its model too: plot(run, model)")
    data, constants = observed_beside(run, group)
    return list(_responses(data, dict.fromkeys(data, constants), run[group].to_dataset()))


def _fresh_predictions(prediction: Prediction, model: Any, new_rows: bool) -> list[PredictedRows]:
    """Each response with its new predictions, and then each state and each derived value by row."""
    simulator = prediction.simulator
    simulated = dataset(simulator, prediction.simulated | prediction.replicates, lead=("draw",))
    data, columns = _with_columns(simulator, prediction.table)
    responses: list[PredictedRows] = []
    hidden: dict[str, PredictedRows] = {}  # by name, since two nodes may share a derived value
    for node in simulator.of_kind("observed"):
        time = node.process.clock.time if node.process and node.process.clock else None
        for response in _responses(data[[node.name]], columns, simulated):
            is_given = response.rows[OBSERVED].notna().to_numpy() & prediction.given_data
            responses.append(response._replace(time=time, is_given=is_given))
        if node.process:
            node_data = data[node.name]
            one_response = node_data[..., 0, :] if node.has_response_axis else node_data
            described = as_rows(one_response, columns[node.name])
            hidden |= {each.name: each for each in hidden_rows(prediction, node, described)}
    # The series of a model with states have the fitted rows among them already.
    if new_rows and not prediction.series.has_states:
        return _beside_fitted_rows(model, responses, list(hidden.values()))
    return [*responses, *hidden.values()]


def _beside_fitted_rows(
    model: Model, responses: list[PredictedRows], hidden: list[PredictedRows]
) -> list[PredictedRows]:
    """Give the predictions of new rows the fitted rows, to be drawn with them."""
    fitted_data, fitted_columns = _with_columns(*prepared(model))
    fitted = {
        response.name: response.rows
        for response in _responses(fitted_data, fitted_columns, xr.Dataset())
    }
    return [
        *(response._replace(fitted=fitted[response.name]) for response in responses),
        *(each._replace(fitted=fitted.get(each.mean_of)) for each in hidden),
    ]


def _with_columns(simulator: Simulator, table: pd.DataFrame | None) -> tuple[xr.Dataset, Columns]:
    """The data, and every column of the table laid out beside them."""
    data, constants = stored_form(simulator)
    columns = dict.fromkeys(data, constants)
    for node in simulator.of_kind("observed"):
        if node.rows is None or table is None:
            continue
        data_dims = data[node.name].dims
        dims = [dim for dim in data_dims if dim in (node.plate, data_dims[-1])]
        rows = node.rows[0] if node.plate is None else node.rows
        in_data = (node.plate, *node.responses)
        read_first = (*node.with_components(node.reads), *table)
        names = [name for name in read_first if name not in in_data]
        columns[node.name] = xr.Dataset(
            {name: (dims, table[name].to_numpy()[rows]) for name in names}
        )
    return data, columns


def _responses(
    data: xr.Dataset, columns: Columns, simulated: xr.Dataset
) -> Iterator[PredictedRows]:
    """The rows of each response. An observed node with several has an axis for them."""
    for name, node_data in data.data_vars.items():
        if names_along(node_data):  # they are drawn as summaries
            continue
        plate = plate_of(node_data)
        response_dims = [dim for dim in node_data.dims[:-1] if dim != plate]
        for position in np.ndindex(*(node_data.sizes[dim] for dim in response_dims)):
            index = dict(zip(response_dims, position, strict=True))
            observed = node_data.isel(index)
            rows = as_rows(observed, columns[name])
            rows = rows.assign(**{OBSERVED: observed.values.ravel().astype(float)})
            draws = np.empty((0, observed.size))
            if name in simulated:
                draws = simulated[name].isel(index).transpose(..., *observed.dims).values
                draws = draws.reshape(-1, observed.size).astype(float)
            # Short groups are padded with rows that have neither data nor predictions.
            kept = np.isfinite(draws).any(axis=0) | rows[OBSERVED].notna().to_numpy()
            title = _response_title(node_data, index)
            yield PredictedRows(title, plate, rows[kept].reset_index(drop=True), draws[:, kept])


def _response_title(node_data: xr.DataArray, index: Index) -> str:
    """A response's own name if it has one, or else its node's with its place, as in "y[1]"."""
    if not index:
        return str(node_data.name)
    dim, position = next(iter(index.items()))
    label = node_data[dim].values[position]
    return str(label) if isinstance(label, str) else f"{node_data.name}{list(index.values())}"
