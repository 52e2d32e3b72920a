"""The data with their predictive bands, against a column, in a panel for each group."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from abcg.analysis.rows import POSITION
from abcg.graph.structure import require_known
from abcg.plots import style
from abcg.plots.banner import page

# The column of the observed response. No column of a user's has a space before its name.
OBSERVED = " observed"
# The level of each band, and the depth of its tint. Tints are opaque, since bars may overlap.
_TINT_BY_LEVEL = {0.9: 0.2, 0.5: 0.5}


@dataclass(frozen=True)
class BandPage:
    """The sizes of a page of predictive bands. Heights are in inches."""

    most_responses: int = 12
    most_panels: int = 12  # of one response
    most_panels_asked_for: int = 60  # where the user names the groups
    panels_across: int = 4
    row_height: float = 1.45
    fewest_rows: float = 1.6  # a single row of panels is as high as so many
    label_height: float = 0.4  # below each response's panels
    legend_height: float = 0.3
    ticks_in_panel: int = 4  # on the horizontal axis
    ticks_across_page: int = 30  # labels on the axis of a lone panel
    most_level_ticks: int = 8  # more labels are turned on their side
    most_large_marks: int = 60  # more points or bars are drawn thinner


_PAGE = BandPage()


class PredictedRows(NamedTuple):
    """The rows of one response or hidden quantity, with what was observed and predicted in each."""

    name: str
    plate: str | None  # the column of its groups
    rows: pd.DataFrame  # the columns that may go on an axis, and OBSERVED
    simulated: NDArray[np.float64]  # (draws, rows)
    fitted: pd.DataFrame | None = None  # the fitted rows, if these are others
    time: str | None = None  # the column of times, if it follows from a state
    is_given: NDArray[np.bool_] | None = None  # by row: whether the draws are given its data
    node: str = ""  # the hidden node of which it is a component, unless it is a response
    mean_of: str = ""  # the response whose mean such a component is, and whose data it shows


class Appendix(NamedTuple):
    """A further part of the page, below the bands."""

    height: float  # in inches
    draw: Callable[[SubFigure], None]


def plot_bands(
    responses: Sequence[PredictedRows],
    x: str | None,
    by: str | None,
    groups: Sequence[Any] | None,
    title: str = "",
    warnings: Sequence[str] = (),
    appendix: Appendix | None = None,
) -> Figure:
    """Draw a grid of panels for each response. Call it inside `style.theme()`.

    `x` is the column on the horizontal axis, `by` the one whose values make the panels, and
    `groups` are those to draw. Each is chosen from the rows if it is None.
    """
    known = dict.fromkeys(
        name for response in responses for name in response.rows if name != OBSERVED
    )
    require_known("the plot", filter(None, (x, by)), known, "a column that it has")
    asked_for = {x, by} - {None}
    usable = [response for response in responses if asked_for <= set(response.rows)]
    shown = (usable or responses)[: _PAGE.most_responses]
    grids = [_PanelGrid(response, x, by, groups) for response in shown]
    heights = [
        _PAGE.row_height * max(grid.row_count, _PAGE.fewest_rows) + _PAGE.label_height
        for grid in grids
    ]
    if appendix:
        heights.append(appendix.height)
    figure, body = page(sum(heights) + _PAGE.legend_height, warnings)
    parts = body.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    for grid, part in zip(grids, parts, strict=False):
        grid.draw(part)
    if appendix:
        appendix.draw(parts[-1])
    style.legend(body, title=title)
    return figure


def source_of(predictive: Any) -> str:
    """A label for stored predictions that are not the simulator's own."""
    if predictive.attrs.get("drawn_from") == "table":
        return "Predicted by the table's rows nearest the posterior's draws"
    if "drawn_from" in predictive.attrs:
        return "Predicted by the learned or emulated likelihood"
    return ""


class _PanelGrid:
    """The panels of one response: one for each value of the column `by`, or else a single one."""

    def __init__(
        self, response: PredictedRows, x: str | None, by: str | None, groups: Sequence[Any] | None
    ) -> None:
        require_known(
            "the plot", filter(None, (x, by)), response.rows, f"known for '{response.name}'"
        )
        plate = response.plate
        self.response = response
        self.rows = response.rows if groups is None else _rows_of_groups(response, groups)
        self.x = x or response.time or _natural_axis(self.rows, plate)
        # A column that is constant within each group compares the groups, in one panel.
        self.by = by or (plate if plate and _varies(self.rows, self.x, plate) else None)
        self.labels = list(self.rows[self.by].dropna().unique()) if self.by else [None]
        most = _PAGE.most_panels if groups is None else _PAGE.most_panels_asked_for
        self.shown = self.labels[:most]
        self.row_count = math.ceil(len(self.shown) / _PAGE.panels_across)
        drawn = response.simulated[np.isfinite(response.simulated)]
        self.is_on_or_off = bool(response.node) and bool(np.isin(drawn, (0, 1)).all())

    def draw(self, part: SubFigure) -> None:
        across = math.ceil(len(self.shown) / self.row_count)
        axes = style.panels(part, len(self.shown), across, sharey=True)
        for ax, label in zip(axes, self.shown, strict=True):
            self._draw_panel(ax, label)
        axis_label = style.literal(self.x)
        if len(self.shown) < len(self.labels):
            axis_label += f" (the first {len(self.shown)} of {len(self.labels):,} panels)"
        part.supxlabel(axis_label)
        part.supylabel(style.literal(self.response.name))

    def _draw_panel(self, ax: Axes, label: Any) -> None:
        rows = self.rows
        if self.by:
            rows = rows[rows[self.by] == label]
            ax.set_title(f"{style.literal(self.by, 12)} {style.literal(label, 14)}")
        points = self._with_fitted_rows(rows, label)
        along = points[self.x]
        ordered = along.dtype.kind in "fiuM"  # numbers or dates
        if not ordered:
            along = self._place_labels(ax, along)
        elif along.dtype.kind != "M":
            ticks = MaxNLocator(_PAGE.ticks_in_panel, integer=along.dtype.kind != "f")
            ax.xaxis.set_major_locator(ticks)

        predicted_at = along.to_numpy()[: len(rows)]
        simulated = self.response.simulated[:, rows.index]
        plate = self.response.plate
        one_series = plate is None or rows[plate].nunique() == 1
        _, first, repeats = np.unique(predicted_at, return_index=True, return_inverse=True)
        # A state or a curve may have several rows at one place, with the same draws in each.
        one_each = np.array_equal(simulated, simulated[:, first[repeats]], equal_nan=True)
        is_a_line = ordered and one_series and len(first) > 1
        joined = is_a_line and one_each
        if joined:
            predicted_at = predicted_at[first]
            simulated = simulated[:, first]
        if self.is_on_or_off:
            _draw_probability(ax, predicted_at, simulated, joined)
        else:
            draw_bands(ax, predicted_at, simulated, joined)
        if points[OBSERVED].notna().any():
            draw_observed(ax, along, points[OBSERVED])
        if one_series and self.x == self.response.time:
            self._mark_forecast(ax, rows)

    def _mark_forecast(self, ax: Axes, rows: pd.DataFrame) -> None:
        """Draw a line at the last time that has data, if the prediction goes on from there."""
        is_given = self.response.is_given
        if is_given is None:
            return
        last = rows[self.x][is_given[rows.index]].max()
        if last < rows[self.x].max():
            ax.axvline(last, color="0.45", linewidth=0.8, linestyle=":", label="Last data")

    def _with_fitted_rows(self, rows: pd.DataFrame, label: Any) -> pd.DataFrame:
        """A panel's rows and then the fitted ones of its groups, which a forecast continues."""
        fitted = self.response.fitted
        if fitted is None or self.x not in fitted:
            return rows
        if self.by and self.by not in fitted:
            return rows
        plate = self.response.plate
        if plate:
            fitted = fitted[fitted[plate].isin(rows[plate])]
        if self.by:
            fitted = fitted[fitted[self.by] == label]
        return pd.concat([rows, fitted])

    def _place_labels(self, ax: Axes, labels: pd.Series) -> pd.Series:
        """Put labels along the axis in their order of appearance, and return each row's place."""
        places, names = pd.factorize(labels)
        most_ticks = _PAGE.ticks_in_panel if self.by else _PAGE.ticks_across_page
        stride = math.ceil(len(names) / most_ticks)
        texts = [style.literal(name, 12) for name in names[::stride]]
        rotation = 90 if len(texts) > _PAGE.most_level_ticks else 0
        ax.set_xticks(range(0, len(names), stride), texts, rotation=rotation)
        return pd.Series(places)


def _rows_of_groups(response: PredictedRows, groups: Sequence[Any]) -> pd.DataFrame:
    rows = response.rows
    wanted = [str(group) for group in np.atleast_1d(np.array(groups, object))]
    labels = rows[response.plate].astype(str) if response.plate else pd.Series("", rows.index)
    require_known("groups=", wanted, labels.unique(), "a group")
    return rows[labels.isin(wanted)]


def draw_observed(ax: Axes, x: Any, y: Any) -> None:
    """Draw the data as black points, above any bands."""
    size = 3 if len(y) <= _PAGE.most_large_marks else 1.5
    ax.plot(x, y, "ko", markersize=size, markeredgewidth=0, zorder=3, label="Observed")


def draw_bands(ax: Axes, x: NDArray[Any], simulated: NDArray[np.float64], joined: bool) -> None:
    """Draw the median and the central intervals of `simulated`, which is (draws, rows).

    They are `joined` into bands along `x`, or else stand as a bar at each row.
    """
    order = np.argsort(x, kind="stable")
    order = order[np.isfinite(simulated[:, order]).any(axis=0)]
    if not len(order):
        return
    x = x[order]
    finite = np.where(np.isfinite(simulated), simulated, np.nan)[:, order]
    colour = style.COLOURS["gibbs"]
    for level, depth in _TINT_BY_LEVEL.items():
        low, high = np.nanquantile(finite, [(1 - level) / 2, (1 + level) / 2], axis=0)
        look: dict[str, Any] = {"color": tint(depth), "label": f"Predicted, {level:.0%}"}
        if joined:
            ax.fill_between(x, low, high, linewidth=0, **look)
        else:
            width = 4 if len(np.unique(x)) <= _PAGE.most_large_marks else 1.5
            ax.vlines(x, low, high, linewidth=width, **look)
    median = np.nanmedian(finite, axis=0)
    ax.plot(x, median, "-" if joined else "_", color=colour, linewidth=1, label="Median")


def tint(depth: float) -> tuple[float, ...]:
    """The colour of predictions, mixed with white. At a depth of 1 it is unmixed."""
    return tuple(1 - depth * (1 - channel) for channel in style.COLOURS["gibbs"])


def _draw_probability(
    ax: Axes, x: NDArray[Any], simulated: NDArray[np.float64], joined: bool
) -> None:
    """Draw how often a state that is 0 or 1 is 1, of which its quantiles would say little."""
    probability = np.ma.filled(np.ma.masked_invalid(simulated).mean(axis=0), np.nan)
    colour = style.COLOURS["smc"]
    ax.plot(x, probability, "-" if joined else "_", color=colour, label="Probability of 1")
    ax.set_ylim(-0.03, 1.03)


def _varies(rows: pd.DataFrame, column: str, plate: str | None) -> bool:
    """Whether a column has several values within any one group."""
    counts = rows[column].groupby(rows[plate] if plate else np.zeros(len(rows))).nunique()
    return bool(counts.max() > 1)


def _natural_axis(rows: pd.DataFrame, plate: str | None) -> str:
    """The first column of numbers that varies within groups, or else the place in the group."""
    numeric = [name for name in rows.select_dtypes("number") if name not in (POSITION, OBSERVED)]
    varying = (name for name in (*numeric, POSITION) if _varies(rows, name, plate))
    return next(varying, plate or POSITION)
