"""Take the samples of a fit's model: before it starts, and again at its posterior.

Before the fit, the parameters come from the prior. Each kind of group is simulated, and the first
calls are made twice, which shows whether a worker has the same simulator. After it, a few calls are
added where the posterior lies, since under a vague prior a simulator may give only its extremes.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from abcg.errors import AbcgError, Untraceable
from abcg.graph.executor import Callee
from abcg.graph.functions import Raised
from abcg.graph.match import Match
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.simulation import calls
from abcg.simulation.calls import Answer, Call
from abcg.simulation.executor import Executor, executor_of
from abcg.simulation.fingerprint import functions, workers
from abcg.simulation.fingerprint.design import Allowance, SampleDesign
from abcg.simulation.fingerprint.functions import ModelFunction
from abcg.simulation.fingerprint.results import (
    alike,
    has_finite,
    is_telling,
    numbers,
)
from abcg.simulation.fingerprint.samples import Sample, Samples, arguments, make_call, within


@dataclass(frozen=True)
class SamplingEffort:
    """How many groups are simulated for one function.

    A simulator is *costly* if it has a budget, or is called for one group at a time.
    """

    budget_share: float = 0.05  # the most that all the samples from the prior may take
    fewest_share: float = 0.01  # of a budget; it buys up to ``fewest`` for groups of one kind
    share_of_the_rest: float = 0.4  # the most that a recorder takes from the checks
    fewest: int = 4  # however few kinds of group there are
    most_costly: int = 100  # for a costly simulator, however many kinds there are
    most_cheap: int = 1024  # likewise for any other function
    repeated: int = 32  # of a costly simulator; the repeats cannot be made side by side
    at_the_posterior: int = 8  # of a costly simulator
    attempts: int = 3  # for a call that gives nothing


EFFORT = SamplingEffort()


def before_the_fit(
    path: Sequence[int], simulator: Simulator, matches: Sequence[Match], spare: float
) -> list[Samples]:
    """Samples of the simulators, at draws from the prior.

    ``path`` is the root seed and a stream under it. The ``matches`` may have fused simulators.
    A budget has only so many simulations to ``spare``, beyond the least for each simulator.
    """
    budget = executor_of(simulator).ledger.budget or math.inf
    simulators = []
    for node in simulator.of_kind("observed"):
        of_the_node = [match for match in matches if match.node.name == node.name]
        summaries = [summary for match in of_the_node for summary in match.summaries]
        simulators += [functions.of_node(node), *functions.fused(node, summaries)]
    affordable = max(2, min(EFFORT.budget_share * budget, spare / 2) / len(simulators))
    fewest = int(np.clip(EFFORT.fewest_share * budget, 1, EFFORT.fewest))
    found = []
    for index, function in enumerate(simulators):
        costly = _is_costly(simulator, function)
        most = int(min(affordable, EFFORT.most_costly if costly else EFFORT.most_cheap))
        allowance = Allowance(fewest, most, EFFORT.repeated if costly else math.inf, costly)
        found.append(_sampled((*path, 0, index), simulator, function, {}, allowance))
    return found


def after_the_fit(path: Sequence[int], simulator: Simulator, posterior: Values) -> list[Samples]:
    """Samples of all that a later use of a run depends on, at some draws of its ``posterior``."""
    observed = simulator.of_kind("observed")
    drawn = simulator.of_kind("observed", "parameter")
    # The checks come next, and need most of what a budget has left.
    affordable = EFFORT.budget_share * executor_of(simulator).ledger.left / len(observed)
    found = []
    for index, function in enumerate(functions.behind(simulator, drawn)):
        most = EFFORT.most_cheap if function.vectorized else EFFORT.most_costly
        costly = _is_costly(simulator, function)
        if costly:
            most = int(min(affordable, EFFORT.at_the_posterior))
        repeated = 0 if function.callee.of_data else math.inf
        allowance = Allowance(EFFORT.fewest, most, repeated, costly)
        found.append(_sampled((*path, 1, index), simulator, function, posterior, allowance))
    return found


def at_the_posterior(
    path: Sequence[int], simulator: Simulator, function: ModelFunction, posterior: Values
) -> Samples:
    """Samples of one more function, which has no noise: a recorder, or the data's summaries."""
    ledger = executor_of(simulator).ledger
    most = EFFORT.most_costly
    if function.callee.of_data and ledger.budget is not None:
        share = min(EFFORT.budget_share * ledger.budget, EFFORT.share_of_the_rest * ledger.left)
        most = int(min(most, share / len(simulator.of_kind("observed"))))
    index = list(simulator.nodes).index(function.node.name)
    return _sampled((*path, 2, index), simulator, function, posterior, Allowance(1, most))


def for_a_worker(
    path: Sequence[int], simulator: Simulator, nodes: Sequence[Node], held: Values
) -> list[Samples]:
    """Samples of what a worker will call to draw these nodes, given the ``held`` parameters."""
    allowance = Allowance(1, EFFORT.most_costly)
    return [
        _sampled((*path, 3, index), simulator, function, held, allowance)
        for index, function in enumerate(functions.behind(simulator, nodes))
    ]


def _is_costly(simulator: Simulator, function: ModelFunction) -> bool:
    on_a_budget = executor_of(simulator).ledger.budget is not None
    return function.callee.of_data and (on_a_budget or not function.vectorized)


def _sampled(
    path: Sequence[int],
    simulator: Simulator,
    function: ModelFunction,
    held: Values,
    allowance: Allowance,
) -> Samples:
    """One function's samples. It has none if nothing can be paid for, or its parents are broken."""
    executor = executor_of(simulator)
    nothing = Samples(*function.callee.identity, function.inputs, [], repeats=False)
    if allowance.most < 1:
        return nothing
    with executor.recording():  # what is wrong with a model is for the trial to say
        try:
            design = SampleDesign(path, simulator, function, held, allowance)
        except AbcgError:
            return nothing
        return _carried_out(executor, design, min(allowance.repeated, design.telling))


def _carried_out(executor: Executor, design: SampleDesign, to_repeat: float) -> Samples:
    """Make the calls of a design, and repeat the first of them, up to ``to_repeat`` simulations.

    A call that gives nothing is tried again, at other parameters.
    """
    function = design.function
    kept: list[Sample] = []
    repeated: list[list[Array]] = []
    pending = design.calls()
    left = design.most
    for _ in range(EFFORT.attempts):
        samples = [design.sample(call) for call in pending]
        samples = samples[: within(samples, left)]
        twice = 1 + within(samples, to_repeat - 1) if to_repeat > 0 else 0  # enough to reach it
        outcomes = _outcomes(executor, function, samples, twice)
        failed = []
        for call, sample, results in zip(pending, samples, outcomes, strict=False):
            left -= sample.simulations
            if not has_finite(results[0]):
                failed.append(call)
                continue
            kept.append(sample._replace(result=results[0]))
            if len(results) > 1:
                repeated.append(results)
                to_repeat -= sample.simulations
        pending = failed
    agree = all(alike(first, second) for first, second in repeated)
    return Samples(*function.callee.identity, function.inputs, kept, agree and is_telling(repeated))


def _outcomes(
    executor: Executor, function: ModelFunction, samples: Sequence[Sample], twice: int
) -> list[list[Array]]:
    """Make each call, and the first ``twice`` of them again. Returns each one's results.

    The result of a failure is an empty array.
    """
    callee = function.callee
    if callee.is_quick_and_safe or not twice:
        if callee.of_data:  # a built-in simulator is known to repeat itself
            twice = 0
        return [
            [_result_here(executor, callee, sample) for _ in range(2 if index < twice else 1)]
            for index, sample in enumerate(samples)
        ]
    batch = [_as_call(callee, sample) for sample in samples]
    answers = _made_twice(executor, batch[:twice])
    executor.ledger.charge(sum(call.groups for call in batch[twice:]))
    answers += [[answer] for answer in executor.answers(batch[twice:])]
    return [[numbers(answer.get("result")) for answer in each] for each in answers]


def _made_twice(executor: Executor, batch: Sequence[Call]) -> list[list[Answer]]:
    """Make each call in a worker, if the fit uses any, and again here unless it failed.

    Both are made, charged and stored wherever they run, so a run does not depend on its workers.
    """
    executor.ledger.charge(sum(call.groups for call in batch))
    stored = [_stored(executor, call) for call in batch]
    missing = [call for call, answers in zip(batch, stored, strict=True) if not answers]
    fresh = workers.there_and_here(executor.pool, missing)
    for call, answers in zip(batch, stored, strict=True):
        if not answers:
            made = next(fresh)
            if len(made) == 1 and has_finite(made[0].get("result")):
                made.append(executor.pool.run(call))
            for number, answer in enumerate(made[:2], 1):
                key = executor.store.key_of_repeat(call, number)
                answers.append(executor.keep(key, call, answer))
        executor.ledger.charge(call.groups * (len(answers) - 1))
    return stored


def _stored(executor: Executor, call: Call) -> list[Answer]:
    """The checkpoint's answers to a call and its repeat, if it has all that were due."""
    first, second = (executor.look_up(executor.store.key_of_repeat(call, n), call) for n in (1, 2))
    if first and second:
        return [first, second]
    return [first] if first and not has_finite(first.get("result")) else []


def _as_call(callee: Callee, sample: Sample) -> Call:
    request = calls.request(callee, list(sample.stream), sample.size, arguments(sample))
    return Call(callee, request, sample.simulations)


def _result_here(executor: Executor, callee: Callee, sample: Sample) -> Array:
    """The numbers that a function gives for a sample, or an empty array if it fails."""
    with suppress(Raised, Untraceable):
        return make_call(executor, callee, sample)
    return np.empty(0)
