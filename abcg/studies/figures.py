"""The figures of a user's study, and how any figure of the workflow is written."""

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
from abcg.plots.density import UNBOUNDED, draw_density
from abcg.plots.figures import plot
from abcg.plots.graph import draw_graph, positions
from abcg.plots.run import entries_of, label_of, share_out
from abcg.studies.artefacts import rivals
from abcg.studies.config import Config
from abcg.studies.panels import common_view, draw_posteriors, draws_by_method
from abcg.studies.results import RepeatedRuns, Results
from abcg.studies.scores import score
from abcg.studies.tables import comparison

_COLUMNS = 3
_MOST_PANELS = 11
_NODE_INCHES = 1.0
_FRESH_DRAWS = 100


def write_figure(draw: Callable[[], Figure], stem: Path) -> None:
    """Draw a figure in the house style, and write it as .png and .pdf."""
    with style.theme():
        fig = draw()
        style.save(fig, stem.with_suffix(".png"))
        # The layout is half the cost of saving, and it is settled by now.
        fig.set_layout_engine("none")
        style.save(fig, stem.with_suffix(".pdf"))


def study_figure(name: str, results: Results, studies: Config) -> Figure:
    """The figure with one of the names of `study_artefacts`."""
    word, _, study = name.partition("_")
    if word == "study":
        return _posteriors(results, study)
    if word == "comparison":
        compared = {
            rival: results.one("studies", rival, studies[rival]["methods"][0]).first
            for rival in rivals(studies, study)
        }
        warned = [
            f"in '{rival}', {text}" for rival, run in compared.items() for text in run.warnings
        ]
        return plot_comparison(comparison(results, studies, study).rows, warned)
    settings = studies[study]
    with user_errors(settings["model"]):
        if word == "graph":
            return _graph(_model(settings))
        if word == "prior":
            with warnings.catch_warnings(action="ignore", category=AbcgWarning):
                return plot(sample_prior(_model(settings), seed=0, **settings["sample_prior"]))
        run = results.one("studies", study, settings["methods"][0]).first.tree()
        if word == "forecast":
            return _forecast(run, settings)
        # The stored replicates cost no simulation, and a simulator may be slow.
        model = None if "posterior_predictive" in run.children else _model(settings)
        return plot(run, model, responses=[], draws=_FRESH_DRAWS)


def _model(study: Config) -> Model:
    with warnings.catch_warnings(action="ignore", category=AbcgWarning):  # The runs store them.
        data = read_data(study["model"], study["data"], **study["read"]).data
        return load_model(study["model"], data, study["options"])


def _forecast(run: DataTree, study: Config) -> Figure:
    asked = dict(study["predict"])
    if "table" not in asked:
        return plot(run, _model(study), **asked)
    spec = study["model"]
    new = read_data(spec, asked.pop("table"), **study["read"] | {"where": None}).data
    with warnings.catch_warnings(action="ignore", category=AbcgWarning):  # The runs store them.
        data = read_data(spec, study["data"], **study["read"]).data
        given_data = asked.get("given_data", False)
        model, table = model_and_new_rows(spec, data, new, study["options"], given_data=given_data)
    return plot(run, model, table=table, **asked)


def _graph(model: Model) -> Figure:
    columns, rows = np.ptp(list(positions(model)[0].values()), axis=0) + 1.2
    inches = min(_NODE_INCHES, style.PAGE / columns)
    fig = style.figure(inches * columns, inches * rows)
    draw_graph(fig.subplots(), model)
    return fig


def _posteriors(results: Results, study: str) -> Figure:
    rows = results.require("studies", study)
    first = rows[0].first.tree()
    shared_first = sorted(first["posterior"].data_vars.values(), key=lambda v: v.size)
    scalars = share_out([entries_of(variable) for variable in shared_first], _MOST_PANELS)
    priors = first["prior"].data_vars if "prior" in first.children else {}
    fig, body = page(0.4 + 1.6 * (len(scalars) // _COLUMNS + 1), _warnings_by_method(rows))
    *axes, last = style.panels(body, len(scalars) + 1, _COLUMNS)
    for number, (ax, (variable, index)) in enumerate(zip(axes, scalars, strict=True)):
        samples = draws_by_method(rows, str(variable.name), *index.values())
        prior = (
            priors[variable.name].isel(index).values.ravel() if variable.name in priors else None
        )
        support = UNBOUNDED
        if prior is not None:
            support = Support(prior).bounds(including=np.concatenate([*chain(*samples.values())]))
        limits = common_view(samples)
        peak = 0.0 if prior is None else draw_density(ax, prior, support, limits, **style.PRIOR)
        draw_posteriors(ax, samples, limits, support, peak)
        ax.set(xlabel=label_of(variable, index, 30), ylabel="" if number % _COLUMNS else "Density")
    _draw_scores(last, rows)
    style.legend(body)
    return fig


def _warnings_by_method(rows: list[RepeatedRuns]) -> list[str]:
    """For each method whose runs warned, how many did, and the first warning."""
    found = []
    for row in rows:
        if warned := [run for run in row.runs if run.warnings]:
            count = f"{len(warned)} of {len(row.runs)} runs of {row.method} warned"
            found.append(f"{count}, first that {warned[0].warnings[0]}")
    return found


def _draw_scores(ax: Axes, rows: list[RepeatedRuns]) -> None:
    for place, row in enumerate(rows):
        by_run = score(row).by_run
        offsets = np.linspace(-0.2, 0.2, by_run.size + 2)[1:-1]
        ax.plot(place + offsets, by_run, style.MARKERS[row.method], color=style.COLOURS[row.method])
    ax.set_xticks(range(len(rows)), [row.method for row in rows])
    ax.set(xlim=(-0.5, len(rows) - 0.5), xlabel="Method", ylabel="Predictive distance")
