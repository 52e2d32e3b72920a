"""The record of failures, as a checkpoint holds it."""

import numpy as np
from scipy import stats

import abcg
from abcg.graph.failures import LOST, PERHAPS, FailureRecord
from abcg.graph.simulator import Simulator
from abcg.simulation.packing import pack, unpack


def test_a_stored_record_keeps_the_group_and_the_parameters_of_each_failure():
    model = abcg.Model()
    model.parameter(stats.norm(), name="mu", per="group")
    model.derived(lambda mu: 2 * mu, name="twice", per="group")

    @model.observed({"a": [0.1], "b": [0.2, 0.3]}, per="group")
    def y(rng, size, twice):
        return rng.normal(np.sqrt(twice), 1, size)

    simulator, values = Simulator(model), {"mu": np.array([[1.0, 2.0], [3.0, -4.0]])}
    with simulator.executor.recording() as record:
        simulator.draw(simulator.nodes["y"], np.random.default_rng(1), 2, values)
    (places,) = FailureRecord.from_state(unpack(pack(record.state()))).of["'y'"].places[PERHAPS]
    assert places.groups == ["b"] and places.values["mu"].tolist() == [[-4.0]]


def test_one_of_release_1_2_keeps_its_lost_calls():
    stored = {"tried": 9, "counts": {"crashed": 2}, "first": None, "bad": {}, "good": {}}
    record = FailureRecord.from_state({"'y'": stored | {"lost": {"mu": [1.0, 2.0]}}})
    (places,) = record.of["'y'"].places[LOST]
    assert places.node == "y" and places.values["mu"].tolist() == [[1.0], [2.0]]
