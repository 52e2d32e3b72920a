from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.patches import FancyArrowPatch

import abcg
from abcg.graph.structure import ordered
from abcg.models.gk import gk
from abcg.models.ma2 import ma2
from abcg.plots import style
from abcg.plots.graph import draw_graph, positions

DATA = np.sin(np.arange(120.0)).reshape(4, 30)


def three_levels(data):
    model = abcg.Model()
    model.plate("region", ["north", "south"])
    model.plate("school", 4, within=("region", ["north", "north", "south", "south"]))
    model.covariate("se", np.ones(4), per="school")

    @model.parameter
    def top(rng, size):
        return rng.normal(0, 1, size)

    @model.parameter(per="region")
    def middle(rng, size, top):
        return rng.normal(top, 1, size)

    @model.parameter(per="school")
    def low(rng, size, middle):
        return rng.normal(middle, 1, size)

    @model.observed(data, per="school", summary=np.mean)
    def y(rng, size, low, se):
        return rng.normal(low, se, size)

    return model


@pytest.mark.parametrize("build", [gk, ma2, three_levels])
def test_parents_stand_above_nodes_apart_and_each_box_holds_its_own(build):
    model = build(DATA)
    places, boxes = positions(model)
    assert all(np.hypot(*np.subtract(a, b)) >= 1 for a, b in combinations(places.values(), 2))
    for name, node in ordered(model.nodes, model.plates).items():
        x, y = places[name]
        assert all(places[parent][1] < y for parent in node.parents)
        inside = {p for p, (x0, x1, y0, y1) in boxes.items() if x0 < x < x1 and y0 < y < y1}
        expected = {None: set(), "school": {"school", "region"}}.get(node.plate, {node.plate})
        assert inside == expected, name


def test_states_stand_side_by_side_above_their_own_data_and_each_has_a_loop():
    model = abcg.Model(pd.DataFrame({"day": [1, 2], "y": 1.0, "z": 1.0}))
    model.parameter(lambda rng, size: rng.random(size), name="rate")
    clock = {"time": "day", "initial": lambda rng, size: np.ones(size)}
    model.state(lambda rng, size, prey, fox, rate: prey * rate - fox, name="prey", **clock)
    model.state(lambda rng, size, prey, fox: fox * prey, name="fox", **clock)
    model.derived(lambda fox: 2 * fox, name="tracks")
    model.observed(name="y")(lambda rng, size, prey: rng.normal(prey, 1, size))
    model.observed(name="z")(lambda rng, size, tracks: rng.normal(tracks, 1, size))
    rows = {name: row for name, (_, row) in positions(model)[0].items()}
    assert rows == {"rate": 0, "prey": 1, "fox": 1, "tracks": 2, "y": 2, "z": 3}

    ax = style.figure().subplots()
    draw_graph(ax, model)
    assert sum(isinstance(patch, FancyArrowPatch) for patch in ax.patches) == 6 + 2
