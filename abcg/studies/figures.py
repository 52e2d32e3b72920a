"""The figure of a user's study, whose variables are known only from its stored runs."""

from itertools import chain, islice, zip_longest
from math import ceil

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abcg.plots import style
from abcg.plots.density import UNBOUNDED, draw_density, guess_support
from abcg.studies.panels import common_view, draw_posteriors, load
from abcg.studies.results import Replicates, Results, StoredRun
from abcg.studies.scores import score

_COLUMNS = 3
_MOST_PANELS = 11

# A variable, a position in it, and the label of that scalar.
_Scalar = tuple[str, tuple[int, ...], str]


def posteriors(results: Results, study: str) -> Figure:
    rows = results.require("studies", study)
    first = rows[0].first
    scalars = _scalars(first)
    priors = first.variables("prior")
    panels = len(scalars) + 1
    lines, columns = ceil(panels / _COLUMNS), min(panels, _COLUMNS)
    fig = style.figure(height=0.4 + 1.6 * lines)
    for number, (variable, position, label) in enumerate(scalars):
        ax = fig.add_subplot(lines, columns, number + 1)
        samples = load(rows, variable, *position)
        prior = first.draws(variable, *position, group="prior") if variable in priors else None
        support = UNBOUNDED
        if prior is not None:
            support = guess_support(prior, np.concatenate([*chain(*samples.values())]))
        limits = common_view(samples)
        peak = 0.0 if prior is None else draw_density(ax, prior, support, limits, **style.PRIOR)
        draw_posteriors(ax, samples, limits, support, peak)
        ax.set(xlabel=style.literal(label, 30), ylabel="" if number % columns else "Density")
    _draw_scores(fig.add_subplot(lines, columns, panels), rows)
    style.legend(fig)
    return fig


def _scalars(run: StoredRun) -> list[_Scalar]:
    """The first element of every variable, then the second, and so on while there is room."""
    by_variable = []
    for variable, sizes in run.variables("posterior").items():
        dimensions = list(sizes)[2:]
        labels = [run.labels(dimension) for dimension in dimensions]
        elements = []
        for position in islice(np.ndindex(*(sizes[name] for name in dimensions)), _MOST_PANELS):
            where = ", ".join(names[index] for names, index in zip(labels, position, strict=True))
            elements.append((variable, position, f"{variable}[{where}]" if position else variable))
        by_variable.append(elements)
    by_variable.sort(key=len)
    chosen = list(islice(filter(None, chain(*zip_longest(*by_variable))), _MOST_PANELS))
    return [scalar for scalar in chain(*by_variable) if scalar in chosen]


def _draw_scores(ax: Axes, rows: list[Replicates]) -> None:
    for place, row in enumerate(rows):
        by_run = score(row).by_run
        offsets = np.linspace(-0.2, 0.2, by_run.size + 2)[1:-1]
        ax.plot(place + offsets, by_run, style.MARKERS[row.method], color=style.COLOURS[row.method])
    ax.set_xticks(range(len(rows)), [row.method for row in rows])
    ax.set(xlim=(-0.5, len(rows) - 0.5), xlabel="Method", ylabel="Predictive distance")
