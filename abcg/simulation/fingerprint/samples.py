"""Samples of a model's functions: calls with their inputs and their results.

A sample holds all that its function was given. So it can be made again with another model's
function, whatever that model's table, groups and priors are.
"""

import time
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.executor import FUSED, NODE, BaseExecutor, Callee
from abcg.graph.failures import TIMED_OUT
from abcg.graph.functions import Raised
from abcg.graph.named import entries
from abcg.graph.returned import as_numbers
from abcg.graph.streams import generator
from abcg.graph.values import Array, Values
from abcg.simulation.fingerprint.functions import ModelFunction
from abcg.simulation.fingerprint.results import EarlierCall, Verdict, numbers, verdict

PATIENCE = 60.0  # seconds for one function, after which no more of its samples are made again


class Sample(NamedTuple):
    """One call of a function, with all that is needed to make it again."""

    stream: Sequence[int]  # the seed and the path of its generator
    size: Sequence[int]
    inputs: Values  # a plain number is an array with no axes
    simulations: int  # the groups of data that it costs
    result: Array | None = None  # all its numbers, in a row


class Samples(NamedTuple):
    """The samples of one function, with the most telling first."""

    role: str
    name: str
    inputs: Sequence[str]
    calls: Sequence[Sample]
    repeats: bool  # whether it was seen to give the same result twice

    @property
    def identity(self) -> tuple[str, str]:
        """The function's role and its node's name, as in ``Callee``."""
        return self.role, self.name


Fingerprint = Sequence[Samples]


def samples_of(fingerprint: Fingerprint, function: ModelFunction) -> Samples | None:
    """The samples of the function that has this one's role and name, if there are any."""
    return next((each for each in fingerprint if each.identity == function.callee.identity), None)


def joined(first: Fingerprint, second: Fingerprint) -> list[Samples]:
    """Merge two fingerprints of one model."""
    found = {samples.identity: samples for samples in first}
    for samples in second:
        if earlier := found.get(samples.identity):
            calls = [*earlier.calls, *samples.calls]
            samples = samples._replace(calls=calls, repeats=earlier.repeats or samples.repeats)
        found[samples.identity] = samples
    return list(found.values())


def within(samples: Sequence[Sample], simulations: float) -> int:
    """How many of the first samples cost no more than so much."""
    totals = accumulate(sample.simulations for sample in samples)
    return sum(total <= simulations for total in totals)


def arguments(sample: Sample) -> dict[str, Any]:
    """A sample's inputs, as its function takes them."""
    return {name: value if value.ndim else value[()] for name, value in sample.inputs.items()}


def make_call(executor: BaseExecutor, callee: Callee, sample: Sample) -> Array:
    """Call a function on a sample's inputs, and return its numbers. A failure is raised."""
    rng = generator(*sample.stream)
    size = tuple(sample.size)
    with np.errstate(all="ignore"):
        result = executor.call(callee, rng, size, arguments(sample), sample.simulations)
    if callee.role == FUSED:  # as its result comes from another process
        result = entries(result) or result
    return numbers(as_numbers(callee.name, result) if callee.role == NODE else result)


def earlier_calls(
    executor: BaseExecutor, samples: Samples, function: ModelFunction, *, any_size: bool = True
) -> list[EarlierCall]:
    """The samples, as calls that this function can make again.

    A call that now fails counts as a change only if the function must serve ``any_size``. Otherwise
    it is passed over, since a function may be built around the lengths of its own data.
    """

    def again(sample: Sample) -> Array | None:
        inputs = {name: sample.inputs[name] for name in function.inputs}
        try:
            result = make_call(executor, function.callee, sample._replace(inputs=inputs))
        except Raised as error:
            return np.empty(0) if any_size and error.lost != TIMED_OUT else None
        except Untraceable:  # a recorder finds other draws in the simulator
            return np.empty(0)
        return result if any_size or len(result) == len(numbers(sample.result)) else None

    return [EarlierCall(sample.result, partial(again, sample)) for sample in samples.calls]


def compare(
    executor: BaseExecutor, samples: Samples, function: ModelFunction, *, any_size: bool = True
) -> Verdict:
    """Whether a function is the one that gave these samples. This is for use outside a fit."""
    if not set(function.inputs) <= set(samples.inputs):
        return "changed"
    calls = earlier_calls(executor, samples, function, any_size=any_size)
    found = verdict(while_patient(calls), calls)
    return "changed" if found == "unrepeatable" and samples.repeats else found


def while_patient(calls: Sequence[EarlierCall]) -> Iterator[tuple[EarlierCall, Any]]:
    """Yield each call with its result now, until a slow simulator has taken long enough."""
    end = time.monotonic() + PATIENCE
    for call in calls:
        yield call, call.again()
        if time.monotonic() > end:
            return
