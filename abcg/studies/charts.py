"""Figures of the rows of a study's tables: a measure by method, over a sweep or against its cost.

A row has the values of the swept keys, a `method`, the algorithm that `ran`, a `parameter`, and
measures with their Monte Carlo errors. Each figure has a column of panels for each parameter. A
method keeps its colour, and each algorithm that it ran has a marker of its own.
"""

import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy.special import bdtr

from abcg.plots import style
from abcg.plots.banner import page
from abcg.studies.formats import Row
from abcg.studies.sweep import SAMPLERS, is_method_setting

Item = TypeVar("Item")


@dataclass(frozen=True)
class ChartLimits:
    """How much of a table fits on a page. The rest is left to the table, and the figure says so."""

    parameters: int = 4  # columns of panels
    panel_rows: int = 6
    list_rows: int = 54  # of a figure with a line of text for each row
    label_length: int = 24  # of one swept value, in characters
    list_label_length: int = 36  # of a line of the text beside a list's row, in characters
    panel_inches: float = 1.55  # the height of a row of panels
    list_row_inches: float = 0.145
    margin_inches: float = 0.75  # for the legend and the labels of the axes
    log_ratio: float = 8.0  # an axis is logarithmic if its largest value is so many times its least


LIMITS = ChartLimits()
_MARKERS = "os^Dv<>PX*"
_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))
_MEASURE_NAMES = {"rmse": "RMSE", "bias": "Bias", "wasserstein": "Distance, in sds"}
_COST_NAMES = {"simulations": "Simulations", "cpu_seconds": "CPU seconds"}
_LEGEND_LINE = 105  # the characters of a legend that fit across a page
_LEGEND_KEY = 8  # those that a marker and its gaps take
_TICK_LINE = 60  # the characters of tick labels that fit across a page, with room between them
_TURNED: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
_NOMINAL = 0.95  # the level of the intervals
_BAND_TAIL = 0.025  # the most that a calibrated method falls on either side of the coverage's band
_DODGE = 0.06  # between two methods at one value of a sweep, as a share of the gap to the next


class Chart:
    """The rows of a table, with what all their figures share: parameters, labels and markers.

    `warnings` head each figure.
    """

    def __init__(self, rows: Sequence[Row], swept: Sequence[str], warnings: Sequence[str]) -> None:
        self.rows = rows
        self.keys = [key for key in swept if len({row[key] for row in rows}) > 1]
        self.warnings = warnings
        self.methods = _distinct(row["method"] for row in rows)
        self.all_parameters = _distinct(row["parameter"] for row in rows if row.get("parameter"))
        self._short = {key: _shortened(_distinct(row[key] for row in rows)) for key in self.keys}
        self._algorithms = _distinct(_algorithm(row) for row in rows if row["ran"])

    def parameters_with(self, column: str) -> list[str]:
        """Return the parameters that have a value in a column, in the order of the table."""
        have_it = {row.get("parameter") for row in self.rows if _is_finite(row.get(column))}
        return [parameter for parameter in self.all_parameters if parameter in have_it]

    def look(self, row: Row) -> dict[str, Any]:
        """Return the colour, the marker and the legend's entry of a row's method."""
        method, ran = _algorithm(row)
        name = style.NAMES[method] if ran == method else f"{style.NAMES[method]}, {ran}"
        marker = _MARKERS[self._algorithms.index((method, ran)) % len(_MARKERS)]
        return {"color": style.COLOURS[method], "marker": marker, "label": style.literal(name, 60)}

    def value_label(self, key: str, row: Row) -> str:
        """Return a swept value as text that is short enough for an axis."""
        return self._short[key][row[key]]

    def label(self, keys: Iterable[str], row: Row, separator: str = ", ") -> str:
        """Spell out a row's values of some swept keys."""
        parts = (f"{self._short_key(key)} = {self.value_label(key, row)}" for key in keys)
        return separator.join(parts)

    def _short_key(self, key: str) -> str:
        """Return the last word of a dotted key, or the whole where that word would mislead."""
        word = key.rpartition(".")[2]
        is_unique = sum(other.rpartition(".")[2] == word for other in self.keys) == 1
        # One method's setting must not be read as that of the others beside it.
        is_of_one_method = key.partition(".")[0] in SAMPLERS and len(self.methods) > 1
        return style.literal(word if is_unique and not is_of_one_method else key)

    def split(self, rows: Iterable[Row], keys: Sequence[str]) -> list[list[Row]]:
        """Gather rows that have the same values in some columns."""
        groups: dict[tuple[Any, ...], list[Row]] = {}
        for row in rows:
            groups.setdefault(tuple(row[key] for key in keys), []).append(row)
        return list(groups.values())

    def grid(
        self,
        parameters: Sequence[str],
        panel_rows: Sequence[Item],
        draw: Callable[[Axes, str, Item], None],
        name_of_row: Callable[[Item], str],
        axis_labels: tuple[str, str],
        rows_left_out: int = 0,
        **sharing: Any,
    ) -> Figure:
        """Draw a panel for each parameter and item of `panel_rows`, as far as a page has room.

        `rows_left_out` counts the items that the caller has already dropped for want of room.
        """
        if not parameters:
            return self.empty()
        columns = first_of_each_node(parameters)
        shown = spread(panel_rows, LIMITS.panel_rows)
        height = LIMITS.margin_inches + LIMITS.panel_inches * len(shown)
        fig, body = page(height, self.warnings)
        axes = body.subplots(len(shown), len(columns), squeeze=False, **sharing)
        for row_of_axes, item in zip(axes, shown, strict=True):
            for ax, parameter in zip(row_of_axes, columns, strict=True):
                draw(ax, parameter, item)
            row_of_axes[0].set_ylabel(row_of_axes[0].get_ylabel() or axis_labels[1])
            _label_on_the_right(row_of_axes[-1], name_of_row(item))
        for top, bottom, parameter in zip(axes[0], axes[-1], columns, strict=True):
            top.set_title(style.literal(parameter))
            bottom.set_xlabel(bottom.get_xlabel() or axis_labels[0])
        all_rows = len(panel_rows) + rows_left_out
        self.finish(body, (len(columns), len(parameters)), (len(shown), all_rows))
        return fig

    def finish(
        self, body: Figure | SubFigure, parameters: tuple[int, int], rows: tuple[int, int]
    ) -> None:
        """Add the legend, and say if only some of the `parameters` or `rows` are shown."""
        labels = {label for ax in body.axes for label in ax.get_legend_handles_labels()[1]}
        widest = max(map(len, labels), default=1)
        is_one_line = sum(map(len, labels)) + _LEGEND_KEY * len(labels) <= _LEGEND_LINE
        in_columns = max(1, _LEGEND_LINE // (widest + _LEGEND_KEY))
        style.legend(body, columns=len(labels) if is_one_line else in_columns)
        counts = {"parameters": parameters, "rows": rows}
        parts = [f"{n} of {of} {what}" for what, (n, of) in counts.items() if n < of]
        if parts:
            body.supxlabel(f"This shows {' and '.join(parts)}. The tables have all.", color="0.35")

    def empty(self) -> Figure:
        """Return a figure that says why it has nothing to show."""
        fig, body = page(LIMITS.margin_inches, self.warnings)
        text = "Nothing to show: no fit has an estimate to hold against a truth or a reference."
        body.text(0.5, 0.5, text, ha="center", va="center")
        return fig


def over_the_sweep(chart: Chart, measures: Sequence[str]) -> Figure:
    """Draw measures against a swept key, the first that holds numbers. The others make panels."""
    parameters = chart.parameters_with(measures[0])
    if not chart.keys:
        return chart.empty()
    key = max(chart.keys, key=lambda key: _holds_numbers(chart.rows, key))
    others = [other for other in chart.keys if other != key]
    values = _distinct(row[key] for row in chart.rows)
    methods = chart.methods

    def draw(ax: Axes, parameter: str, item: tuple[str, list[Row]]) -> None:
        measure, rows = item
        rows = [row for row in rows if row["parameter"] == parameter]
        for series in chart.split(rows, ["method"]):
            offset = _DODGE * (methods.index(series[0]["method"]) - (len(methods) - 1) / 2)
            places = [values.index(row[key]) + offset for row in series]
            _draw_series(ax, chart, places, series, measure)
        labels = [chart.value_label(key, {key: value}) for value in values]
        is_crowded = sum(map(len, labels)) > _TICK_LINE // min(len(parameters), LIMITS.parameters)
        ax.set_xticks(range(len(values)), labels, **(_TURNED if is_crowded else {}))
        ax.set_xlim(-0.4, len(values) - 0.6)
        if measure == "bias":
            ax.axhline(0, color="0.6", linewidth=0.7, zorder=0)
        else:
            ax.set_ylim(bottom=0)
        if ax.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            ax.set_ylabel(_MEASURE_NAMES[measure])

    # Each measure is shown for the same values of the other keys.
    panels = chart.split(chart.rows, others)
    shown = spread(panels, LIMITS.panel_rows // len(measures))
    items = [(measure, rows) for measure in measures for rows in shown]
    return chart.grid(
        parameters,
        items,
        draw,
        lambda item: chart.label(others, item[1][0], "\n"),
        (style.literal(key), ""),
        rows_left_out=len(measures) * (len(panels) - len(shown)),
        sharex="col",
    )


def against_cost(chart: Chart, measure: str, cost: str) -> Figure:
    """Draw an error against a cost. A line joins a method's settings on the same data and model."""
    problem_keys = [key for key in chart.keys if not is_method_setting(key)]
    # One setting varies along each line. A method's other settings make lines of their own.
    setting_keys = [key for key in chart.keys if is_method_setting(key)]
    along = max(setting_keys, key=lambda key: _holds_numbers(chart.rows, key), default=None)
    line_keys = [key for key in setting_keys if key != along]
    usable = [row for row in chart.rows if _is_finite(row.get(measure))]
    line_labels = _distinct(chart.label(line_keys, row) for row in usable)

    def draw(ax: Axes, parameter: str, rows: list[Row]) -> None:
        rows = [row for row in rows if row["parameter"] == parameter]
        for series in chart.split(rows, ["method", *line_keys]):
            series.sort(key=lambda row: row[cost])
            label = chart.label(line_keys, series[0])
            dashes = _DASHES[line_labels.index(label) % len(_DASHES)]
            _draw_series(ax, chart, [row[cost] for row in series], series, measure, dashes)
            if label:
                ax.plot([], [], color="0.3", linewidth=0.9, linestyle=dashes, label=label)
        _scale(ax, "x", [row[cost] for row in usable])
        _scale(ax, "y", [row[measure] for row in rows])

    return chart.grid(
        chart.parameters_with(measure),
        chart.split(usable, problem_keys),
        draw,
        lambda rows: chart.label(problem_keys, rows[0], "\n"),
        (_COST_NAMES[cost], _MEASURE_NAMES[measure]),
        sharex=True,
    )


def coverage(chart: Chart) -> Figure:
    """Draw each row's coverage, over the band in which that of a calibrated method would fall."""

    def draw(ax: Axes, place: float, row: Row) -> None:
        low, high = coverage_band(row["replicates"] - row["failed"])
        ax.barh(place, high - low, 1, low, color="0.88", linewidth=0)
        ax.errorbar(row["coverage"], place, xerr=2 * row["coverage_se"], **_bars(chart, row))

    fig, axes = _list_of_rows(chart, "coverage", draw, "Coverage")
    for ax in axes:
        ax.axvline(_NOMINAL, color="0.3", linewidth=0.7, linestyle="--")
        ax.use_sticky_edges = False
        left = min(ax.dataLim.x0, 0.85)
        ax.set_xlim(max(left, 0) - 0.02, 1.02)
    return fig


def coverage_band(replicates: int) -> tuple[float, float]:
    """Return the range that holds a calibrated method's coverage at least 19 times in 20.

    Its ends are binomial quantiles. The normal approximation is too narrow below, since so few
    intervals miss: with 10 replicates, a calibrated method would fall under it once in 12 times.
    """
    at_most = bdtr(np.arange(replicates + 1), replicates, _NOMINAL)
    low, high = np.searchsorted(at_most, [_BAND_TAIL, 1 - _BAND_TAIL]) / replicates
    return low, high


def intervals(chart: Chart) -> Figure:
    """Draw each row's posterior mean and its 95% interval."""

    def draw(ax: Axes, place: float, row: Row) -> None:
        look = chart.look(row)
        ax.hlines(place, row["q2.5"], row["q97.5"], color=look["color"], linewidth=1)
        ax.plot(row["mean"], place, linestyle="", **look)

    return _list_of_rows(chart, "mean", draw, "Posterior")[0]


def _list_of_rows(
    chart: Chart, column: str, draw: Callable[[Axes, float, Row], None], x_label: str
) -> tuple[Figure, list[Axes]]:
    """Draw a line for each cell and method, with a panel for each parameter that has a `column`."""
    parameters = chart.parameters_with(column)
    if not parameters:
        return chart.empty(), []
    columns = first_of_each_node(parameters)
    cells = chart.split(chart.rows, chart.keys)
    shown = spread(cells, LIMITS.list_rows // (len(chart.methods) + 1))
    lines = [chart.split(rows, ["method"]) for rows in shown]
    count = sum(len(of_cell) + 1 for of_cell in lines)
    fig, body = page(LIMITS.margin_inches + 0.3 + LIMITS.list_row_inches * count, chart.warnings)
    axes = dict(
        zip(columns, body.subplots(1, len(columns), sharey=True, squeeze=False)[0], strict=True)
    )

    labels: dict[float, str] = {}
    place = 0.0
    for of_cell in lines:
        first_place = place
        for rows in of_cell:
            for row in rows:
                if row["parameter"] in axes and _is_finite(row.get(column)):
                    draw(axes[row["parameter"]], place, row)
            place += 1
        values = [chart.label([key], of_cell[0][0]) for key in chart.keys]
        labels[(first_place + place - 1) / 2] = _in_lines(values, len(of_cell) + 1)
        place += 0.8  # a gap between two cells
    for parameter, ax in axes.items():
        ax.set(title=style.literal(parameter), xlabel=x_label, ylim=(place - 1, -0.8))
        ax.set_yticks(list(labels), list(labels.values()))
        ax.tick_params(axis="y", length=0)
        ax.locator_params(axis="x", nbins=4)
    chart.finish(body, (len(columns), len(parameters)), (len(shown), len(cells)))
    return fig, list(axes.values())


def _in_lines(phrases: Sequence[str], most_lines: int) -> str:
    """Join phrases by commas, and break a line only between two. The last line takes the rest."""
    lines = list(phrases[:1])
    for phrase in phrases[1:]:
        joined = f"{lines[-1]}, {phrase}"
        if len(joined) <= LIMITS.list_label_length or len(lines) == most_lines:
            lines[-1] = joined
        else:
            lines.append(phrase)
    return ",\n".join(lines)


def first_of_each_node(parameters: Sequence[str]) -> list[str]:
    """Choose the parameters to show: one of each node before a second component of any."""
    seen: dict[str, int] = {}
    rank = {}
    for parameter in parameters:
        node = parameter.partition("[")[0]
        rank[parameter] = seen.get(node, 0)
        seen[node] = rank[parameter] + 1
    chosen = sorted(parameters, key=rank.__getitem__)[: LIMITS.parameters]
    return [parameter for parameter in parameters if parameter in chosen]


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """Return at most so many items, evenly spaced from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[place] for place in places]


def _draw_series(
    ax: Axes,
    chart: Chart,
    places: Sequence[float],
    rows: Sequence[Row],
    measure: str,
    dashes: Any = "-",
) -> None:
    """Join one method's values by a line, and give each two Monte Carlo errors either way."""
    values = [row.get(measure, np.nan) for row in rows]
    ax.plot(places, values, color=style.COLOURS[rows[0]["method"]], linewidth=0.9, linestyle=dashes)
    for place, value, row in zip(places, values, rows, strict=True):
        if _is_finite(value):
            ax.errorbar(place, value, yerr=2 * row[f"{measure}_se"], **_bars(chart, row))


def _bars(chart: Chart, row: Row) -> dict[str, Any]:
    return {"linestyle": "", "elinewidth": 0.9, **chart.look(row)}


def _scale(ax: Axes, axis: Literal["x", "y"], values: Sequence[float]) -> None:
    """Make an axis logarithmic if its values range widely, and otherwise start it at zero."""
    if not values:
        return
    ticks = ax.xaxis if axis == "x" else ax.yaxis
    if min(values) > 0 and max(values) >= LIMITS.log_ratio * min(values):
        ax.set(**{f"{axis}scale": "log"})
        is_wide = max(values) > 30 * min(values)
        ticks.set_major_locator(LogLocator(subs=(1,) if is_wide else (1, 3), numticks=6))
        ticks.set_minor_formatter(NullFormatter())
    else:
        highest = 1.15 * max(values) or 1.0
        ax.set(**{f"{axis}lim": (0, highest if axis == "x" else None)})
        ax.locator_params(axis=axis, nbins=4)
    ticks.set_major_formatter(FuncFormatter(lambda value, _: _compact(value)))


def _compact(value: float) -> str:
    """Write a tick's number briefly, as 30k for 30,000."""
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def _label_on_the_right(ax: Axes, text: str) -> None:
    place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
    ax.annotate(text, (1, 0.5), (6, 0), **place, rotation=270, va="center", ha="left", size=7)


def _algorithm(row: Row) -> tuple[str, str]:
    """Return a row's method and what it ran, without the counts of a row that ran several."""
    return row["method"], re.sub(r" \(\d+\)", "", row["ran"]).replace(", ", " or ")


def _shortened(values: Sequence[str]) -> dict[str, str]:
    """Return a label for each value. Long ones lose the start that they share, as paths do."""
    if max(map(len, values)) <= LIMITS.label_length:
        return {value: style.literal(value) for value in values}
    prefix = os.path.commonprefix(list(values))  # noqa: RUF071 (they need not be paths)
    shared = re.match(r"(.*\W)?", prefix, re.DOTALL)  # up to the end of its last whole word
    start = shared.end() if shared else 0
    mark = "…" if start else ""
    return {value: style.literal(mark + value[start:], LIMITS.label_length) for value in values}


def _holds_numbers(rows: Sequence[Row], key: str) -> bool:
    return all(row[key].removeprefix("-")[:1].isdecimal() for row in rows)


def _is_finite(value: Any) -> bool:
    return value is not None and math.isfinite(value)


def _distinct(items: Iterable[Item]) -> list[Item]:
    return list(dict.fromkeys(items))
