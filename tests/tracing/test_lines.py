"""A draw is placed at the user's line, whatever the user's module is called."""

from types import FunctionType

import numpy as np
import pytest
from scipy import stats

from abcg.graph.executor import NODE, BaseExecutor, Callee
from abcg.graph.node import Node
from abcg.simulation.coupling import CallInputs, Comparison
from abcg.tracing.calls import TracedCall
from abcg.tracing.survey import Survey

pytestmark = pytest.mark.parametrize("module", ["model", "copy_number", "numpy_model", "scipyfit"])


def two_draws(rng, size):
    first = rng.normal(0.0, 1.0, size)
    second = stats.norm.rvs(size=size, random_state=rng)
    return first + second


FIRST_LINE = two_draws.__code__.co_firstlineno
PLACES = [(two_draws.__code__.co_filename, FIRST_LINE + offset) for offset in (1, 2)]


def defined_in(module):
    return FunctionType(two_draws.__code__, {"__name__": module, "stats": stats})


def test_the_tracer_tells_two_draws_apart(module):
    node = Node("y", "observed", "", function=defined_in(module))
    call = TracedCall(node, cases=(3,), size=(2,), shape=(2,), parents={})
    lines = Survey(call, np.random.default_rng(0)).lines.values()
    assert [(line.file, line.number) for line in lines] == PLACES


def test_a_comparison_of_calls_places_each_draw(module):
    comparison = Comparison(CallInputs((3, 2), {}), parts=[(slice(0, 1),)], case_axes=1)
    callee = Callee(NODE, "y", defined_in(module))
    (differences,) = comparison(BaseExecutor(), callee, np.random.default_rng(0))
    assert [difference.place for difference in differences] == [*PLACES, None]
