"""A stored run on one page: traces, densities against the prior, and the predictive check."""

import itertools
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from abcg.graph.labelled import names_along, observed_beside
from abcg.graph.support import Support
from abcg.plots import style, summaries
from abcg.plots.bands import draw_bands, draw_observed, source_of
from abcg.plots.banner import page, warnings_of
from abcg.plots.density import UNBOUNDED, draw_density, view

Index = dict[Hashable, int]  # a position along each dimension but those of chains and draws
Entry = tuple[xr.DataArray, Index]  # one scalar quantity of a variable


@dataclass(frozen=True)
class RunPage:
    """The sizes of a run's page. Heights are in inches."""

    trace_height: float = 0.95  # of the row of one quantity
    check_height: float = 1.35  # of a row of predictive panels
    heading_height: float = 0.7  # of each part's title, legend and labels
    legend_height: float = 0.4  # above the summaries
    most_checks: int = 8  # predictive panels
    checks_across: int = 4
    trace_points: int = 2000  # a longer chain is thinned to about so many
    most_bars: int = 20  # a group with more values gets a band, and not a bar for each
    bound_margin: float = 0.03  # of a density's axis, shown beyond a bound of the support


_PAGE = RunPage()


class _PredictivePanel(NamedTuple):
    title: str
    observed: NDArray[np.float64]  # (observations,)
    simulated: NDArray[np.float64]  # (draws, observations)


def plot_run(tree: xr.DataTree, rows: int = 10) -> Figure:
    """Draw the first entries of each variable, `rows` in all. Call it inside `style.theme()`."""
    variables = tree["posterior"].data_vars.values()
    entries = share_out([entries_of(variable) for variable in variables], rows)
    checks = _predictive_panels(tree)

    heights = [_PAGE.trace_height * len(entries) + _PAGE.heading_height]
    if checks:
        check_rows = math.ceil(len(checks) / _PAGE.checks_across)
        heights.append(_PAGE.check_height * check_rows + _PAGE.heading_height)
    named = summaries.stored_summaries(tree)
    if named:
        heights.append(summaries.height_of(named) + _PAGE.legend_height)
    figure, body = page(sum(heights), warnings_of(tree))
    parts = body.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]

    _draw_entries(parts[0], tree, entries)
    if checks:
        heading = source_of(tree["posterior_predictive"]) or "Predictive check"
        _draw_checks(parts[1], checks, heading)
    if named:
        summaries.draw_summaries(parts[-1], named)
        heading = source_of(tree["posterior_predictive"]) or "Predictive check"
        style.legend(parts[-1], title="" if checks else heading)
    return figure


def entries_of(variable: xr.DataArray) -> Iterator[Entry]:
    """Each scalar quantity of a variable, such as its value in one group."""
    dims = [dim for dim in variable.dims if dim not in ("chain", "draw")]
    for position in np.ndindex(*(variable.sizes[dim] for dim in dims)):
        yield variable, dict(zip(dims, position, strict=True))


def share_out(variables: list[Iterator[Entry]], rows: int) -> list[Entry]:
    """Take `rows` entries from the variables in turn, so that many groups crowd nothing else out.

    They are returned variable by variable.
    """
    firsts = [list(itertools.islice(entries, rows)) for entries in variables]
    in_turns = sorted(
        (turn, variable) for variable, entries in enumerate(firsts) for turn in range(len(entries))
    )
    taken = sorted((variable, turn) for turn, variable in in_turns[:rows])
    return [firsts[variable][turn] for variable, turn in taken]


def label_of(variable: xr.DataArray, index: Index, length: int) -> str:
    """A label such as "mu[north]", on two lines if one of `length` characters is too short."""
    name = style.literal(variable.name, length)
    if not index:
        return name
    labels = ", ".join(str(variable[dim].values[position]) for dim, position in index.items())
    subscript = f"[{style.literal(labels, length - 2)}]"
    separator = "\n" if len(name + subscript) >= length else ""
    return name + separator + subscript


def _draw_entries(part: SubFigure, tree: xr.DataTree, entries: list[Entry]) -> None:
    """Draw a row for each entry: the trace of its chains, and its density beside the prior's."""
    posterior = tree["posterior"]
    method = posterior.attrs.get("method", "gibbs")
    colour = style.COLOURS.get(method, style.COLOURS["gibbs"])
    prior = tree["prior"].data_vars if "prior" in tree.children else {}

    axes = part.subplots(len(entries), 2, squeeze=False, width_ratios=[3, 2])
    for (variable, index), (trace_ax, density_ax) in zip(entries, axes, strict=True):
        draws = variable.isel(index).transpose("chain", "draw").to_numpy().astype(float)
        prior_draws = None
        if variable.name in prior:
            prior_draws = prior[variable.name].isel(index).to_numpy()
        _draw_trace(trace_ax, draws)
        _draw_marginal(density_ax, draws, prior_draws, colour)
        trace_ax.set_ylabel(label_of(variable, index, 15))
        density_ax.set_ylabel("Density")
    axes[-1, 0].set_xlabel("Draw (one colour a chain)")
    axes[-1, 1].set_xlabel("Value")

    stored_values = sum(variable.size for variable in posterior.data_vars.values())
    quantities = stored_values // (posterior.sizes["chain"] * posterior.sizes["draw"])
    title = "Traces"
    if len(entries) != quantities:
        title += f" ({len(entries)} of {quantities:,} quantities)"
    axes[0, 0].set_title(title)
    axes[0, 1].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0)


def _draw_trace(ax: Axes, draws: NDArray[np.float64]) -> None:
    """Draw a line for each chain of `draws`, which is (chains, draws)."""
    kept = np.arange(0, draws.shape[1], math.ceil(draws.shape[1] / _PAGE.trace_points))
    ax.plot(kept, draws[:, kept].T, linewidth=0.4, alpha=0.7)
    ax.margins(x=0)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def _draw_marginal(
    ax: Axes, draws: NDArray[np.float64], prior: NDArray[np.float64] | None, colour: object
) -> None:
    """Draw the posterior density of one quantity, and its prior's if there are draws of that."""
    low, high = view(draws)
    support = UNBOUNDED
    if prior is not None:
        # Show the prior as far as leaves the posterior a third of the axis.
        support = Support(prior.ravel()).bounds(including=draws)
        wide = view(draws, prior)
        width = high - low
        low = max(wide[0], low - width)
        high = min(wide[1], high + width)
        margin = _PAGE.bound_margin * (high - low)
        low = max(low, support[0] - margin)
        high = min(high, support[1] + margin)
        draw_density(ax, prior, support, (low, high), **style.PRIOR)
    draw_density(ax, draws, support, (low, high), color=colour, label="Posterior")
    ax.set(xlim=(low, high), ylim=(0, None))


def _predictive_panels(tree: xr.DataTree) -> list[_PredictivePanel]:
    """The data of the first few series with their replicates, if the run stores any."""
    if not {"posterior_predictive", "observed_data"} <= set(tree.children):
        return []
    replicates = tree["posterior_predictive"]
    observed, _ = observed_beside(tree, "posterior_predictive")
    unnamed = [data for data in observed.data_vars.values() if not names_along(data)]
    series = [_series_of(data) for data in unnamed if data.name in replicates]
    panels = []
    for variable, index in share_out(series, _PAGE.most_checks):
        data = observed[str(variable.name)].isel(index).to_numpy().ravel()
        simulated = replicates[str(variable.name)].isel(index).to_numpy().reshape(-1, data.size)
        present = np.isfinite(data)
        title = label_of(variable, index, 24)
        panels.append(_PredictivePanel(title, data[present], simulated[:, present]))
    return panels


def _series_of(data: xr.DataArray) -> Iterator[Entry]:
    """An entry for each series along the last axis. Groups of one value make a single series."""
    if data.ndim > 1 and data.shape[-1] == 1:
        data = data.squeeze(data.dims[-1])
    return entries_of(data.isel({data.dims[-1]: 0}, drop=True))


def _draw_checks(part: SubFigure, checks: list[_PredictivePanel], heading: str) -> None:
    axes = style.panels(part, len(checks), _PAGE.checks_across)
    for ax, (title, data, simulated) in zip(axes, checks, strict=True):
        positions = np.arange(1, data.size + 1)
        draw_observed(ax, positions, data)
        draw_bands(ax, positions, simulated.astype(float), joined=data.size > _PAGE.most_bars)
        ax.set(title=title, xlim=(0.5, data.size + 0.5))
        ax.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    part.supxlabel("Position in the data")
    part.supylabel("Value")
    handles, labels = axes[0].get_legend_handles_labels()
    part.legend(handles, labels, loc="outside upper center", ncols=4, title=heading)
