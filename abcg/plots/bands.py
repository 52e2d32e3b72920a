"""The data with their predictive bands, against a column, in a panel for each group."""

from collections.abc import Sequence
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

OBSERVED = " observed"  # no reader leaves a space before a column's name
LEVELS = {0.9: 0.2, 0.5: 0.5}  # and the depths of their tints; opaque, since bars may overlap
_PANELS, _MOST_ASKED_FOR, _ACROSS, _PANEL_HEIGHT = 12, 60, 4, 1.45


class PredictedRows(NamedTuple):
    name: str
    plate: str | None
    rows: pd.DataFrame  # the columns, and OBSERVED
    simulated: NDArray[np.float64]  # (draws, rows)
    fitted: pd.DataFrame | None = None  # the fitted rows, if these are others


def plot_bands(
    responses: Sequence[PredictedRows],
    x: str | None,
    by: str | None,
    groups: Sequence[Any] | None,
    title: str = "",
    warnings: Sequence[str] = (),
) -> Figure:
    """One grid of panels for each response. Call it inside `style.theme()`."""
    known = dict.fromkeys(name for r in responses for name in r.rows if name != OBSERVED)
    require_known("the plot", filter(None, (x, by)), known, "a column that it has")
    usable = [r for r in responses if all(c is None or c in r.rows for c in (x, by))]
    grids = [_PanelGrid(response, x, by, groups) for response in (usable or responses)[:_PANELS]]
    heights = [_PANEL_HEIGHT * max(grid.down, 1.6) + 0.4 for grid in grids]
    figure, body = page(sum(heights) + 0.3, warnings)
    parts = body.subfigures(len(grids), squeeze=False, height_ratios=heights)[:, 0]
    for grid, part in zip(grids, parts, strict=True):
        grid.draw(part)
    style.legend(body, title=title)
    return figure


def source_of(predictive: Any) -> str:
    """A label for stored predictions that are not the simulator's own."""
    if "drawn_from" in predictive.attrs:
        return "Predicted by the learned or emulated likelihood"
    return ""


class _PanelGrid:
    def __init__(
        self, response: PredictedRows, x: str | None, by: str | None, groups: Sequence[Any] | None
    ) -> None:
        rows, plate = response.rows, response.plate
        require_known("the plot", filter(None, (x, by)), rows, f"known for '{response.name}'")
        if groups is not None:
            wanted = [str(group) for group in np.atleast_1d(np.array(groups, object))]
            labels = rows[plate].astype(str) if plate else pd.Series("", rows.index)
            require_known("groups=", wanted, labels.unique(), "a group")
            rows = rows[labels.isin(wanted)]
        self.response, self.rows, self.x = response, rows, x or _natural_axis(rows, plate)
        # A column that is constant within each group compares the groups, in one panel.
        self.by = by or (plate if plate and _varies(rows, self.x, plate) else None)
        self.labels = list(rows[self.by].dropna().unique()) if self.by else [None]
        self.shown = self.labels[: _PANELS if groups is None else _MOST_ASKED_FOR]
        self.down = -(-len(self.shown) // _ACROSS)

    def draw(self, part: SubFigure) -> None:
        across = -(-len(self.shown) // self.down)
        axes = style.panels(part, len(self.shown), across, sharey=True)
        for ax, label in zip(axes, self.shown, strict=True):
            self._panel(ax, label)
        left_out = f" (the first {len(self.shown)} of {len(self.labels):,} panels)"
        part.supxlabel(style.literal(self.x) + left_out * (len(self.shown) < len(self.labels)))
        part.supylabel(style.literal(self.response.name))

    def _panel(self, ax: Axes, label: Any) -> None:
        rows, plate, fitted = self.rows, self.response.plate, self.response.fitted
        if self.by:
            rows = rows[rows[self.by] == label]
            ax.set_title(f"{style.literal(self.by, 12)} {style.literal(label, 14)}")
        points = rows
        if fitted is not None and self.x in fitted and (self.by or self.x) in fitted:
            fitted = fitted[fitted[plate].isin(rows[plate])] if plate else fitted
            points = pd.concat([rows, fitted[fitted[self.by] == label] if self.by else fitted])
        along, ordered = points[self.x], points[self.x].dtype.kind in "fiuM"
        if not ordered:
            codes, names = pd.factorize(along)
            along, every = pd.Series(codes), -(-len(names) // (4 if self.by else 30))
            texts = [style.literal(name, 12) for name in names[::every]]
            ax.set_xticks(range(0, len(names), every), texts, rotation=90 * (len(texts) > 8))
        elif along.dtype.kind != "M":
            ax.xaxis.set_major_locator(MaxNLocator(4, integer=along.dtype.kind != "f"))
        where = along.to_numpy()[: len(rows)]
        one_series = plate is None or rows[plate].nunique() == 1
        joined = ordered and one_series and 1 < len(rows) == len(np.unique(where))
        draw_bands(ax, where, self.response.simulated[:, rows.index], joined)
        if points[OBSERVED].notna().any():
            draw_observed(ax, along, points[OBSERVED])


def draw_observed(ax: Axes, x: Any, y: Any) -> None:
    size = 3 if len(y) <= 60 else 1.5
    ax.plot(x, y, "ko", markersize=size, markeredgewidth=0, zorder=3, label="Observed")


def draw_bands(ax: Axes, x: NDArray[Any], simulated: NDArray[np.float64], joined: bool) -> None:
    """The median and the central intervals of `simulated`, which is (draws, rows)."""
    order = np.argsort(x, kind="stable")
    order = order[np.isfinite(simulated[:, order]).any(axis=0)]
    if not len(order):
        return
    x, finite = x[order], np.where(np.isfinite(simulated), simulated, np.nan)[:, order]
    colour = style.COLOURS["gibbs"]
    for level, depth in LEVELS.items():
        low, high = np.nanquantile(finite, [(1 - level) / 2, (1 + level) / 2], axis=0)
        tint = tuple(1 - depth * (1 - channel) for channel in colour)
        look: dict[str, Any] = {"color": tint, "label": f"Predicted, {level:.0%}"}
        if joined:
            ax.fill_between(x, low, high, linewidth=0, **look)
        else:
            ax.vlines(x, low, high, linewidth=4 if len(np.unique(x)) <= 60 else 1.5, **look)
    median = np.nanmedian(finite, axis=0)
    ax.plot(x, median, "-" if joined else "_", color=colour, linewidth=1, label="Median")


def _varies(rows: pd.DataFrame, column: str, plate: str | None) -> bool:
    counts = rows[column].groupby(rows[plate] if plate else np.zeros(len(rows))).nunique()
    return bool(counts.max() > 1)


def _natural_axis(rows: pd.DataFrame, plate: str | None) -> str:
    """The first column of numbers that varies within groups, or else the place in the group."""
    numeric = [n for n in rows.select_dtypes("number") if n not in (POSITION, OBSERVED)]
    varying = (name for name in (*numeric, POSITION) if _varies(rows, name, plate))
    return next(varying, plate or POSITION)
