"""The predictive check of summaries that have names: a panel for each, on its own scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from abcg.graph.labelled import names_along, observed_beside, plate_of
from abcg.graph.structure import require_known
from abcg.plots import style
from abcg.plots.bands import draw_bands, draw_observed, tint


@dataclass(frozen=True)
class SummaryPage:
    """The sizes of the panels. Heights are in inches."""

    most_panels: int = 48  # of more, those are drawn whose data lie furthest out
    panels_across: int = 4
    row_height: float = 1.3
    label_height: float = 0.25  # below the panels
    bins: int = 25
    tail: float = 0.005  # the share of the predictions that the axis may leave out at each end
    depth: float = 0.5  # of the bars' tint
    most_groups: int = 12  # in one panel
    most_level_labels: int = 2  # of groups; more are turned on their side


_PAGE = SummaryPage()


class NamedSummary(NamedTuple):
    """One summary of the data, with its predictions."""

    name: str
    groups: Sequence[str]  # their labels, or none for data with no plate
    observed: NDArray[np.float64]  # (groups,)
    simulated: NDArray[np.float64]  # (draws, groups)

    @property
    def tail_share(self) -> float:
        """The share of the predictions that lie as far out as the data, in the worst group."""
        below = (self.simulated <= self.observed).mean(axis=0)
        above = (self.simulated >= self.observed).mean(axis=0)
        return float(np.minimum(below, above)[np.isfinite(self.observed)].min(initial=1))


def named_summaries(data: xr.Dataset, predicted: xr.Dataset) -> list[NamedSummary]:
    """Each name along the last axis of these data, with what was predicted for it."""
    found = []
    for node, observed in data.data_vars.items():
        names = names_along(observed)
        if not names or node not in predicted:
            continue
        plate = plate_of(observed)
        groups = [] if plate is None else [str(label) for label in observed[plate].values]
        values = observed.values.astype(float).reshape(-1, len(names))
        draws = predicted[node].transpose(..., *observed.dims).values.astype(float)
        draws = draws.reshape(-1, *values.shape)
        for index, name in enumerate(names):
            found.append(NamedSummary(name, groups, values[:, index], draws[..., index]))
    return found


def stored_summaries(run: xr.DataTree, group: str = "posterior_predictive") -> list[NamedSummary]:
    """A run's named data with their predictions in a ``group``, and its named summaries."""
    found = []
    if {group, "observed_data"} <= set(run.children):
        found += named_summaries(observed_beside(run, group)[0], run[group].to_dataset())
    if "predictive_summaries" in run.children:
        observed = run["observed_summaries"].to_dataset()
        found += named_summaries(observed, run["predictive_summaries"].to_dataset())
    return found


def in_groups(summaries: list[NamedSummary], groups: Sequence[Any] | None) -> list[NamedSummary]:
    """Cut the summaries that have groups down to these, if any are asked for."""
    if groups is None:
        return summaries
    wanted = [str(group) for group in np.atleast_1d(np.array(groups, object))]
    cut = []
    for summary in summaries:
        if summary.groups:
            require_known("groups=", wanted, summary.groups, "a group")
            at = [summary.groups.index(group) for group in wanted]
            summary = NamedSummary(
                summary.name, wanted, summary.observed[at], summary.simulated[:, at]
            )
        cut.append(summary)
    return cut


def height_of(summaries: Sequence[NamedSummary]) -> float:
    """The inches that ``draw_summaries`` needs."""
    rows = math.ceil(min(len(summaries), _PAGE.most_panels) / _PAGE.panels_across)
    return _PAGE.row_height * rows + _PAGE.label_height


def draw_summaries(part: SubFigure, summaries: Sequence[NamedSummary]) -> None:
    """Draw a panel for each summary or, if they are too many, for those that fit worst."""
    worst = np.argsort([summary.tail_share for summary in summaries], kind="stable")
    shown = [summaries[index] for index in sorted(worst[: _PAGE.most_panels])]
    rows = math.ceil(len(shown) / _PAGE.panels_across)
    axes = style.panels(part, len(shown), math.ceil(len(shown) / rows))
    for ax, summary in zip(axes, shown, strict=True):
        ax.set_title(style.literal(summary.name, 24))
        if summary.groups:
            _draw_groups(ax, summary)
        else:
            _draw_histogram(ax, summary.observed[0], summary.simulated[:, 0])
    label = "Summaries"
    if len(shown) < len(summaries):
        label = f"The {len(shown)} of {len(summaries):,} summaries whose data lie furthest out"
    groups = max(len(summary.groups) for summary in shown)
    if groups > _PAGE.most_groups:
        label += f", in the first {_PAGE.most_groups} of {groups:,} groups"
    part.supxlabel(label)


def _draw_histogram(ax: Axes, observed: float, simulated: NDArray[np.float64]) -> None:
    """Draw the predictions of one number, and a line where it was observed."""
    finite = simulated[np.isfinite(simulated)]
    if len(finite):
        low, high = np.quantile(finite, [_PAGE.tail, 1 - _PAGE.tail], method="nearest")
        width = (high - low) / _PAGE.bins or (abs(low) or 1) / _PAGE.bins
        if (finite == np.round(finite)).all():  # each bar then holds equally many whole numbers
            width = np.ceil(width)
            low -= 0.5
        elif low == high:
            low -= width / 2
        edges = low + width * np.arange(math.floor((high - low) / width) + 2)
        counts, _ = np.histogram(finite, edges)
        ax.stairs(counts, edges, fill=True, color=tint(_PAGE.depth), label="Predicted")
    if np.isfinite(observed):
        ax.axvline(observed, color="k", linewidth=1.2, label="Observed")
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)


def _draw_groups(ax: Axes, summary: NamedSummary) -> None:
    """Draw the first groups side by side, each with its predictive intervals."""
    labels = [style.literal(group, 8) for group in summary.groups[: _PAGE.most_groups]]
    places = np.arange(len(labels))
    draw_observed(ax, places, summary.observed[places])
    draw_bands(ax, places, summary.simulated[:, places], joined=False)
    ax.set_xticks(places, labels, rotation=90 if len(labels) > _PAGE.most_level_labels else 0)
    ax.set_xlim(-0.5, len(labels) - 0.5)
