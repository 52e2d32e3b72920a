"""The banner that heads every picture of a run that warned."""

import json
import textwrap
from collections.abc import Sequence

import xarray as xr
from matplotlib.figure import Figure, SubFigure

from abcg.plots import style

_LINE_HEIGHT = 0.13  # in inches
_LINE_LENGTH = 112  # in characters, across a page
_MOST_LINES = 6  # of one warning
_MOST_WARNINGS = 6  # The rest are only counted.
_TINT = "#fdf0e6"  # a pale orange behind the text


def warnings_of(run: xr.DataTree) -> list[str]:
    """The warnings that a run stores, with its root or with its posterior."""
    holders = [run, run["posterior"]] if "posterior" in run.children else [run]
    stored = [json.loads(holder.attrs.get("warnings", "[]")) for holder in holders]
    return list(dict.fromkeys(text for texts in stored for text in texts))


def page(height: float, warnings: Sequence[str]) -> tuple[Figure, Figure | SubFigure]:
    """A figure as wide as a page, and the part of it to draw in, which is ``height`` inches high.

    Any ``warnings`` stand above that part.
    """
    if not warnings:
        figure = style.figure(style.PAGE, height)
        return figure, figure
    lines = _lines(warnings)
    heights = [_LINE_HEIGHT * (len(lines) + 1), height]
    figure = style.figure(style.PAGE, sum(heights))
    banner, body = figure.subfigures(2, squeeze=False, height_ratios=heights)[:, 0]
    banner.set_facecolor(_TINT)
    banner.text(0.015, 0.5, "\n".join(lines), va="center", size=7.5, parse_math=False)
    return figure, body


def _lines(warnings: Sequence[str]) -> list[str]:
    """The text of the banner, wrapped to the page."""
    texts = [f"Warning: {text.rstrip('.')}." for text in warnings[:_MOST_WARNINGS]]
    rest = len(warnings) - len(texts)
    if rest:
        texts.append(f"There are {rest} more; abcg summary lists those of a run.")
    wrapper = textwrap.TextWrapper(_LINE_LENGTH, subsequent_indent="    ", max_lines=_MOST_LINES)
    return [line for text in texts for line in wrapper.wrap(text)]
