"""How far each model predicts below the one with the highest score."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from abcg.analysis.comparison import CLEARLY
from abcg.plots import style
from abcg.plots.banner import page

_AXIS_HEIGHT = 0.9  # inches for the axis and its label
_MODEL_HEIGHT = 0.3  # inches for each model


def plot_comparison(rows: Sequence[Mapping[str, Any]], warnings: Sequence[str] = ()) -> Figure:
    """Draw a comparison, under the ``warnings`` of its runs.

    Each row has a ``model``, and the columns of ``compare`` if it could be compared.
    """
    figure, body = page(_AXIS_HEIGHT + _MODEL_HEIGHT * len(rows), warnings)
    ax = body.subplots()
    ax.axvline(0, color="0.6", linewidth=0.8)
    for place, row in enumerate(rows):
        if "difference" in row:
            error = CLEARLY * row["difference_se"]
            ax.errorbar(
                -row["difference"], place, xerr=error, fmt="o", color=style.COLOURS["gibbs"]
            )
    names = [
        f"{style.literal(row['model'], 30)} ({row.get('verdict', 'not compared')})" for row in rows
    ]
    ax.set_yticks(range(len(rows)), names)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="elpd, less the highest")
    return figure
