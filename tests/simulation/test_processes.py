"""Calls that travel together to a supervised process."""

import os
import time

import cloudpickle
import pytest

from abcg.graph.executor import NODE, Callee
from abcg.graph.failures import CRASHED, TIMED_OUT
from abcg.simulation import calls, processes
from abcg.simulation.packing import unpack

pytestmark = pytest.mark.skipif(not processes.CAN_ISOLATE, reason="this system cannot fork")


def test_a_lost_call_costs_none_of_those_that_travel_with_it():
    def double(rng, size, x):
        if x < 0:
            os._exit(1)
        if x > 100:
            time.sleep(600)
        return [2.0 * x]

    callee = Callee(NODE, "y", double)
    inputs = [-1, 1, 2, 999, 3, -1, -1, 4, -1]
    requests = [calls.request(callee, [1, 0], (1,), {"x": x}) for x in inputs]
    parcel = processes.Parcel.of(cloudpickle.dumps(double))
    try:
        answers = processes.answers("a fit", parcel, requests, timeout=2)
    finally:
        processes.end("a fit")
    outcomes = [calls.outcome(unpack(answer)) for answer in answers]
    found = [each.lost if isinstance(each, Exception) else each.item() for each in outcomes]
    assert found == [CRASHED, 2, 4, TIMED_OUT, 6, CRASHED, CRASHED, 8, CRASHED]
