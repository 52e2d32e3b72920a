"""A model's graph in plate notation, laid out here so that it needs no Graphviz.

Parents stand above their children. A circle is random, and shaded if observed; a diamond is
derived from its parents; a square is a known covariate; a box repeats what it holds.
"""

from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.patches import (
    Circle,
    FancyArrowPatch,
    FancyBboxPatch,
    Patch,
    Rectangle,
    RegularPolygon,
)

from abcg.graph.model import Model
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.plots.style import literal

Point = tuple[float, float]
Box = tuple[float, float, float, float]  # left, right, top, bottom; rows count downwards

_RADIUS = 0.27
_MARGIN = 0.42


def draw_graph(ax: Axes, model: Model, *, sizes: bool = True) -> None:
    """Draw the nodes, arrows and plates of the model; with `sizes`, how often each repeats."""
    bound, (places, boxes) = Simulator(model), positions(model)
    for plate, (left, right, top, bottom) in boxes.items():
        ax.add_patch(
            FancyBboxPatch(
                (left, top),
                right - left,
                bottom - top,
                boxstyle="round,pad=0,rounding_size=0.08",
                fill=False,
                edgecolor="0.45",
                linewidth=0.8,
            )
        )
        caption = literal(plate, 16) + (f" × {bound.count(plate)}" if sizes else "")
        ax.text(right - 0.07, bottom - 0.05, caption, ha="right", va="bottom", fontsize=7)

    shapes = {name: _shape(node.kind, places[name]) for name, node in bound.nodes.items()}
    for name, node in bound.nodes.items():
        ax.add_patch(shapes[name])
        label = _label(node)
        size = 10 if label.startswith("$") or len(label) < 4 else 6
        ax.text(*places[name], label, ha="center", va="center", fontsize=size)
        for parent in node.parents:
            ax.add_patch(
                FancyArrowPatch(
                    places[parent],
                    places[name],
                    patchA=shapes[parent],
                    patchB=shapes[name],
                    arrowstyle="-|>",
                    mutation_scale=8,
                    shrinkA=0,
                    shrinkB=1,
                    color="k",
                    linewidth=0.8,
                )
            )

    extents = [*boxes.values(), *(_around([place]) for place in places.values())]
    left, right, top, bottom = _union(extents)
    ax.set(xlim=(left - 0.05, right + 0.05), ylim=(bottom + 0.05, top - 0.05), aspect="equal")
    ax.set_axis_off()


def positions(model: Model) -> tuple[dict[str, Point], dict[str, Box]]:
    """The column and row of each node, and the box of each plate."""
    bound = Simulator(model)
    nodes = bound.nodes
    rows: dict[str, int] = {}
    parents = {name: node.parents for name, node in nodes.items()}
    for name in nodes:
        rows[name] = max((rows[parent] + 1 for parent in parents[name]), default=0)

    places: dict[str, Point] = {}
    boxes: dict[str, Box] = {}

    def place(name: str, beside: list[str], leftmost: float) -> None:
        """Under or over its placed neighbours, or else to the right of what fills its row."""
        columns = [places[other][0] for other in beside if other in places]
        taken = [column + 1 for column, row in places.values() if row == rows[name]]
        taken += [box[1] + 0.5 for box in boxes.values() if box[2] < rows[name] < box[3]]
        places[name] = max([fmean(columns or [leftmost]), leftmost, *taken]), rows[name]

    def enclose(plate: str, leftmost: float) -> None:
        for inner in bound.plates:
            if bound.plates[inner].within == plate:
                enclose(inner, leftmost)
        members = sorted(
            (name for name in nodes if nodes[name].plate == plate), key=rows.__getitem__
        )
        for name in members:
            place(name, [parent for parent in parents[name] if parent in members], leftmost)
        parts = [_around([places[name]], footer=0.18) for name in members]
        parts += [
            (box[0] - 0.1, box[1] + 0.1, box[2] - 0.1, box[3] + 0.28)
            for inner, box in boxes.items()
            if bound.plates[inner].within == plate
        ]
        if parts:
            left, right, top, bottom = _union(parts)
            # A plate of one column still needs room for its caption.
            extra = max(0.0, 1.2 - (right - left)) / 2
            boxes[plate] = left - extra, right + extra, top, bottom

    for plate in bound.plates:
        if bound.plates[plate].within is None:
            enclose(plate, max((box[1] + 0.8 for box in boxes.values()), default=0.0))
    for name in sorted((name for name in nodes if name not in places), key=rows.__getitem__):
        children = [child for child in nodes if name in parents[child]]
        place(name, [*children, *parents[name]], 0.0)
    return places, boxes


def _label(node: Node) -> str:
    if node.label != node.name:
        return node.label
    return (
        f"${node.name}$" if len(node.name) == 1 and node.name.isalpha() else literal(node.name, 12)
    )


def _around(points: list[Point], footer: float = 0.0) -> Box:
    return _union(
        [(x - _MARGIN, x + _MARGIN, y - _MARGIN, y + _MARGIN + footer) for x, y in points]
    )


def _union(boxes: list[Box]) -> Box:
    lefts, rights, tops, bottoms = zip(*boxes, strict=True)
    return min(lefts), max(rights), min(tops), max(bottoms)


def _shape(kind: str, centre: Point) -> Patch:
    shape: Patch
    if kind == "derived":
        shape = RegularPolygon(centre, 4, radius=1.2 * _RADIUS)
    elif kind == "covariate":
        shape = Rectangle((centre[0] - _RADIUS, centre[1] - _RADIUS), 2 * _RADIUS, 2 * _RADIUS)
    else:
        shape = Circle(centre, _RADIUS)
    shape.set(facecolor="0.82" if kind == "observed" else "white", edgecolor="k", linewidth=0.8)
    return shape
