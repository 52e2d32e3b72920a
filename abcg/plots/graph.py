"""A model's graph in plate notation, laid out here so that it needs no Graphviz.

Parents stand above their children. A circle is random, and shaded if observed; a diamond is
derived from its parents; a square is a known covariate; a box repeats what it holds. A circle
with a loop is a hidden state, which follows from its own last value.
"""

from dataclasses import dataclass, replace
from statistics import fmean
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import (
    Circle,
    FancyArrowPatch,
    FancyBboxPatch,
    Patch,
    Rectangle,
    RegularPolygon,
)
from matplotlib.path import Path

from abcg.graph import binding
from abcg.graph.model import Model
from abcg.graph.node import Node, Plate
from abcg.graph.simulator import Simulator
from abcg.plots.style import literal

Point = tuple[float, float]  # a column and a row; rows count downwards


class PlateBox(NamedTuple):
    """A rectangle on the page. Rows count downwards, so `top` is less than `bottom`."""

    left: float
    right: float
    top: float
    bottom: float


@dataclass(frozen=True)
class GraphSpacing:
    """The lengths in a graph, where neighbouring nodes are 1 apart."""

    radius: float = 0.27  # of a node
    margin: float = 0.42  # from a node's centre to the edge of its plate
    caption: float = 0.18  # more at the bottom of a plate, for its name
    nesting: float = 0.1  # from a plate to the one that holds it
    narrowest_plate: float = 1.2  # so that one of a single column has room for its name
    beside_plate: float = 0.5  # from a plate to the centre of a node on its right
    between_plates: float = 0.8  # from a plate to the first node of the next
    loop: float = 0.13  # the radius of a state's arrow to itself
    clearance: float = 0.42  # from an arrow that bends round a node to that node's centre
    border: float = 0.05  # around the whole graph


_SPACING = GraphSpacing()


def draw_graph(ax: Axes, model: Model, *, sizes: bool = True) -> None:
    """Draw the nodes, arrows and plates of the model; with `sizes`, how often each repeats."""
    simulator = Simulator(model, for_prediction=True)
    nodes = _unfolded(model, simulator)
    places, boxes = positions(model)
    for plate, box in boxes.items():
        caption = literal(plate, 16) + (f" × {simulator.count(plate)}" if sizes else "")
        _draw_plate(ax, box, caption)

    shapes = {name: _shape(node.kind, places[name]) for name, node in nodes.items()}
    for name, node in nodes.items():
        ax.add_patch(shapes[name])
        if node.kind == "state":
            ax.add_patch(_loop(places[name]))
        label = _label(node)
        size = 10 if label.startswith("$") or len(label) < 4 else 6
        ax.text(*places[name], label, ha="center", va="center", fontsize=size)
        for parent in node.parents:
            arrow = _arrow(places[parent], places[name], shapes[parent], shapes[name])
            arrow.set_connectionstyle("arc3", rad=_bend(places[parent], places[name], places))
            ax.add_patch(arrow)

    whole = _union([*boxes.values(), *map(_around, places.values())])
    left, right, top, bottom = _widened(whole, _SPACING.border)
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    ax.set_axis_off()


def positions(model: Model) -> tuple[dict[str, Point], dict[str, PlateBox]]:
    """The column and row of each node, and the box of each plate."""
    simulator = Simulator(model, for_prediction=True)
    layout = _GraphLayout(_unfolded(model, simulator), simulator.plates)
    layout.place_all()
    return layout.places, layout.boxes


def _unfolded(model: Model, simulator: Simulator) -> dict[str, Node]:
    """The nodes as they were declared, with those that the simulator has folded into its data.

    Parents come first, except among states, which may depend on one another.
    """
    declared = binding.with_optional_parents(model.nodes, model._frame)
    nodes = {}
    for node in simulator.nodes.values():
        process = node.process
        if process is None:
            nodes[node.name] = node
            continue
        states = [state.name for state in process.states]
        formulas = [formula.name for formula in process.formulas]
        data = [each.simulate.name for each in process.measurements]
        of_states = set(states)
        for formula in process.formulas:
            if of_states.intersection(formula.inputs):
                of_states.add(formula.name)
        early = [name for name in formulas if name not in of_states]
        for name in (*early, *states, *formulas, *data):
            parents = tuple(parent for parent in declared[name].parents if parent in declared)
            nodes.setdefault(name, replace(declared[name], plate=node.plate, parents=parents))
    return nodes


class _GraphLayout:
    """Places the plates from left to right, and then the nodes that lie in none.

    A node's row is one below that of its lowest parent, so only its column has to be chosen.
    """

    def __init__(self, nodes: dict[str, Node], plates: dict[str, Plate]) -> None:
        self.nodes = nodes
        self.plates = plates
        self.rows: dict[str, int] = {}
        states = {name: node for name, node in nodes.items() if node.kind == "state"}
        # States move together and may depend on one another, so they stand side by side.
        above_states = {parent for state in states.values() for parent in state.parents}
        for name, node in self.nodes.items():
            parents = above_states - states.keys() if name in states else set(node.parents)
            above = [self.rows[parent] for parent in parents & self.rows.keys()]
            self.rows[name] = max(above, default=-1) + 1
        self.places: dict[str, Point] = {}
        self.boxes: dict[str, PlateBox] = {}

    def place_all(self) -> None:
        for plate in self._plates_within(None):
            clear = (box.right + _SPACING.between_plates for box in self.boxes.values())
            self._place_plate(plate, max(clear, default=0.0))
        for name in self._from_the_top([name for name in self.nodes if name not in self.places]):
            children = [child for child, node in self.nodes.items() if name in node.parents]
            self._place_node(name, [*children, *self.nodes[name].parents], 0.0)

    def _plates_within(self, outer: str | None) -> list[str]:
        return [name for name, plate in self.plates.items() if plate.within == outer]

    def _from_the_top(self, names: list[str]) -> list[str]:
        return sorted(names, key=lambda name: self.rows[name])

    def _place_plate(self, plate: str, leftmost: float) -> None:
        """Place the plates inside this one, then its own nodes, and put a box around them all."""
        inner_plates = self._plates_within(plate)
        for inner in inner_plates:
            self._place_plate(inner, leftmost)
        members = [name for name, node in self.nodes.items() if node.plate == plate]
        for name in self._from_the_top(members):
            parents = [parent for parent in self.nodes[name].parents if parent in members]
            self._place_node(name, parents, leftmost)

        inner_boxes = [self.boxes[inner] for inner in inner_plates if inner in self.boxes]
        parts = [_around(self.places[name]) for name in members]
        parts += [_widened(box, _SPACING.nesting) for box in inner_boxes]
        if parts:
            left, right, top, bottom = _union(parts)
            extra = max(0.0, _SPACING.narrowest_plate - (right - left)) / 2
            self.boxes[plate] = PlateBox(
                left - extra, right + extra, top, bottom + _SPACING.caption
            )

    def _place_node(self, name: str, neighbours: list[str], leftmost: float) -> None:
        """Put a node in line with its placed neighbours, or to the right of what fills its row."""
        row = self.rows[name]
        columns = [self.places[other][0] for other in neighbours if other in self.places]
        after_nodes = [x + 1 for x, y in self.places.values() if y == row]
        after_plates = [
            box.right + _SPACING.beside_plate
            for box in self.boxes.values()
            if box.top < row < box.bottom
        ]
        column = max(fmean(columns or [leftmost]), leftmost, *after_nodes, *after_plates)
        self.places[name] = (column, row)


def _draw_plate(ax: Axes, box: PlateBox, caption: str) -> None:
    outline = FancyBboxPatch(
        (box.left, box.top),
        box.right - box.left,
        box.bottom - box.top,
        boxstyle="round,pad=0,rounding_size=0.08",
        fill=False,
        edgecolor="0.45",
        linewidth=0.8,
    )
    ax.add_patch(outline)
    ax.text(box.right - 0.07, box.bottom - 0.05, caption, ha="right", va="bottom", fontsize=7)


def _arrow(start: Point, end: Point, start_shape: Patch, end_shape: Patch) -> FancyArrowPatch:
    """An arrow between the centres of two nodes, cut off at the edges of their shapes."""
    return FancyArrowPatch(
        start,
        end,
        patchA=start_shape,
        patchB=end_shape,
        arrowstyle="-|>",
        mutation_scale=8,
        shrinkA=0,
        shrinkB=1,
        color="k",
        linewidth=0.8,
    )


def _bend(start: Point, end: Point, places: dict[str, Point]) -> float:
    """How far an arrow must curve to pass any node in its way, as Matplotlib's `arc3` takes it."""
    along = np.subtract(end, start)
    length = float(np.hypot(*along))
    for place in places.values():
        offset = np.subtract(place, start)
        share = offset @ along / length**2
        aside = (along[0] * offset[1] - along[1] * offset[0]) / length
        if place not in (start, end) and 0 < share < 1 and abs(aside) < _SPACING.radius:
            # The arc lies this many times its `rad` from the straight line, beside that node.
            reach = 2 * share * (1 - share) * length
            return float(-np.copysign(_SPACING.clearance - abs(aside), aside) / reach)
    return 0.0


def _loop(centre: Point) -> FancyArrowPatch:
    """An arrow that leaves a node's circle at its lower left, and comes back to it."""
    outwards = np.array([-1, 1]) / np.sqrt(2)
    middle = np.array(centre) + _SPACING.radius * outwards
    # The arc from where it leaves the node's circle to where it meets that again.
    half_turn = 90 + np.degrees(np.arcsin(_SPACING.loop / (2 * _SPACING.radius)))
    angles = np.radians(135 + np.linspace(-half_turn, half_turn, 30))
    points = middle + _SPACING.loop * np.column_stack([np.cos(angles), np.sin(angles)])
    return FancyArrowPatch(
        path=Path(points), arrowstyle="-|>", mutation_scale=5, color="k", linewidth=0.8
    )


def _label(node: Node) -> str:
    """The label that the model gives a node, or else its name, in italics if that is one letter."""
    if node.label != node.name:
        return node.label
    if len(node.name) == 1 and node.name.isalpha():
        return f"${node.name}$"
    return literal(node.name, 12)


def _around(centre: Point) -> PlateBox:
    """The room that a node needs."""
    x, y = centre
    return _widened(PlateBox(x, x, y, y), _SPACING.margin)


def _widened(box: PlateBox, by: float) -> PlateBox:
    return PlateBox(box.left - by, box.right + by, box.top - by, box.bottom + by)


def _union(boxes: list[PlateBox]) -> PlateBox:
    lefts, rights, tops, bottoms = zip(*boxes, strict=True)
    return PlateBox(min(lefts), max(rights), min(tops), max(bottoms))


def _shape(kind: str, centre: Point) -> Patch:
    radius = _SPACING.radius
    shape: Patch
    if kind == "derived":
        shape = RegularPolygon(centre, 4, radius=1.2 * radius)
    elif kind == "covariate":
        shape = Rectangle((centre[0] - radius, centre[1] - radius), 2 * radius, 2 * radius)
    else:
        shape = Circle(centre, radius)
    shape.set(facecolor="0.82" if kind == "observed" else "white", edgecolor="k", linewidth=0.8)
    return shape
