"""The figures of a user's study, and how any figure of the workflow is written."""

import math
import warnings
from collections.abc import Callable
from itertools import chain
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from xarray import DataTree

from abcg.analysis.prior import sample_prior
from abcg.errors import AbcgWarning
from abcg.graph.model import Model
from abcg.graph.support import Support
from abcg.io.loading import load_model, read_data, user_errors
from abcg.io.new_rows import model_and_new_rows
from abcg.plots import style
from abcg.plots.banner import page
from abcg.plots.comparison import plot_comparison
from abcg.plots.density import draw_density
from abcg.plots.figures import plot
from abcg.plots.graph import draw_graph, positions
from abcg.plots.run import entries_of, label_of, share_out
from abcg.studies import charts
from abcg.studies.artefacts import rivals
from abcg.studies.cell_runs import first_runs, runs_by_cell
from abcg.studies.config import Config
from abcg.studies.panels import DrawsByMethod, common_view, draw_posteriors, draws_by_method
from abcg.studies.paths import Study
from abcg.studies.replicates.figures import simulation_figure
from abcg.studies.replicates.summary import summary_of
from abcg.studies.results import Array, RepeatedRuns, Results, StoredRun
from abcg.studies.scores import score
from abcg.studies.sweep import cells_of, swept_keys
from abcg.studies.tables import comparison, cost, estimates

_COLUMNS = 3  # of panels, across a page
_MOST_PANELS = 11  # of posteriors; with the predictive distance they fill four rows
_PANEL_INCHES = 1.6  # the height of a row of panels
_LEGEND_INCHES = 0.4
_LONGEST_LABEL = 30  # in characters, under a panel
_NODE_INCHES = 1.0  # from one node of a model's graph to the next
_GRAPH_MARGIN = 1.2  # around the outermost nodes, in the same steps
_FRESH_DRAWS = 100  # of the data, for a run that has stored no predictions


def write_figure(draw: Callable[[], Figure], stem: Path) -> None:
    """Draw a figure in the house style, and write it as .png and .pdf."""
    with style.theme():
        fig = draw()
        style.save(fig, stem.with_suffix(".png"))
        # The layout is half the cost of saving, and it is settled by now.
        fig.set_layout_engine("none")
        style.save(fig, stem.with_suffix(".pdf"))


def study_figure(name: str, results: Results, studies: Config) -> Figure:
    """Draw the figure that has one of the names of `study_artefacts`."""
    topic, _, study = name.partition("_")
    if topic == "study":
        return _posteriors(results, study)
    if topic == "comparison":
        return _comparison(results, studies, study)
    if "simulate" in studies[study]:
        summary = summary_of(results, study, studies[study])
        return simulation_figure(topic, summary, swept_keys(studies[study]))
    if topic in ("sweep", "cost", "time"):
        return _of_all_cells(topic, results, study, studies[study])
    return _of_first_cell(topic, results, studies, study)


def _of_all_cells(topic: str, results: Results, name: str, study: Study) -> Figure:
    """Draw the estimates of each cell and method, or their distances from the reference."""
    by_cell = runs_by_cell(results, name, study)
    runs = {run.name: run for each in by_cell for run in each.runs.runs}
    warned = sum(bool(run.warnings) for run in runs.values())
    banner = [f"{warned} of {len(runs)} runs warned; the report says why"] if warned else []
    if topic != "sweep":
        chart = charts.Chart(cost(results, name, study).rows, swept_keys(study), banner)
        spent = "simulations" if topic == "cost" else "cpu_seconds"
        return charts.against_cost(chart, "wasserstein", spent)
    rows = estimates(results, name, study).rows
    rows.sort(key=lambda row: bool(row["group"]))  # the shared parameters are shown first
    for row in rows:
        if row["group"]:
            row["parameter"] += f"[{row['group']}]"
    return charts.intervals(charts.Chart(rows, swept_keys(study), banner))


def _of_first_cell(topic: str, results: Results, studies: Config, study: str) -> Figure:
    """Draw the model, or its predictions. A sweep's first combination stands for all."""
    settings = cells_of(studies[study])[0].settings
    if "model" not in settings:  # a reference table from files, whose run stores its predictions
        return plot(_first_run(results, studies, study).tree(), responses=[])
    with user_errors(settings["model"]):
        if topic == "graph":
            return _graph(_model(settings))
        if topic == "prior":
            return _prior_check(settings)
        run = _first_run(results, studies, study).tree()
        if topic == "forecast":
            return _forecast(run, settings)
        return _predictive_check(run, settings)


def _first_run(results: Results, studies: Config, study: str) -> StoredRun:
    """Return the first run of a study's first method."""
    return first_runs(results, study, studies[study]).first


def _model(study: Study) -> Model:
    with warnings.catch_warnings(action="ignore", category=AbcgWarning):  # the runs store them
        data = read_data(study["model"], study["data"], **study["read"]).data
        return load_model(study["model"], data, study["options"])


def _comparison(results: Results, studies: Config, study: str) -> Figure:
    warned = [
        f"in '{rival}', {text}"
        for rival in rivals(studies, study)
        for text in _first_run(results, studies, rival).warnings
    ]
    return plot_comparison(comparison(results, studies, study).rows, warned)


def _prior_check(study: Study) -> Figure:
    with warnings.catch_warnings(action="ignore", category=AbcgWarning):  # the figure shows them
        return plot(sample_prior(_model(study), seed=0, **study["sample_prior"]))


def _predictive_check(run: DataTree, study: Study) -> Figure:
    # Stored predictions cost no simulation, and a simulator may be slow.
    model = None if "posterior_predictive" in run.children else _model(study)
    return plot(run, model, responses=[], draws=_FRESH_DRAWS)


def _forecast(run: DataTree, study: Study) -> Figure:
    """Draw what a run predicts for the rows of `predict.table`, or else for the fitted rows."""
    settings = dict(study["predict"])
    if "table" not in settings:
        return plot(run, _model(study), **settings)
    spec = study["model"]
    new = read_data(spec, settings.pop("table"), **study["read"] | {"where": None}).data
    with warnings.catch_warnings(action="ignore", category=AbcgWarning):  # the runs store them
        data = read_data(spec, study["data"], **study["read"]).data
        given_data = settings.get("given_data", False)
        model, table = model_and_new_rows(spec, data, new, study["options"], given_data=given_data)
    return plot(run, model, table=table, **settings)


def _graph(model: Model) -> Figure:
    columns, rows = np.ptp(list(positions(model)[0].values()), axis=0) + _GRAPH_MARGIN
    inches = min(_NODE_INCHES, style.PAGE / columns)
    fig = style.figure(inches * columns, inches * rows)
    draw_graph(fig.subplots(), model)
    return fig


def _posteriors(results: Results, study: str) -> Figure:
    """Draw a panel of densities for each of the first scalars, and one of predictive distances."""
    rows = results.require("studies", study)
    first = rows[0].first.tree()
    shared_first = sorted(first["posterior"].data_vars.values(), key=lambda variable: variable.size)
    scalars = share_out([entries_of(variable) for variable in shared_first], _MOST_PANELS)
    priors = first["prior"].data_vars if "prior" in first.children else {}
    is_scored = rows[0].method != "table"  # a reference table gives no predictive distance
    panels = len(scalars) + 1 if is_scored else len(scalars)
    height = _LEGEND_INCHES + _PANEL_INCHES * math.ceil(panels / _COLUMNS)
    fig, body = page(height, _warnings_by_method(rows))
    axes = style.panels(body, panels, _COLUMNS)
    for number, (ax, (variable, index)) in enumerate(zip(axes, scalars, strict=False)):
        name = str(variable.name)
        prior = priors[name].isel(index).values.ravel() if name in priors else None
        _draw_scalar(ax, draws_by_method(rows, name, *index.values()), prior)
        ax.set_xlabel(label_of(variable, index, _LONGEST_LABEL))
        ax.set_ylabel("" if number % _COLUMNS else "Density")
    if is_scored:
        _draw_scores(axes[-1], rows)
    style.legend(body)
    return fig


def _draw_scalar(ax: Axes, samples: DrawsByMethod, prior: Array | None) -> None:
    """Draw one scalar's posteriors, over the draws of its prior if the run has stored those."""
    limits = common_view(samples)
    if prior is None:
        draw_posteriors(ax, samples, limits)
        return
    support = Support(prior).bounds(including=np.concatenate([*chain(*samples.values())]))
    prior_peak = draw_density(ax, prior, support, limits, **style.PRIOR)
    draw_posteriors(ax, samples, limits, support, prior_peak)


def _warnings_by_method(rows: list[RepeatedRuns]) -> list[str]:
    """For each method whose runs warned, say how many did, and give the first warning."""
    found = []
    for row in rows:
        if warned := [run for run in row.runs if run.warnings]:
            count = f"{len(warned)} of {len(row.runs)} runs of {row.method} warned"
            found.append(f"{count}, first that {warned[0].warnings[0]}")
    return found


def _draw_scores(ax: Axes, rows: list[RepeatedRuns]) -> None:
    """Draw each run's posterior-predictive distance, with a method's runs side by side."""
    for place, row in enumerate(rows):
        by_run = score(row).by_run
        offsets = np.linspace(-0.2, 0.2, by_run.size + 2)[1:-1]
        ax.plot(place + offsets, by_run, style.MARKERS[row.method], color=style.COLOURS[row.method])
    ax.set_xticks(range(len(rows)), [row.method for row in rows])
    ax.set(xlim=(-0.5, len(rows) - 0.5), xlabel="Method", ylabel="Predictive distance")
