"""The one look of every figure, and how a figure reaches the disk."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from abcg.io.files import atomic_write

# A journal's column and page, in inches. Figures are drawn at their printed size.
COLUMN = 3.4
PAGE = 6.8

_NOTEBOOK_DPI = 130

# Each method has one colour, marker and name in every figure.
_PALETTE = sns.color_palette("colorblind")
COLOURS = {
    "gibbs": _PALETTE[0],
    "rejection": _PALETTE[1],
    "smc": _PALETTE[2],
    "regression": _PALETTE[4],
    "surrogate": _PALETTE[3],
    "table": _PALETTE[5],
}
MARKERS = {
    "gibbs": "o",
    "rejection": "s",
    "smc": "^",
    "regression": "D",
    "surrogate": "v",
    "table": "P",
}
NAMES = {
    "gibbs": "ABC-Gibbs",
    "rejection": "Rejection ABC",
    "smc": "SMC-ABC",
    "regression": "ABC-Gibbs, regression step",
    "surrogate": "ABC-Gibbs, surrogate step",
    "table": "Reference table",
}

# The lines that methods are held against.
PRIOR: dict[str, Any] = {"color": "0.45", "linewidth": 1.2, "label": "Prior"}
EXACT: dict[str, Any] = {"color": "k", "linewidth": 1.0, "linestyle": "--", "label": "Exact"}
TRUTH: dict[str, Any] = {"color": "k", "linewidth": 1.0, "linestyle": ":", "label": "Truth"}

_SETTINGS: dict[Any, Any] = {
    **sns.axes_style("ticks"),
    **sns.plotting_context("paper"),
    # Matplotlib ships this font, so a figure is the same on every machine.
    "font.family": "DejaVu Sans",
    "font.size": 8,
    "axes.labelsize": 8,
    "axes.titlesize": 8,
    "figure.labelsize": 8,
    "figure.titlesize": 9,
    "legend.fontsize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": f"cycler(color={list(_PALETTE.as_hex())})",
    "legend.frameon": False,
    "lines.markersize": 3.5,
    **{f"{axis}tick.major.size": 3 for axis in "xy"},
    **{f"{axis}tick.major.width": 0.7 for axis in "xy"},
    **{f"{axis}tick.minor.size": 1.5 for axis in "xy"},
    # Journals refuse the default Type 3 fonts.
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
}

# What each format would otherwise stamp with the time or a version.
_NO_STAMP: dict[str, dict[str, Any]] = {
    "pdf": {"CreationDate": None, "Creator": None, "Producer": None},
    "png": {"Software": None},
    "svg": {"Date": None, "Creator": None},
}


@contextmanager
def theme() -> Iterator[None]:
    """Apply the style while figures are drawn and saved, and then restore the user's settings."""
    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(_SETTINGS)
        mpl.rcParams["svg.hashsalt"] = "abcg"
        yield


class _Figure(Figure):
    """A figure that a notebook shows, even where pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=_NOTEBOOK_DPI)
        return content.getvalue()


def figure(width: float = PAGE, height: float = 3.0) -> Figure:
    """An empty figure that pyplot does not know of: it needs no display and no closing."""
    return _Figure(figsize=(width, height), layout="constrained")


def panels(part: Figure | SubFigure, count: int, across: int, **options: Any) -> list[Axes]:
    """Add `count` panels to a figure, in rows of at most `across`, and return their axes."""
    down = math.ceil(count / across)
    axes = part.subplots(down, min(count, across), squeeze=False, **options).ravel()
    for ax in axes[count:]:
        ax.remove()
    return list(axes[:count])


def line(method: str) -> dict[str, Any]:
    """The colour and legend entry of a method."""
    return {"color": COLOURS[method], "label": NAMES[method]}


def literal(text: object, length: int = 40) -> str:
    """A user's text as a label: on one line, of bounded length, and never read as mathtext."""
    plain = " ".join(str(text).split())
    if len(plain) > length:
        plain = plain[: length - 1] + "…"
    return plain.replace("$", r"\$")


def legend(part: Figure | SubFigure, columns: int = 5, title: str = "") -> None:
    """Add one legend above the panels, with each label once and the reference lines last."""
    entries: dict[str, Any] = {}
    for ax in part.findobj(Axes):
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    references = [look["label"] for look in (PRIOR, EXACT, TRUTH)]
    labels = sorted(entries, key=lambda label: label in references)
    if labels:
        handles = [entries[label] for label in labels]
        box = part.legend(handles, labels, loc="outside upper center", ncols=columns, title=title)
        for key in box.get_lines():
            key.set_alpha(1)


def save(fig: Figure, path: str | Path) -> None:
    """Write the figure whole or not at all. The same figure gives the same bytes."""
    path = Path(path)
    kind = path.suffix[1:].lower()
    content = io.BytesIO()
    fig.savefig(content, format=kind, metadata=_NO_STAMP.get(kind))
    atomic_write(path, content.getvalue())
