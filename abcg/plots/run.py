"""A stored run on one page: traces, densities against the prior, and the predictive check."""

import itertools
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from abcg.graph.labelled import observed_beside
from abcg.graph.support import Support
from abcg.plots import style
from abcg.plots.bands import draw_bands, draw_observed, source_of
from abcg.plots.banner import page, warnings_of
from abcg.plots.density import UNBOUNDED, draw_density, view

_ROW_HEIGHT = 0.95
_PANELS, _PANELS_ACROSS = 8, 4
_TRACE_POINTS = 2000
_MOST_APART = 20  # values of a group that a panel has room for as separate bars

Index = dict[Hashable, int]


def plot_run(tree: xr.DataTree, rows: int = 10) -> Figure:
    """Draw the first entries of each variable, `rows` in all. Call it inside `style.theme()`."""
    posterior = tree["posterior"]
    method = posterior.attrs.get("method", "gibbs")
    colour = style.COLOURS.get(method, style.COLOURS["gibbs"])
    prior = tree["prior"].data_vars if "prior" in tree.children else {}
    entries = share_out([entries_of(v) for v in posterior.data_vars.values()], rows)
    checks = _predictive_panels(tree)

    heights = [_ROW_HEIGHT * len(entries) + 0.7]
    if checks:
        heights.append(1.35 * -(-len(checks) // _PANELS_ACROSS) + 0.7)
    figure, body = page(sum(heights), warnings_of(tree))
    parts = body.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]

    axes = parts[0].subplots(len(entries), 2, squeeze=False, width_ratios=[3, 2])
    for (variable, index), (trace, margin) in zip(entries, axes, strict=True):
        draws = variable.isel(index).transpose("chain", "draw").to_numpy().astype(float)
        before = prior[variable.name].isel(index).to_numpy() if variable.name in prior else None
        _draw_trace(trace, draws)
        _draw_margin(margin, draws, before, colour)
        trace.set_ylabel(label_of(variable, index, 15))
        margin.set_ylabel("Density")
    axes[-1, 0].set_xlabel("Draw (one colour a chain)")
    axes[-1, 1].set_xlabel("Value")
    total = sum(v.size for v in posterior.data_vars.values())
    total //= posterior.sizes["chain"] * posterior.sizes["draw"]
    axes[0, 0].set_title(_counted("Traces", len(entries), total, "quantities"))
    _legend_above(axes[0, 1])

    if checks:
        _draw_checks(
            parts[1], checks, source_of(tree["posterior_predictive"]) or "Predictive check"
        )
    return figure


def entries_of(variable: xr.DataArray) -> Iterator[tuple[xr.DataArray, Index]]:
    dims = [dim for dim in variable.dims if dim not in ("chain", "draw")]
    for position in np.ndindex(*(variable.sizes[dim] for dim in dims)):
        yield variable, dict(zip(dims, position, strict=True))


def share_out(
    variables: list[Iterator[tuple[xr.DataArray, Index]]], rows: int
) -> list[tuple[xr.DataArray, Index]]:
    """Take entries from the variables in turn, so that many groups crowd nothing else out."""
    firsts = [list(itertools.islice(entries, rows)) for entries in variables]
    turns = sorted((turn, n) for n, entries in enumerate(firsts) for turn in range(len(entries)))
    return [firsts[n][turn] for turn, n in sorted(turns[:rows], key=lambda pair: pair[::-1])]


def label_of(variable: xr.DataArray, index: Index, length: int) -> str:
    name = style.literal(variable.name, length)
    where = ", ".join(str(variable[dim].values[position]) for dim, position in index.items())
    if not index:
        return name
    where = f"[{style.literal(where, length - 2)}]"
    return name + "\n" * (len(name + where) >= length) + where


def _counted(title: str, shown: int, total: int, things: str) -> str:
    return title if shown == total else f"{title} ({shown} of {total:,} {things})"


def _legend_above(ax: Axes) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0)


def _draw_trace(ax: Axes, draws: NDArray[np.float64]) -> None:
    kept = np.arange(0, draws.shape[1], -(-draws.shape[1] // _TRACE_POINTS))
    ax.plot(kept, draws[:, kept].T, linewidth=0.4, alpha=0.7)
    ax.margins(x=0)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def _draw_margin(
    ax: Axes, draws: NDArray[np.float64], prior: NDArray[np.float64] | None, colour: object
) -> None:
    low, high = view(draws)
    support = UNBOUNDED
    if prior is not None:
        # Show the prior as far as leaves the posterior a third of the axis.
        support = Support(prior.ravel()).bounds(including=draws)
        wide = view(draws, prior)
        width = high - low
        low, high = max(wide[0], low - width), min(wide[1], high + width)
        margin = 0.03 * (high - low)
        low, high = max(low, support[0] - margin), min(high, support[1] + margin)
        draw_density(ax, prior, support, (low, high), **style.PRIOR)
    draw_density(ax, draws, support, (low, high), color=colour, label="Posterior")
    ax.set(xlim=(low, high), ylim=(0, None))


Check = tuple[str, NDArray[np.float64], NDArray[np.float64]]


def _predictive_panels(tree: xr.DataTree) -> list[Check]:
    """A title, the data (observations) and their replicates (draws, observations), by group."""
    if not {"posterior_predictive", "observed_data"} <= set(tree.children):
        return []
    panels, replicates = [], tree["posterior_predictive"]
    seen = observed_beside(tree, "posterior_predictive")[0]
    observed = [v for name, v in seen.data_vars.items() if name in replicates]
    # One panel for each series; with one value a group, one panel for all the groups.
    squeezed = [v.squeeze(v.dims[-1]) if v.ndim > 1 and v.shape[-1] == 1 else v for v in observed]
    leading = [entries_of(v.isel({v.dims[-1]: 0}, drop=True)) for v in squeezed]
    for variable, index in share_out(leading, _PANELS):
        data = seen[str(variable.name)].isel(index).to_numpy().ravel()
        simulated = replicates[str(variable.name)].isel(index).to_numpy().reshape(-1, data.size)
        present = np.isfinite(data)
        panels.append((label_of(variable, index, 24), data[present], simulated[:, present]))
    return panels


def _draw_checks(part: SubFigure, checks: list[Check], heading: str) -> None:
    axes = style.panels(part, len(checks), _PANELS_ACROSS)
    for ax, (title, data, simulated) in zip(axes, checks, strict=True):
        positions = np.arange(1, data.size + 1)
        draw_observed(ax, positions, data)
        draw_bands(ax, positions, simulated.astype(float), joined=data.size > _MOST_APART)
        ax.set(title=title, xlim=(0.5, data.size + 0.5))
        ax.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    part.supxlabel("Position in the data")
    part.supylabel("Value")
    handles, labels = axes[0].get_legend_handles_labels()
    part.legend(handles, labels, loc="outside upper center", ncols=4, title=heading)
