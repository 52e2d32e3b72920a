from itertools import combinations

import numpy as np
import pytest

import abcg
from abcg.graph.structure import ordered
from abcg.models.gk import gk
from abcg.models.ma2 import ma2
from abcg.plots.graph import positions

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
